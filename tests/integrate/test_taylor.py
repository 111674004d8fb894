"""The Taylor step: its series, when it is chosen, and what a bare series would get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import FORCED, decay, failures_expected, flags, scalar, square
from scipy.integrate import solve_ivp

import jaxchain as jc

# Each function, and its integral. A wrong term would cost steps, and not accuracy.
INTEGRALS = {
    "exp": (lambda x: jnp.exp(2 * x), lambda x: np.exp(2 * x) / 2),
    "expm1": (jnp.expm1, lambda x: np.exp(x) - x),
    "exp2": (jnp.exp2, lambda x: 2**x / np.log(2)),
    "log": (jnp.log, lambda x: x * np.log(x) - x),
    "log1p": (jnp.log1p, lambda x: (1 + x) * np.log1p(x) - x),
    "log2": (jnp.log2, lambda x: (x * np.log(x) - x) / np.log(2)),
    "sin": (jnp.sin, lambda x: -np.cos(x)),
    "cos": (jnp.cos, np.sin),
    "tanh": (jnp.tanh, lambda x: np.log(np.cosh(x))),
    "logistic": (jax.nn.sigmoid, lambda x: np.log1p(np.exp(x))),
    "sqrt": (jnp.sqrt, lambda x: x**1.5 / 1.5),
    "power": (lambda x: x**-1.7, lambda x: x**-0.7 / -0.7),
    "own power": (lambda x: x**x * (1 + jnp.log(x)), lambda x: x**x),
    "quotient": (lambda x: x / (1 + x * x), lambda x: np.log1p(x * x) / 2),
    "abs": (lambda x: abs(x - 9) * x, lambda x: 4.5 * x**2 - x**3 / 3),
    "where": (lambda x: jnp.where(x > 0, x**3, 0) + jnp.floor(x / 9), lambda x: x**4 / 4),
}


@pytest.mark.parametrize("name", INTEGRALS)
def test_each_function_has_its_series(name):
    function, integral = INTEGRALS[name]
    model = jc.Model(lambda t, y, p: (1.0, function(y[0])), {"x": 0.5, "area": 0})
    result = jc.simulate(model, 2, solver="taylor", rtol=1e-12, atol=1e-12)
    assert_allclose(result.state[1], integral(2.5) - integral(0.5), rtol=1e-11)
    assert result.solver == "taylor" and result.steps < 25


def test_order_of_convergence():
    """A loose tolerance gives order 8, and leaves the step to dt_max."""
    model = jc.Model(lambda t, y, p: y**2 * jnp.cos(t), {"y": 0.5})
    times, steps = np.array([10, 20, 30, 40, 80]), np.array([0.2, 0.1, 0.05])
    found = [jc.simulate(model, times, solver="taylor", rtol=0.1, dt_max=h) for h in steps]
    errors = [abs(each.state[:, 0] - 1 / (2 - np.sin(times))).max() for each in found]
    assert 7.8 < np.polyfit(np.log(steps), np.log(errors), 1)[0] < 9.2


def _web(t, y, p):
    links = np.random.default_rng(0).uniform(-1, 1, (12, 12))
    return y * (1 - y + 0.2 * (links / (1 + y[:, None] + y)) @ y)


WEB = jc.Model(_web, {f"y{n}": 0.1 * (n + 1) for n in range(12)})


@pytest.mark.parametrize(
    ("model", "options", "solver"),
    [
        (jc.load("lorenz"), {}, "taylor"),
        (jc.load("lorenz"), {"solver": "dopri8"}, "dopri8"),
        (jc.load("lorenz"), {"engine": "diffrax"}, "dopri8"),
        (jc.load("lorenz"), {"dtype": "float32"}, "tsit5"),
        (FORCED, {}, "dopri8"),
        (scalar(lambda x: -abs(x), 1), {}, "dopri8"),
        (scalar(lambda x: -jnp.arctan(x), 1), {}, "dopri8"),
        (WEB, {}, "dopri8"),
    ],
)
def test_the_default(model, options, solver):
    assert jc.simulate(model, 1, **options).solver == solver


def test_a_large_field_that_is_compiled_once():
    start = np.array([*WEB.state.values()])
    true = solve_ivp(_web, (0, 5), start, "DOP853", args=(None,), rtol=1e-12, atol=1e-14).y[:, -1]
    assert_allclose(jc.simulate(WEB, 5, engine="fused").state, true, rtol=1e-8)


def test_what_has_no_series_is_refused_by_name():
    with pytest.raises(jc.InputError, match=r"Taylor series of 'atan'.*another solver"):
        jc.simulate(scalar(lambda x: -jnp.arctan(x), 1), 1, solver="taylor")
    with pytest.raises(jc.InputError, match="is for ensembles"):
        jc.flow(decay(), 1.0, solver="taylor")


def _passing(pulse):
    return jc.Model(
        lambda t, y, p: (1.0, pulse((y[0] - p["at"]) / p["width"]) / p["width"]),
        {"clock": 0, "area": 1},
        {"at": 1, "width": 1},
    )


PULSES = {
    np.sqrt(np.pi): _passing(lambda u: jnp.exp(-u * u)),
    4.0: _passing(lambda u: jnp.tanh(u + 1) - jnp.tanh(u - 1)),
    1.0: _passing(lambda u: jax.nn.sigmoid(u) * jax.nn.sigmoid(-u)),
}


@settings(max_examples=20)
@given(st.floats(10, 90), st.floats(-4, -0.7), st.sampled_from([*PULSES]))
def test_no_step_strides_over_a_pulse(at, decades, area):
    result = jc.simulate(PULSES[area].replace(at=at, width=10**decades), 100)
    assert result.solver == "taylor"
    assert_allclose(result.state[1], 1 + area, rtol=1e-6)


def test_a_switch_is_seen_at_the_end_of_the_step():
    model = scalar(lambda x: jnp.where(x < 1, 1.0, 3.0), 0)
    assert_allclose(jc.simulate(model, 2, solver="taylor").state, 4, rtol=1e-7)


def test_an_absent_species_under_a_power():
    result = jc.simulate(scalar(lambda x, p: -(x**p), 1, True, p=1.5), 2, {"x": [0, 1]})
    assert_allclose(result.state[:, 0], [0, 0.25], rtol=1e-8)


def test_dopri8_takes_over_where_only_the_series_fails():
    """The field is finite at x = 0, but a part of it is not."""
    model = jc.Model(lambda t, y, p: (0 * y[0], 1 / (1 + 1 / y[0]) - y[1]), {"x": 1, "y": 1})
    result = jc.simulate(model, [1, 2], {"x": [1, 0, 1]})
    halfway, none = 0.5 + 0.5 * np.exp([-1, -2]), np.exp([-1, -2])
    assert result.solver == "taylor and dopri8"
    assert_allclose(result.state[..., 1], [halfway, none, halfway], rtol=1e-8)


def test_a_true_failure_keeps_its_status():
    with failures_expected():
        result = jc.simulate(square(), 2, {"a": [-1, 1]})
    assert (result.solver, flags(result.status)) == ("taylor and dopri8", ["ok", "diverged"])
    assert_allclose(result.state[0], 1 / 3, rtol=1e-8)


def test_spectra():
    found = jc.lyapunov(decay(), {"k": [1, 3]}, time=5, solver="taylor")
    assert_allclose(found.exponents, [[-1, -1], [-3, -3]], rtol=1e-6)
