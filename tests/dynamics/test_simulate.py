import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import decay, enriched_pair, lotka_volterra, oscillator
from scipy.linalg import expm

import jaxchain as jc

CLOSED_FORMS = {
    "logistic": (lambda t, y, p: y * (1 - y), 0.1, lambda t: 1 / (1 + 9 * np.exp(-t))),
    "forced": (lambda t, y, p: jnp.cos(t) - y, 0.5, lambda t: (np.sin(t) + np.cos(t)) / 2),
    "from rest": (lambda t, y, p: (3 * t**2,), 0.0, lambda t: t**3),
    "constant": (lambda t, y, p: [0], 2.0, lambda t: 2 + 0 * t),
    "switch": (lambda t, y, p: jnp.where(t < 2.2, 0, 1), 1.0, lambda t: 1 + np.maximum(t - 2.2, 0)),
    "tiny units": (lambda t, y, p: y * jnp.cos(t), 1e-20, lambda t: 1e-20 * np.exp(np.sin(t))),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(engine, name):
    field, start, solution = CLOSED_FORMS[name]
    times = np.linspace(0, 6, 13)
    result = jc.simulate(jc.Model(field, {"y": start}), times, engine=engine)
    assert result.engine == engine
    assert_allclose(result.state[:, 0], solution(times), rtol=1e-7)


def _linear(t, y, p):
    return jnp.array([p[name] for name in "abcd"]).reshape(2, 2) @ y


@pytest.mark.parametrize("engine", ["fused", "diffrax"])
@settings(max_examples=25)
@given(entries=st.lists(st.floats(-2, 2), min_size=4, max_size=4), t=st.floats(0, 3))
def test_linear_systems_follow_the_matrix_exponential(engine, entries, t):
    model = jc.Model(_linear, {"x": 1, "y": -0.5}, dict(zip("abcd", entries, strict=True)))
    exact = expm(np.reshape(entries, (2, 2)) * t) @ [1, -0.5]
    found = jc.simulate(model, t, engine=engine).state
    assert_allclose(found, exact, atol=1e-7 * max(1, abs(exact).max()))


def test_labels(engine):
    over = {"k": [1, 2, 3], "x": [4, 5]}
    result = jc.simulate(decay(), [0, 0.5, 0.5, 1], over, engine=engine)
    assert result.state.dims == ("k", "x", "time", "component")
    assert result.status.dims == ("k", "x")
    assert_allclose(result.state.sel(k=3, x=4, time=1), np.array([4, 0.5]) * np.exp(-3), rtol=1e-8)
    assert_allclose(result.state.sel(k=2, x=5, time=0), [5, 0.5])
    assert jc.simulate(decay(), 1, engine=engine).state.dims == ("component",)


def test_a_pulse_is_not_stepped_over(engine):
    model = jc.Model(lambda t, y, p: jnp.exp(-(((t - 61.3) / 0.1) ** 2)), {"y": 1})
    found = jc.simulate(model, 100, engine=engine).state
    assert_allclose(found, 1 + 0.1 * np.pi**0.5, rtol=1e-8)


def test_dt_max_catches_a_narrower_pulse(engine):
    model = jc.Model(lambda t, y, p: jnp.exp(-(((t - 61.3) / 1e-3) ** 2)), {"y": 1})
    found = jc.simulate(model, 100, dt_max=0.01, engine=engine).state
    assert_allclose(found, 1 + 1e-3 * np.pi**0.5, rtol=1e-8)


def test_a_deep_dip_keeps_its_depth_and_its_timing(engine):
    period = 55.107798
    times = np.linspace(0, period, 20_001)
    orbit = jc.simulate(lotka_volterra(), times, engine=engine).state.values
    assert_allclose(orbit.min(axis=0), 9.6437e-21, rtol=1e-4)
    # y grows at the rate 49 here, so this holds the period to 1e-6.
    assert_allclose(orbit[-1], [50, 1], rtol=49e-6)
    assert_allclose(jc.simulate(lotka_volterra(), period, engine=engine).state, [50, 1], rtol=49e-6)


def test_slow_passages_by_saddles_keep_the_period(engine):
    times = 2000 + np.linspace(0, 83.58266, 20_001)
    orbit = jc.simulate(enriched_pair(), times, engine=engine).state.values
    assert_allclose(orbit.min(axis=0), [2.886e-16, 5.290e-9], rtol=3e-4)
    assert_allclose(orbit[-1], orbit[0], rtol=2e-5)


@pytest.mark.parametrize("solver", ["dopri8", pytest.param("kvaerno5", marks=pytest.mark.slow)])
def test_an_absent_species_stays_absent(solver):
    result = jc.simulate(
        jc.load("hastings-powell"), 300, {"y": [0, 0.2], "z": [0, 8]}, solver=solver
    )
    assert (result.state.sel(z=0, component="z") == 0).all()
    assert (result.state.sel(y=0, component="y") == 0).all()
    assert_allclose(result.state.sel(y=0, z=8), [1, 0, 8 * np.exp(-3)], rtol=1e-6)


def test_a_population_that_dies_out_ends_at_zero(engine):
    model = jc.Model(lambda t, y, p: (-y[0], y[1] * (1 - y[1])), {"x": 1, "y": 0.1}, positive=True)
    states = jc.simulate(model, [600, 2000], engine=engine).state.values
    assert_allclose(states, [[np.exp(-600), 1], [0, 1]], rtol=1e-6)


def test_an_influx_that_switches_on_revives_a_population(engine):
    def field(t, y, p):
        return jnp.where(t > 100, 1, 0) - y

    result = jc.simulate(
        jc.Model(field, {"x": 1}, positive=True), 101, {"x": [0, 1]}, engine=engine
    )
    assert_allclose(result.state, 1 - np.exp(-1), rtol=1e-7)


@pytest.mark.parametrize("positive", [False, True])
def test_a_late_switch_is_crossed_though_the_clock_is_coarse(engine, positive):
    def field(t, y, p):
        return jnp.where(t > 1e6, 1, 0), 0

    model = jc.Model(field, {"dose": 0, "other": 1}, positive=positive)
    assert_allclose(jc.simulate(model, 1e6 + 2, engine=engine).state, [2, 1], rtol=1e-8)


def test_a_tiny_push_does_not_make_the_tolerance_impossible(engine):
    model = jc.Model(lambda t, y, p: (y[1], -jnp.sin(y[0]) - y[1]), {"angle": 4, "v": 1e-17})
    result = jc.simulate(model, 500, engine=engine)
    assert_allclose(result.state, [2 * np.pi, 0], atol=1e-12)
    assert result.steps < 2000


def test_float32(engine):
    result = jc.simulate(oscillator().replace(x=1, y=0), 10, dtype="float32", engine=engine)
    assert result.state.dtype == np.float32
    assert_allclose(result.state, [np.cos(10), np.sin(10)], atol=1e-4)


@pytest.mark.parametrize(
    ("t", "message"),
    [
        (-1, "forward"),
        ([2, 1], "increasing"),
        ([], "empty"),
        ([1, np.nan], r"t\[1\] is NaN"),
        (np.inf, "finite"),
        ("10", "real numbers"),
    ],
)
def test_bad_times(t, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(decay(), t)
