import numpy as np
import pytest
from problems import CUSP, legend, near, predator_and_prey

import jaxchain as jc

pytestmark = pytest.mark.usefixtures("every_figure_renders")


def test_stable_is_solid_unstable_is_dashed_and_points_are_labelled():
    ax = jc.plot(jc.follow(CUSP, {"a": (-3, 3)}))
    solid, dashed = (
        np.concatenate([line.get_ydata() for line in ax.lines if line.get_linestyle() == style])
        for style in ("-", "--")
    )
    assert abs(solid).min() == near(1, 1e-9) and abs(dashed).max() == near(1, 1e-9)
    assert [text.get_text() for text in ax.texts] == ["F", "F"]
    assert [text.xy for text in ax.texts] == [near((2, -1), 1e-9), near((-2, 1), 1e-9)]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "x")


def test_branches_that_cross_share_one_mark():
    both = jc.follow(predator_and_prey(), {"K": (0.5, 4)})
    alone = jc.follow(both.points()[0], {"K": (0.5, 4)})
    ax = jc.plot([both, alone], components=["predator"])
    assert [text.get_text() for text in ax.texts] == ["BP", "H"]
    curve = jc.follow(both.points()[1], {"K": (0.5, 4), "d": (0.1, 0.9)})
    assert jc.plot(curve).get_ylabel() == "d"
    with pytest.raises(jc.InputError, match="Draw them apart"):
        jc.plot([both, curve])


def test_equilibria_and_their_eigenvalues():
    points = jc.equilibria(predator_and_prey())
    assert legend(jc.plot(points)) == ["saddle", "stable focus"]
    assert sorted(jc.plot(points[0]).lines[-1].get_xdata()) == near([-0.5, 1], 1e-12)


def test_stability_in_one_two_and_three_parameters():
    model, K = predator_and_prey(), np.linspace(0.5, 4, 9)
    assert legend(jc.plot(jc.stability(model, {"K": K}))) == ["real", "complex pair"]
    ax = jc.plot(jc.stability(model, {"K": K, "d": [0.4, 0.5]}))
    assert legend(ax) == ["stable", "2 unstable eigenvalues", "a component is zero"]
    ax = jc.plot(jc.stability(model, {"K": K, "d": [0.4, 0.5], "prey": [1, 1.1]}))
    ax.figure.canvas.draw()
    assert ax.name == "3d" and ax.get_legend().get_window_extent().x1 < ax.figure.bbox.x1
