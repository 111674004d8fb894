"""Sections and peaks, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from problems import (
    CIRCLE,
    failures_expected,
    flags,
    near,
    only,
    oscillator,
    predator_and_prey,
    robertson,
    scalar,
    square,
)
from scipy.integrate import solve_ivp
from scipy.signal import find_peaks

import jaxchain as jc

CUBIC = jc.Model(lambda t, y, p: [3 * (t - 8) ** 2 + 12 * (t - 8) - 4], {"y": -120})
TONES = jc.Model(
    lambda t, y, p: [jnp.cos(t) + p["a"] * p["w"] * jnp.cos(p["w"] * t)], {"x": 0}, {"a": 0, "w": 1}
)


def kept(result, name="times"):
    return result[name].values[: result.n_events.item()]


def test_crossings_that_one_step_could_span():
    found = jc.section(CUBIC, ("y", 0), direction=0, time=12)
    assert kept(found) == near([2, 6, 10], 1e-9)
    assert kept(found, "direction").tolist() == [1, -1, 1]


def test_a_polynomial_is_exact_in_one_step_and_still_shows_its_zeros():
    """With no explicit time, nothing but the section limits the step."""
    chain = jc.Model(lambda t, y, p: (y[1], y[2], 6.0), {"y": -120, "v": 92, "a": -36})
    assert kept(jc.section(chain, ("y", 0), direction=0, time=1e3)) == near([2, 6, 10], 1e-8)
    assert kept(jc.peaks(chain, "y", time=1e3)) == near([6 - 4 / 3**0.5], 1e-8)


def test_direction_and_a_start_on_the_section():
    starts = jc.pairs(x=[1, 0], y=[0, -1])
    found = jc.section(CIRCLE, ("x", 0), starts, time=20, keep=3)
    assert found.times.values / np.pi == near(np.array([[1.5, 3.5, 5.5], [2, 4, 6]]), 1e-8)
    assert found.state.values.reshape(-1, 2) == near(np.tile([0, -1], (6, 1)), 1e-8)
    falling = jc.section(CIRCLE, ("x", 0), direction=-1, time=9)
    assert kept(falling) / np.pi == near([0.5, 2.5], 1e-8)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-12])
def test_events_are_as_accurate_as_the_steps(rtol):
    for found, first in [
        (jc.section(CIRCLE, ("x", 0.5), time=30, rtol=rtol), 5 * np.pi / 3),
        (jc.peaks(CIRCLE, "y", time=30, rtol=rtol), np.pi / 2),
    ]:
        times = kept(found)
        assert times == near(np.arange(first, 30, 2 * np.pi), 30 * rtol)
        assert kept(found, "state") == near(np.c_[np.cos(times), np.sin(times)], 30 * rtol)


def test_two_crossings_very_close_together():
    found = jc.section(CIRCLE, ("y", 1 - 1e-6), direction=0, time=3, rtol=1e-11)
    assert kept(found) == near(np.pi / 2 + np.array([-1, 1]) * np.arccos(1 - 1e-6), 1e-7)


def test_a_function_that_varies_faster_than_the_state():
    ramp = scalar(lambda x: 1.0, 0.01)
    found = jc.section(ramp, lambda t, y, p: jnp.sin(40 * y[0]), direction=0, time=10)
    assert kept(found) == near(np.arange(1, 128) * np.pi / 40 - 0.01, 1e-8)


def test_no_frequency_slips_between_the_steps_of_a_state_at_rest():
    """At w = 1 the last step is symmetric about a trough, and hides two crossings."""
    w = np.append(1, np.random.default_rng(0).uniform(0.1, 5, 5000))
    rest, spans = scalar(lambda x, w: -x, 0, w=1), {"time": 100, "keep": 1}

    def wave(t, y, p):
        return jnp.sin(p["w"] * t)

    turns = 100 * w / (2 * np.pi)
    found = jc.section(rest, wave, {"w": w}, **spans)
    assert (found.n_events == np.floor(turns)).all()
    assert found.times.values[:, 0] == near(np.floor(turns) * 2 * np.pi / w, 1e-8)
    assert (jc.peaks(rest, wave, {"w": w}, **spans).n_events == np.floor(turns + 0.75)).all()
    squares = jc.averages(rest, {"w": w}, time=100, of=lambda t, y, p: wave(t, y, p) ** 2)
    assert squares.average.values[:, 0] == near(0.5 - np.sin(200 * w) / (400 * w), 1e-7)


@pytest.mark.parametrize(("offset", "rtol"), [(-1, 1e-9), (0, 1e-9), (1e6, 1e-9), (-1, 1e-13)])
def test_a_start_on_a_flat_top(offset, rtol):
    rest, w = scalar(lambda x, w: -x, 0, w=1), np.geomspace(1e-2, 10, 300)
    found = jc.peaks(
        rest, lambda t, y, p: jnp.cos(p["w"] * t) + offset, {"w": w}, time=50, rtol=rtol
    )
    assert (found.n_events == np.floor(50 * w / (2 * np.pi))).all()


def test_touching_is_not_crossing():
    rest = scalar(lambda x: -x, 0)
    for model, surface in (CIRCLE, ("x", 1)), (rest, lambda t, y, p: jnp.sin(t + np.pi / 2) - 1):
        with pytest.warns(jc.JaxchainWarning, match="No orbit crosses"):
            assert jc.section(model, surface, direction=0, time=30).status == 0


def test_a_wrapped_angle_and_a_pole_do_not_cross():
    tangent = jc.section(CIRCLE, lambda t, y, p: y[1] / y[0], direction=0, time=10)
    assert kept(tangent) == near(np.pi * np.arange(1, 4), 1e-8)
    found = jc.section(CIRCLE, lambda t, y, p: jnp.arctan2(y[1], y[0]) - 1, direction=0, time=14)
    assert kept(found) == near(1 + 2 * np.pi * np.arange(3), 1e-8)


def test_peaks_of_a_function_and_of_a_derivative():
    found = jc.peaks(CIRCLE, lambda t, y, p: y[0] * y[1], minima=True, time=6)
    assert kept(found) / np.pi == near([0.75, 1.75], 1e-8)
    assert kept(found, "value") == near([-0.5, -0.5], 1e-8)
    assert kept(jc.section(CIRCLE, ("x''", 0.5), time=7)) == near([2 * np.pi / 3], 1e-8)


def test_the_last_events_are_kept_and_all_are_counted():
    found = jc.peaks(CIRCLE, "y", transient=7, time=100, keep=4)
    assert found.n_events == 16
    assert found.times.values == near(np.pi / 2 + 2 * np.pi * np.arange(13, 17), 1e-7)
    assert found.end_state.values == near([np.cos(107), np.sin(107)], 1e-7)


@settings(max_examples=25)
@given(st.floats(0.05, 0.6), st.floats(3.1, 17), st.sampled_from([0, 0.1, 0.5, 1.5]))
def test_prominence_is_scipys(a, w, prominence):
    t = np.linspace(0, 30, 600_001)
    x = np.sin(t) + a * np.sin(w * t)
    assume(np.diff(np.sort(x[find_peaks(x)[0]])).min() > 1e-6)  # Rounding would decide a tie.
    expected = t[find_peaks(x, prominence=prominence)[0]]
    found = jc.peaks(TONES.replace(a=a, w=w), "x", time=30, prominence=prominence)
    assert kept(found) == near(expected, 1e-4)


def _web(t, y, p):
    strengths = jnp.array([p[f"a{index}"] for index in range(9)]).reshape(3, 3)
    return jnp.sin(strengths @ y) + jnp.array([-y[1], y[0], 1 - y[2]])


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_models_against_scipy(seed):
    strengths = np.random.default_rng(seed).normal(0, 1.5, (3, 3))
    params = {f"a{index}": value for index, value in enumerate(strengths.ravel())}
    model = jc.Model(_web, {"x": 3, "y": 0.5, "z": -1}, params)

    def rhs(t, y):
        return np.sin(strengths @ y) + np.array([-y[1], y[0], 1 - y[2]])

    def turn(t, y):
        return rhs(t, y)[2]

    turn.direction, options = -1, {"rtol": 1e-12, "atol": 1e-12, "max_step": 0.02}
    events = [lambda t, y: y[0] - 0.3, turn]
    truth = solve_ivp(rhs, (0, 8), [3, 0.5, -1], "DOP853", events=events, **options)
    crossings = jc.section(model, ("x", 0.3), direction=0, time=8, rtol=1e-11)
    assert kept(crossings) == near(truth.t_events[0], 1e-7)
    assert kept(jc.peaks(model, "z", time=8, rtol=1e-11)) == near(truth.t_events[1], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}, {"rtol": 1e-13}, {"dtype": "float32"}])
def test_rest_has_no_events(options):
    over = {"K": np.linspace(1.2, 2.5, 200)}
    spans = {"transient": 5000, "time": 5000, **options}
    assert not jc.peaks(predator_and_prey(), "prey", over, **spans).n_events.any()
    with pytest.warns(jc.JaxchainWarning, match="No orbit crosses prey = 1"):
        jc.section(predator_and_prey(), ("prey", 1), over, direction=0, **spans)


def test_unfilled_places_do_not_depend_on_what_memory_held(monkeypatch):
    def soiled(*args, **options):
        array = np.zeros(*args, **options)
        array[...] = 1e300 if array.dtype == float else array
        return array

    monkeypatch.setattr(np, "empty", soiled)
    found = jc.peaks(
        predator_and_prey(), "prey", {"K": [1.2]}, transient=5000, dtype="float32", time=10
    )
    assert np.isnan(found.value).all()


@pytest.mark.slow
def test_a_stiff_solver():
    model = robertson()

    def rhs(t, y):
        return np.array(model.field(t, y, {}))

    truth = solve_ivp(
        rhs, (0, 5), [1, 0, 0], "Radau", events=lambda t, y: y[0] - 0.9, rtol=1e-11, atol=1e-14
    )
    found = jc.section(model, ("a", 0.9), direction=-1, time=5, solver="kvaerno5", rtol=1e-8)
    assert kept(found) == pytest.approx([only(truth.t_events[0])], rel=1e-6)


def test_a_member_that_blows_up_leaves_its_neighbours_alone():
    with failures_expected():
        found = jc.section(square(), ("y", 2), {"a": [0.3, 1, -1]}, time=2)
    assert flags(found.status) == ["ok", "diverged", "ok"]
    assert found.times.values[:2, 0] == near([0.5 / 0.3, 0.5], 1e-8)
    assert np.isnan(found.end_state.values.ravel()).tolist() == [False, True, False]


def test_threads_and_neighbours_change_nothing():
    over = {"mu": np.linspace(0.1, 2, 101)}
    every, one = (jc.peaks(oscillator(), "x", over, time=50, threads=n) for n in (2, 1))
    assert every.equals(one)
    alone = jc.peaks(oscillator(), "x", {"mu": over["mu"][[37]]}, time=50)
    assert alone.equals(every.isel(mu=[37]))


def test_hysteresis_shows_when_the_state_is_carried():
    """The cycle of r' = r (mu + 2 r^2 - r^4) exists from mu = -1, and rest is stable until 0."""

    def field(t, y, p):
        gain = p["mu"] + 2 * (y @ y) - (y @ y) ** 2
        return gain * y[0] - y[1], gain * y[1] + y[0]

    mu = np.array([0.5, -1.3, -0.5, -0.9, 0.2])
    model = jc.Model(field, {"x": 0.1, "y": 0}, {"mu": 0})
    found = jc.peaks(model, "x", {"mu": mu}, transient=200, time=9, carry="mu")
    heights, radii = found.value.isel(event=0).fillna(0), np.sqrt(1 + np.sqrt(abs(1 + mu)))
    assert heights.sel(sweep="up").values == near(radii * (mu > 0), 1e-7)
    assert heights.sel(sweep="down").values == near(radii * (mu > -1), 1e-7)


def test_a_carried_state_lets_a_species_invade_and_outlives_a_failure():
    over = {"K": [0.5, 2], "d": [0.5, 0.4]}
    found = jc.peaks(predator_and_prey(), "prey", over, transient=9000, time=1, carry="K")
    assert found.end_state.sel(K=2, d=0.5, sweep="up").values == near([1, 1], 1e-7)
    with failures_expected():
        found = jc.peaks(square(), "y", {"a": [-1, 5]}, time=1, carry="a")
    assert found.end_state.sel(a=-1, sweep="down").item() == near(0.5, 1e-8)


def test_a_section_never_crossed_is_explained():
    with pytest.warns(jc.JaxchainWarning, match="x stays between -1 and 1"):
        assert jc.section(CIRCLE, ("x", 2), time=20).n_events == 0


def _opaque(t, y, p):
    return jax.pure_callback(np.negative, y, y, vmap_method="sequential")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.section(CIRCLE, lambda t, y, p: y, time=1), "one number"),
        (lambda: jc.section(CIRCLE, lambda t, y, p: y[0] > 0, time=1), "surface"),
        (lambda: jc.section(CIRCLE, lambda y: y[0], time=1), "surface"),
        (lambda: jc.section(CIRCLE, "x", time=1), "a name and a level"),
        (lambda: jc.section(CIRCLE, ("x", np.nan), time=1), "level is NaN"),
        (lambda: jc.section(CIRCLE, ("x", 0), direction=2, time=1), "direction must be"),
        (lambda: jc.peaks(CIRCLE, "X", time=1), "Did you mean 'x'"),
        (lambda: jc.peaks(CIRCLE, 0, time=1), "component's name"),
        (lambda: jc.peaks(CIRCLE, "x", time=0), "time must be positive"),
        (lambda: jc.peaks(CIRCLE, "x", time=1, keep=0), "keep must be"),
        (lambda: jc.peaks(CIRCLE, "x", time=1, keep=10**13), "GB"),
        (lambda: jc.peaks(CIRCLE, "x", time=1, prominence=-1), "prominence must be"),
        (lambda: jc.peaks(CIRCLE, "x", {"x": [1, 2]}, time=1, carry="x"), "needs a parameter"),
        (lambda: jc.simulate(CIRCLE, 1, stop="x = 1"), "Cannot read the stop"),
        (lambda: jc.simulate(CIRCLE, 1, stop="q < 1"), "Unknown component 'q'"),
        (lambda: jc.peaks(jc.Model(_opaque, {"x": 1}), "x", time=1), "custom_jvp"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()


@pytest.mark.slow
def test_peaks_of_a_spiral_that_is_a_few_thousand_roundings_wide():
    model = jc.parse("x' = 0.01*(1 - x) - (y - 2); y' = (x - 1) + 0.01*(2 - y)", {"x": 1, "y": 2})
    found = jc.peaks(model, "x", {"x": 1 + np.geomspace(1e-11, 1e-9, 50)}, time=100, keep=15)
    assert (found.steps < 5000).all() and (found.n_events == 15).all()
    expected = 2 * np.pi * np.arange(1, 16) - np.arctan(0.01)
    assert np.abs(found.times - expected).max() < 0.05
