import numpy as np
import pytest
from loops import BAUTIN, TURN, TWISTED, from_hopf
from problems import legend, near

import jaxchain as jc

pytestmark = pytest.mark.usefixtures("every_figure_renders")
A = {"a": (-1, 1)}


def test_the_diagram_has_the_least_and_the_greatest():
    branch = from_hopf(BAUTIN, A)
    ax = jc.plot([jc.follow(BAUTIN, A), branch])
    lines = [line for line in ax.lines if len(line.get_xdata()) > 1 and line.get_ydata().any()]
    assert sorted(line.get_linestyle() for line in lines) == ["-", "-", "--", "--"]
    for a, x in (line.get_data() for line in lines):
        assert a == near(x**4 - x**2, 1e-5)
    assert sum(line.get_ydata()[-1] for line in lines) == near(0, 1e-5)
    assert {"cycle: least, greatest", "CF: cycle fold", "H: Hopf"} <= set(legend(ax))


def test_the_other_pictures():
    branch = jc.follow(jc.cycle(TWISTED), {"a": (-0.5, 0.5)})
    a, multiplier = jc.plot(branch, kind="multipliers").lines[0].get_data()
    assert multiplier == near(-np.exp(TURN * np.array(a)), 1e-6)
    assert jc.plot(branch, kind="period").lines[0].get_ydata()[0] == near(TURN, 1e-8)
    assert jc.plot(branch, kind="phase").name == jc.plot(branch[0]).name == "3d"
    x, y = jc.plot(branch[0], components=["x", "y"]).lines[0].get_data()
    assert np.hypot(x, y) == near(np.ones_like(x), 1e-6)
    assert legend(jc.plot(branch[0], kind="series")) == ["x", "y", "z"]
    places = jc.plot(branch[-1], kind="multipliers").lines[-1].get_xdata()
    assert places == near([-1 - np.pi / np.log(10), 1, -np.exp(-TURN)], 1e-6)
