import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import decay, lotka_volterra, oscillator, three_oscillators

import jaxchain as jc


def test_a_steady_state_keeps_its_exponents_on_a_long_run():
    result = jc.lyapunov(decay(), time=1e4, transient=0)
    assert_allclose(result.exponents, [-1, -1], atol=1e-12)
    assert result.converged and result.kaplan_yorke == 0


def test_the_same_where_no_eigenvalue_can_be_used():
    model = jc.Model(lambda t, y, p: -(1 + jnp.sin(t)) * y, {"x": 0.5, "y": 0.5})
    assert_allclose(jc.lyapunov(model, time=5000).exponents, [-1, -1], atol=1e-6)


def test_lorenz():
    # Sprott, Chaos and Time-Series Analysis (2003). Sixteen starts make up a time of 1e5.
    starts = {"x": np.linspace(1, 2, 16)}
    result = jc.lyapunov(jc.load("lorenz"), starts, time=6250, transient=50)
    assert_allclose(result.exponents.mean("x"), [0.9056, 0, -14.5723], atol=0.005)
    assert_allclose(result.exponents.sum("order"), -41 / 3, atol=1e-9)
    assert_allclose(result.kaplan_yorke.mean(), 2.06215, atol=5e-4)
    assert result.converged.all()


@pytest.mark.parametrize("n", [1, 3, 6])
def test_the_first_n(n):
    model = three_oscillators().replace(b=-0.3, c=-0.7)
    result = jc.lyapunov(model, time=1000, n=n)
    assert result.exponents.dims == ("order",)
    assert_allclose(result.exponents, [0, -0.3, -0.3, -0.7, -0.7, -2][:n], atol=1e-6)
    assert_allclose(result.kaplan_yorke, np.nan if n == 1 else 1)


def test_the_largest_exponent_is_found_off_the_axes():
    """A tangent vector that began along x would stay there, and find -1."""
    model = jc.Model(lambda t, y, p: (jnp.sin(t) - y[0], -0.1 * y[1]), {"x": 1, "y": 0})
    assert_allclose(jc.lyapunov(model, time=200, n=1).exponents, -0.1, atol=1e-7)


def test_one_dimension():
    model = jc.Model(lambda t, y, p: jnp.sin(t) - (0.5 + jnp.cos(t)) * y, {"x": 0})
    assert_allclose(jc.lyapunov(model).exponents, -0.5, atol=1e-6)


@pytest.mark.slow
def test_a_stiff_spectrum():
    def field(t, state, p):
        x, y, z = state
        return *oscillator().field(t, (x, y), {"mu": 1, "speed": 1}), 1e6 * (x - z)

    model = jc.Model(field, {"x": 1, "y": 0, "z": 0})
    result = jc.lyapunov(model, time=40, solver="kvaerno5", rtol=1e-6)
    assert_allclose(result.exponents, [0, -2, -1e6], atol=1e-3)


def test_invasion_exponent_of_an_absent_predator():
    # The multipliers of the planar cycle at b1 = 2.5, whose period is 18.383752487.
    expected = np.log([1.026512408, 1, 0.306384083]) / 18.383752487
    model = jc.load("hastings-powell").replace(b1=2.5, z=0)
    assert_allclose(jc.lyapunov(model, time=1e4).exponents, expected, atol=1e-6)


@settings(max_examples=15)
@given(mu=st.floats(0.05, 3), decades=st.integers(-6, 6))
def test_exponents_scale_with_the_unit_of_time(mu, decades):
    speed = 10.0**decades
    result = jc.lyapunov(oscillator().replace(mu=mu, speed=speed))
    assert result.converged
    assert (abs(result.exponents - [0, -2 * mu * speed]) <= result.exponents_error).all()
    assert (result.exponents_error < 1e-4 * speed).all()


def coverage(result, truth):
    return (abs(result.exponents - truth) <= result.exponents_error).mean("x").values


@pytest.mark.parametrize("time", [200, 2000])
@pytest.mark.slow
def test_errors_cover_lorenz_and_are_not_padded(time):
    result = jc.lyapunov(jc.load("lorenz"), {"x": np.linspace(1, 5, 400)}, time=time)
    truth = [0.9056, 0, -14.5723]
    assert (coverage(result, truth) >= 0.92).all()
    actual = abs(result.exponents - truth).quantile(0.95, "x")
    assert (result.exponents_error.median("x") < 4 * actual)[[0, 2]].all()


@pytest.mark.parametrize(
    ("name", "time", "truth"),
    [("rossler", 3000, [0.0714, 0, -5.3943]), ("hastings-powell", 2e4, [0.00685, 0, -0.4637])],
)
@pytest.mark.slow
def test_errors_cover_other_chaos(name, time, truth):
    result = jc.lyapunov(jc.load(name), {"x": np.linspace(0.7, 0.9, 400)}, time=time)
    assert (coverage(result, truth) >= 0.92).all()


@pytest.mark.parametrize("solver", ["tsit5", "dopri5", "dopri8"])
@pytest.mark.parametrize(("time", "rtol"), [(30, 1e-7), (3000, 1e-4), (3000, 1e-9)])
def test_errors_cover_cycles(solver, time, rtol):
    starts = {"x": np.linspace(0.01, 3, 50)}
    result = jc.lyapunov(oscillator().replace(mu=0.3), starts, time=time, rtol=rtol, solver=solver)
    assert (coverage(result, [0, -0.6]) >= 0.95).all()


def test_errors_cover_exponents_that_converge_as_one_over_t():
    result = jc.lyapunov(lotka_volterra(), {"x": np.linspace(1.5, 10, 50)}, time=3000)
    assert (coverage(result, [0, 0]) >= 0.95).all()


def test_a_short_run_says_that_it_has_not_converged():
    assert not jc.lyapunov(jc.load("hastings-powell"), time=500).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 3}, "only 2 exponents"),
        ({"n": 0}, "at least 1"),
        ({"time": 0}, "time must be positive"),
        ({"time": np.nan}, "time is NaN"),
        ({"transient": -1}, "transient must be zero or positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.lyapunov(decay(), **arguments)
