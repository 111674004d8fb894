"""The stroboscopic map of an ensemble."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import near
from seasons import JUNCTION, RESONATOR, SEASONAL, response, return_of

import jaxchain as jc

slow = pytest.mark.slow
W = np.array([0.6, 1.0, 2.3])


def test_each_member_is_sampled_in_its_own_period():
    found = jc.strobe(RESONATOR, {"w": W}, transient=200, time=50, keep=3, phase=0.25)
    cycles = found.times.values * W[:, None] / (2 * np.pi)
    assert cycles % 1 == near(np.full((3, 3), 0.25), 1e-12)
    assert np.diff(cycles) == near(np.ones((3, 2)), 1e-12)
    assert found.state.values == near(response(W[:, None], 0.3, found.times.values), 1e-6)


@slow
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"engine": "diffrax"}, 1e-6),
        ({"dtype": "float32"}, 1e-3),
        ({"solver": "rodas"}, 1e-5),
        ({"solver": "tsit5"}, 1e-5),
        ({"carry": "w"}, 1e-6),
    ],
)
def test_every_way_to_run_it(options, tolerance):
    found = jc.strobe(RESONATOR, {"w": W}, transient=200, time=50, keep=3, **options)
    states = found.state.transpose(..., "w", "component").values
    assert states == near(np.broadcast_to(response(W, 0.3), states.shape), tolerance)


@slow
def test_the_end_of_the_run_is_a_sample_and_its_start_is_not():
    found = jc.strobe(SEASONAL, transient=3, time=4)
    assert found.n_events == 4 and found.times.values[:4].tolist() == [4, 5, 6, 7]
    assert found.state.values[3] == near(return_of(SEASONAL, [0.3, 0.2], 7), 1e-6)


@slow
@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (jc.Model(lambda t, y, p: jnp.where(t % 2 < 1, 1, 0) - y, {"x": 0.0}, {}), 1 / (1 + np.e)),
        (jc.parse("x' = cos(2*clock) - x; clock' = 1; x(0) = 0; clock(0) = 0"), 0.2),
        (jc.parse("x' = 1e7*(cos(t) - x); x(0) = 0"), 1.0),
    ],
    ids=["square", "clock", "stiff"],
)
def test_other_forcings(model, exact):
    found = jc.strobe(model, transient=40, time=20, keep=3)
    assert found.state.values[:, 0] == near([exact] * 3, 1e-6)


@slow
def test_a_rotation_has_one_point_and_a_subharmonic_two(every_figure_renders):
    turning = jc.strobe(JUNCTION, {"i": [0.75, 0.8]}, transient=300, time=100)
    assert jc.series.distinct(turning).period.values.tolist() == [1, 1]
    doubling = jc.strobe(SEASONAL.replace(b0=0.4), {"eps": [0.2, 0.4]}, transient=300, time=50)
    assert jc.series.distinct(doubling).period.values.tolist() == [1, 2]
    assert jc.plot(doubling).get_xlabel() == "eps"


@slow
@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (jc.load("rossler"), {}, "section"),
        (RESONATOR, {"over": {"w": [0, 1]}}, "at w=0"),
        (RESONATOR, {"phase": np.nan}, "phase"),
    ],
)
def test_what_cannot_be_strobed_is_refused(model, options, words):
    with pytest.raises(jc.InputError, match=words):
        jc.strobe(model, time=10, **options)


@slow
def test_from_the_command_line(command):
    line = "strobe seasonal-rosenzweig-macarthur --vary eps=0.1:0.5:4 --time 20 --transient 50"
    assert command(f"{line} --out map.nc --plot map.png")[0] == 0
    assert jc.open("map.nc").n_events.values.tolist() == [20] * 4
