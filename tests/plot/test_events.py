import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import CUSP, failures_expected, legend, near, oscillator, square

import jaxchain as jc
from jaxchain import series

pytestmark = pytest.mark.usefixtures("every_figure_renders")

MU = np.linspace(-0.5, 2, 26)


def peaks(over=None, **options):
    return jc.peaks(oscillator(), "x", over, transient=300, time=60, keep=12, **options)


def darkness(ax, x, y):
    """The darkest pixel near a point of the data."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    across, up = ax.transData.transform((x, y)).astype(int)
    return 1 - pixels[up - 2 : up + 3, across - 2 : across + 3].min() / 255


@pytest.mark.parametrize("mu", [np.linspace(0.2, 2, 3000), np.geomspace(0.2, 2, 3000)])
def test_an_orbit_diagram_is_where_its_events_are_at_any_zoom(mu):
    ax = jc.plot(peaks({"mu": mu}))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mu", "maxima of x")
    assert darkness(ax, 1.44, 1.2) > 0.6 and darkness(ax, 1.44, 1.17) == 0
    ax.set(xlim=(1.43, 1.45), ylim=(1.19, 1.22))
    assert darkness(ax, mu[mu > 1.44][0], mu[mu > 1.44][0] ** 0.5) > 0.6
    assert darkness(ax, 1.44, 1.201) == 0


def test_vector_files_hold_the_density(tmp_path):
    jc.plot(peaks({"mu": MU})).figure.savefig(tmp_path / "orbit.svg")
    assert "<image" in (tmp_path / "orbit.svg").read_text()


def test_sweeps_rest_and_stops_are_told_apart():
    ax = jc.plot(peaks({"mu": MU}, carry="mu", stop="x > 1.3"))
    assert {"sweep up", "sweep down", "no events: last value, up", "stopped"} < {*legend(ax)}


def test_hysteresis_between_steady_states():
    over = {"a": [-3, 0, 3], "b": [3, 3.1]}
    up, down = jc.plot(jc.peaks(CUSP, "x", over, time=50, carry="a")).lines
    assert up.get_color() != down.get_color()
    assert [up.get_ydata()[2], down.get_ydata()[2]] == near([-(3**0.5), 3**0.5], 1e-7)


def test_a_single_event():
    assert jc.plot(peaks().isel(event=0)).collections[0].get_offsets()[0, 1] == near(1, 1e-7)
    assert jc.plot(series.phase(series.events([1]))).has_data()


def test_a_failed_members_events_are_not_drawn():
    with failures_expected():
        ax = jc.plot(jc.section(square(), ("y", 2), {"a": [0.3, 1]}, time=2))
    assert ax.images[0].points == near(np.array([[0.3, 2]]), 1e-9) and "failed" in legend(ax)


def test_a_map_of_periods():
    ax = jc.plot(peaks({"mu": [-1, 1, 4], "speed": [1, 2]}, stop="x > 1.5"))
    assert legend(ax) == ["no events", "period 1", "stopped"]


def test_a_section_leaves_out_its_own_component():
    ax = jc.plot(jc.section(jc.load("lorenz"), ("x", 0), time=20))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "z")


def test_a_return_map():
    ax = jc.plot(series.events([1, 2, 4]), kind="return")
    assert ax.collections[0].get_offsets().tolist() == [[1, 2], [2, 4]]


def test_basins_and_shares():
    result = jc.basins(CUSP, {"a": [-3, 0, 3], "x": [-3, 1, 2, 3]}, stop="x < -2.5")
    assert legend(jc.plot(result)) == ["0: steady state", "1: steady state", "escape"]
    lines = jc.plot(result, kind="shares").lines
    assert [line.get_ydata().tolist() for line in lines] == result.share.values.T[1:].tolist()


# Members, and the number of names that vary among them.
OVERS = {
    "none": (None, 0),
    "one value": ({"mu": [1]}, 0),
    "one": ({"mu": MU}, 1),
    "two": ({"mu": [-1, 1, 2], "y": [0.1, 0.2]}, 2),
    "pairs": (jc.pairs(mu=[-1, 1, 2, 1], y=[0.1, 0.2, 0.3, 0.4]), 2),
    "three": ({"mu": [1, 2], "speed": [1, 2], "y": [0.1, 0.2]}, 3),
}
KINDS = ["orbit", "periods", "events", "section", "return", "averages", "spectrum", "turns"]
KINDS += ["lengths", "numbers", "basins", "shares", "attractors"]

DRAWN, UNKNOWN = None, "Unknown kind of picture for this result"
NAMES, SWEEPS = "cannot show 3 varied names", "shows one sweep"
ALWAYS, AT_MOST_TWO = [DRAWN] * 4, [DRAWN, DRAWN, DRAWN, NAMES]
ONLY_TWO = [UNKNOWN, UNKNOWN, DRAWN, UNKNOWN]

# For each result and kind of picture, the refusal when 0, 1, 2 and 3 names vary. A kind that is
# not listed is unknown for that result.
PICTURES = {
    "averages": {"averages": AT_MOST_TWO},
    "basins": {"basins": [UNKNOWN, DRAWN, DRAWN, UNKNOWN], "shares": ALWAYS, "attractors": ALWAYS},
    "peaks": {
        "orbit": [UNKNOWN, DRAWN, DRAWN, DRAWN],
        "periods": ONLY_TWO,
        **dict.fromkeys(["events", "section", "return"], ALWAYS),
    },
    "laminar_lengths": {"lengths": ALWAYS, "numbers": AT_MOST_TWO},
    "spectrum": {"spectrum": ALWAYS, "numbers": AT_MOST_TWO},
    "phase": {"turns": ALWAYS},
    "distinct": {"periods": ONLY_TWO, "numbers": AT_MOST_TWO},
    "return_map": {"return": ALWAYS},
}
# What differs for a result with a sweep up and a sweep down.
WITH_SWEEPS = {
    "periods": [UNKNOWN, UNKNOWN, SWEEPS, UNKNOWN],
    "numbers": [SWEEPS, DRAWN, SWEEPS, NAMES],
    "spectrum": [DRAWN, SWEEPS, DRAWN, DRAWN],
}
WITH_ONE_COMPONENT = {"section": ["needs two or three components, not 1"] * 4}


def results(over):
    yield "averages", jc.averages(oscillator(), over, time=9)
    yield "basins", jc.basins(oscillator(), over)
    for carry in [None, "mu"] if isinstance(over, dict) else [None]:
        yield "peaks", (events := peaks(over, carry=carry))
        yield "laminar_lengths", series.laminar_lengths(events, width=1)
        for verb in "spectrum", "phase", "distinct", "return_map":
            yield verb, getattr(series, verb)(events)


def check_pictures(result, pictures, names, changes):
    for kind in KINDS:
        refusal = changes.get(kind, pictures[kind])[names] if kind in pictures else UNKNOWN
        if refusal is DRAWN:
            assert jc.plot(result, kind=kind).has_data(), kind
        else:
            with pytest.raises(jc.InputError, match=refusal):
                jc.plot(result, kind=kind)
        plt.close("all")


@pytest.mark.parametrize("name", OVERS)
def test_each_kind_is_drawn_or_refused_with_its_reason(name):
    over, names = OVERS[name]
    for verb, result in results(over):
        changes = WITH_SWEEPS if "sweep" in result.dims else {}
        check_pictures(result, PICTURES[verb], names, changes)
        if "component" in result.dims:
            one = result.sel(component="y")
            check_pictures(one, PICTURES[verb], names, changes | WITH_ONE_COMPONENT)
