import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from problems import decay, failures_expected, legend, oscillator, square

import jaxchain as jc

TIMES = np.linspace(0, 2, 30)


pytestmark = pytest.mark.usefixtures("every_figure_renders")


def test_series():
    ax = jc.plot(jc.simulate(decay().replace(y=2), TIMES))
    assert (ax.get_xlabel(), legend(ax)) == ("time", ["x", "y"])
    assert_allclose(ax.lines[1].get_ydata(), 2 * np.exp(-TIMES), rtol=1e-8)


def test_series_of_one_component_names_the_members():
    result = jc.simulate(decay(), TIMES, {"k": [1, 2], "y": [3, 4]})
    for ax in (jc.plot(result, components=["y"]), jc.plot(result.sel(component="y"))):
        assert legend(ax)[1] == "k = 1, y = 4"
        assert_allclose(ax.lines[1].get_ydata(), 4 * np.exp(-TIMES), rtol=1e-8)


@pytest.mark.parametrize("count", [3, 50, 10_000])
@pytest.mark.parametrize(("spaced", "scale"), [(np.linspace, "linear"), (np.geomspace, "log")])
def test_only_a_geometric_progression_gets_a_logarithmic_axis(spaced, scale, count):
    assert jc.plot(jc.simulate(decay(), spaced(1, 2, count))).get_xscale() == scale


def test_phase_portraits():
    result = jc.simulate(jc.load("lorenz"), TIMES, {"rho": np.arange(10, 20)})
    flat = jc.plot(result, kind="phase", components=["z", "x"])
    assert (flat.get_xlabel(), flat.get_ylabel()) == ("z", "x")
    assert_allclose(flat.lines[3].get_xdata(), result.state.sel(rho=13, component="z"))
    assert flat.figure.axes[1].get_ylabel() == "rho"
    assert jc.plot(result, kind="phase").get_zlabel() == "z"


def test_a_map_colours_each_cell_as_its_legend_says():
    ax = jc.plot(jc.regimes(oscillator(), {"mu": [1, -1, 0.5], "speed": [1, 10, 100, 1000]}))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mu", "speed")
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    keys = zip(ax.get_legend().legend_handles, legend(ax), strict=True)
    meaning = {to_hex(patch.get_facecolor()): text for patch, text in keys}
    cells = ax.collections[0].to_rgba(ax.collections[0].get_array())
    assert [meaning[to_hex(cell)] for cell in cells[0]] == ["steady state", "cycle", "cycle"]


def test_exponents_against_a_parameter():
    _, ax = plt.subplots()
    assert jc.plot(jc.lyapunov(decay(), jc.pairs(k=[3, 1, 2], x=1)), ax=ax) is ax
    assert_allclose(ax.lines[1].get_xydata(), [[1, -1], [2, -2], [3, -3]])
    assert legend(jc.plot(jc.regimes(oscillator(), {"mu": [-1, 1]})))[2:] == [
        "steady state",
        "cycle",
    ]


def test_failed_members_show():
    with failures_expected():
        ax = jc.plot(jc.simulate(square(), 2, {"a": [-1, 1], "y": [1, 2]}))
    assert legend(ax) == ["failed"]


@pytest.mark.parametrize(
    "over",
    [
        None,
        {"mu": [1]},
        {"mu": [-1, 1], "speed": [1]},
        {"mu": [-1, 1], "speed": [1, 2]},
        jc.pairs(mu=[-1, 1, 2], speed=[1, 2, 3]),
        jc.pairs(mu=[1, 1]),
    ],
)
@pytest.mark.parametrize("kind", ["regimes", "exponents", "state"])
def test_every_kind_of_ensemble_gets_labelled_axes(over, kind):
    ax = jc.plot(jc.regimes(oscillator(), over), kind=kind)
    assert ax.get_xlabel() and ax.get_ylabel() and ax.has_data()


def test_users_text_stays_text():
    model = jc.Model(lambda t, y, p: -y, {r"$\oops{$": 1, "_hidden": 1}, name="cost in $ or $^")
    ax = jc.plot(jc.simulate(model, TIMES))
    assert legend(ax) == [r"\$\oops{\$", "_hidden"]


@pytest.mark.parametrize(
    ("t", "over", "options", "message"),
    [
        (TIMES, None, {"kind": "phaze"}, "Did you mean 'phase'"),
        (1, None, {"kind": "phase"}, "many output times"),
        (TIMES, None, {"components": ["xx"]}, "Did you mean 'x'"),
        (TIMES, None, {"kind": "phase", "components": ["x"]}, "two or three"),
        (1, dict.fromkeys("kxy", (1, 2)), {}, r"result\.sel"),
    ],
)
def test_impossible_pictures(t, over, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.plot(jc.simulate(decay(), t, over), **options)


def test_results_that_share_axes_are_told_apart():
    model, plane = oscillator(), {"kind": "phase"}
    ax = jc.plot(jc.simulate(model, TIMES, {"x": np.arange(1, 10)}), label="$runs$", **plane)
    jc.plot(jc.cycle(model), ax, label="cycle", linewidth=3)
    jc.plot([jc.equilibrium(model)], ax, label="rest", color="red")
    jc.plot(jc.simulate(model, TIMES + 1), ax, color="black", **plane)
    assert legend(ax) == [r"\$runs\$", "cycle", "rest"] and len(ax.figure.axes) == 1
    colours = [to_hex(line.get_color()) for line in ax.lines]
    assert len(set(colours[:9])) == 1 and len(set(colours)) == 4
    assert [to_hex(key.get_color()) for key in ax.get_legend().legend_handles] == colours[8:11]
    assert colours[10:] == ["#ff0000", "#000000"] and ax.lines[9].get_linewidth() == 3
    assert [ax.lines[k].get_marker() for k in (0, -1)] == ["o", "None"]  # Only a start has a dot.


@pytest.mark.parametrize(
    ("times", "look", "message"),
    [
        (TIMES, {"label": "both"}, "one at a time"),
        (TIMES, {"color": "sunset", "kind": "phase"}, "colours, not 'sunset'"),
        (TIMES, {"linewidth": -1}, "linewidth"),
        (2, {"color": "red"}, r"not for this picture \(state\)"),
    ],
)
def test_a_look_that_cannot_apply(times, look, message):
    with pytest.raises(jc.InputError, match=message):
        jc.plot(jc.simulate(decay(), times), **look)


def test_a_map_tells_a_failed_run_from_an_undecided_one():
    over = {"mu": [1e-4, 1], "speed": [1, 1e4]}
    with failures_expected():
        result = jc.regimes(oscillator(), over, time=200, max_steps=1e4)
    assert legend(jc.plot(result)) == ["cycle", "undecided", "run failed"]
