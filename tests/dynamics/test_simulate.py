import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import decay, enriched_pair, lotka_volterra
from scipy.linalg import expm

import jaxchain as jc


def _linear(t, y, p):
    return jnp.array([p[name] for name in "abcd"]).reshape(2, 2) @ y


@settings(max_examples=25)
@given(entries=st.lists(st.floats(-2, 2), min_size=4, max_size=4), t=st.floats(0, 3))
def test_linear_systems_follow_the_matrix_exponential(entries, t):
    model = jc.Model(_linear, {"x": 1, "y": -0.5}, dict(zip("abcd", entries, strict=True)))
    exact = expm(np.reshape(entries, (2, 2)) * t) @ [1, -0.5]
    found = jc.simulate(model, t).state
    assert_allclose(found, exact, atol=1e-7 * max(1, abs(exact).max()))


def test_labels():
    over = {"k": [1, 2, 3], "x": [4, 5]}
    result = jc.simulate(decay(), [0, 0.5, 0.5, 1], over)
    assert result.state.dims == ("k", "x", "time", "component")
    assert result.status.dims == ("k", "x")
    assert_allclose(result.state.sel(k=3, x=4, time=1), np.array([4, 0.5]) * np.exp(-3), rtol=1e-8)
    assert_allclose(result.state.sel(k=2, x=5, time=0), [5, 0.5])
    assert jc.simulate(decay(), 1).state.dims == ("component",)


def test_a_deep_dip_keeps_its_depth_and_its_timing():
    period = 55.107798
    times = np.linspace(0, period, 20_001)
    orbit = jc.simulate(lotka_volterra(), times).state.values
    assert_allclose(orbit.min(axis=0), 9.6437e-21, rtol=1e-4)
    # y grows at the rate 49 here, so this holds the period to 1e-6.
    assert_allclose(orbit[-1], [50, 1], rtol=49e-6)


def test_slow_passages_by_saddles_keep_the_period():
    times = 2000 + np.linspace(0, 83.58266, 20_001)
    orbit = jc.simulate(enriched_pair(), times).state.values
    assert_allclose(orbit.min(axis=0), [2.886e-16, 5.290e-9], rtol=3e-4)
    assert_allclose(orbit[-1], orbit[0], rtol=2e-5)


@pytest.mark.parametrize("solver", ["dopri8", pytest.param("kvaerno5", marks=pytest.mark.slow)])
def test_an_absent_species_stays_absent(solver):
    result = jc.simulate(
        jc.load("hastings-powell"), 30, {"y": [0, 0.2], "z": [0, 8]}, solver=solver
    )
    assert (result.state.sel(z=0, component="z") == 0).all()
    assert (result.state.sel(y=0, component="y") == 0).all()
    assert_allclose(result.state.sel(y=0, z=8), [1, 0, 8 * np.exp(-0.3)], rtol=1e-6)


def test_a_tiny_push_does_not_make_the_tolerance_impossible():
    model = jc.Model(lambda t, y, p: (y[1], -jnp.sin(y[0]) - y[1]), {"angle": 4, "v": 1e-17})
    result = jc.simulate(model, 500)
    assert_allclose(result.state, [2 * np.pi, 0], atol=1e-12)
    assert result.steps < 2000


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
