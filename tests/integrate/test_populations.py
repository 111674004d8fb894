"""Dips below the range of floating-point numbers."""

import jax
import numpy as np
import pytest
from problems import failures_expected, flags
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxchain as jc


def dip(positive=False):
    """log x = t (t - 2 a) / 2, which is least at t = a and back at 0 at t = 2 a."""
    return jc.parse("x' = x*(c - a); c' = 1", {"x": 1, "c": 0}, {"a": 50}, positive=positive)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"engine": "diffrax"}, pytest.param({"solver": "kvaerno5"}, marks=pytest.mark.slow)],
)
def test_a_dip_to_1e_minus_543(positive, options):
    x = jc.simulate(dip(positive), [10, 50, 90, 100], **options).state.values[:, 0]
    assert x == approx([np.exp(-450), 0, np.exp(-450), 1], rel=1e-4, abs=0)


def test_a_dip_in_float32():
    result = jc.simulate(dip().replace(a=20), 40, dtype="float32")
    assert result.state[0] == approx(1, rel=1e-2)


def test_a_dip_is_carried_from_a_transient_into_the_run():
    found = jc.section(dip(), ("x", 0.5), transient=50, time=51)
    assert found.times.values[0] == approx(50 + np.sqrt(2500 + 2 * np.log(0.5)), abs=1e-6)


def test_events_in_a_step_of_many_e_foldings():
    """The logarithm is a parabola, so its error does not limit an implicit step."""
    options = {"solver": "rodas", "transient": 0, "time": 20}
    bump = jc.parse("x' = x*(10 - c); c' = 1", {"x": np.exp(-50), "c": 0})
    crossing = jc.section(bump, ("x", 0.5), **options).times.values[0]
    assert crossing == approx(10 - np.sqrt(2 * np.log(2)), abs=1e-9)
    found = jc.section(bump, ("c", 1), **options)
    assert found.state.values[0, 0] == approx(np.exp(-40.5), rel=1e-8, abs=0)


def test_a_gradient_through_a_dip():
    assert jax.grad(lambda a: jc.flow(dip(), 100, {"a": a})[0])(50.0) == approx(-100, rel=1e-5)


@pytest.mark.slow
def test_the_adjoint_says_that_it_cannot_follow_such_a_dip():
    slope = jax.grad(lambda a: jc.flow(dip(), 2 * a, {"a": a}, adjoint=True)[0])
    assert slope(20.0) == approx(0, abs=1e-4)
    with pytest.warns(jc.JaxchainWarning, match="adjoint=False"):
        jax.block_until_ready(slope(50.0))


def test_the_exposed_and_the_infectious_dip_together():
    model = jc.parse(
        "E' = if(t < 1000, 0, 9)*I - E; I' = E - 2*I; R' = 2*I - 3*R", {"E": 0.5, "I": 1, "R": 0}
    )
    off, on = (np.array([[-1, b], [1, -2]]) for b in (0, 9))
    growth = max(np.linalg.eigvals(on))
    late, unit = 1000 / growth, np.eye(2)
    expected = expm((on - growth * unit) * late) @ expm((off + unit) * 1000) @ [0.5, 1]
    assert jc.simulate(model, 1000 + late).state.values[:2] == approx(expected, rel=1e-6)


def test_influx_ends_a_dip():
    model = jc.parse("x' = x*(y - 10) + if(t > 100, 1, 0); y' = -y", {"x": 1, "y": 0})
    assert jc.simulate(model, 100.1).state[0] == approx(0.1 * (1 - np.exp(-1)), rel=1e-8)


def test_the_exponents_of_a_cycle_with_such_dips():
    """The mean of x is 0.5, since that of its rate of growth is zero. So its exponent is -0.5."""
    model = jc.parse(
        "x' = x*(0.5 - 80*sin(t/10) - x); y' = -2*y + x/(1 + x)", {"x": 1, "y": 0}, positive=True
    )
    result = jc.lyapunov(model, time=400 * np.pi, transient=40 * np.pi)
    assert flags(result.status) == "ok"
    assert (abs(result.exponents - [-0.5, -2]) <= result.exponents_error).all()


def test_a_rare_mutant_of_a_rarer_parent_is_not_guessed_at():
    model = jc.parse("x' = -20*x*(1 - m); m' = m*(t - 60) + x", {"x": 1, "m": 0})
    with failures_expected():
        assert flags(jc.simulate(model, 110).status) == "underflow"


def test_competitors_that_dip_in_turn():
    """May and Leonard's heteroclinic cycle, against SciPy on the logarithms."""
    matrix = np.array([[1, 0.5, 2.5], [2.5, 1, 0.5], [0.5, 2.5, 1]])
    start = np.array([0.6, 0.3, 0.1])
    model = jc.Model(lambda t, y, p: y * (1 - matrix @ y), dict(zip("abc", start, strict=True)))
    times = np.arange(250.0, 20_000, 250)
    logs = solve_ivp(
        lambda t, u: 1 - matrix @ np.exp(np.minimum(u, 1)),
        (0, times[-1]),
        np.log(start),
        "DOP853",
        times,
        rtol=1e-13,
        atol=1e-13,
        max_step=5,
    ).y.T
    assert logs.min() < -2000
    assert jc.simulate(model, times).state.values == approx(np.exp(logs), rel=1e-3, abs=1e-290)


COLLAPSING = (
    "x' = x*(1 - x) - x*y/(K + x + y); y' = 10*x*y/(K + x + y) - y - 11*y*z/(K + y + z)\n"
    "z' = 2.3*y*z/(K + y + z) - z; K = 1; x(0) = 0.72; y(0) = 0.28; z(0) = 0.36"
)


@pytest.mark.parametrize("swept", [False, True])
def test_a_ratio_of_dying_populations(swept):
    """With K = 0 the consumers die at the rates 2 and 1, until their ratio is out of range."""
    model, over = jc.parse(COLLAPSING.replace("K + ", "K + " * swept)), {"K": [0.0]}
    logs = np.log(jc.simulate(model, [300, 400], over).state.values[0])
    assert logs[1] - logs[0] == approx([0, -200, -100], abs=1e-6)
    with failures_expected():
        result = jc.simulate(model, [1000, 3000], over)
    assert result.state.values[0, 0] == approx([1, 0, 0], rel=1e-9, abs=0)
    assert flags(result.status) == ["underflow"]


@pytest.mark.parametrize("share", ["x/(x + y)", "x/max(x + y, 1e-300)", "if(x > y, 1, 0)"])
def test_a_share_of_populations_below_the_floor_is_not_guessed_at(share):
    model = jc.parse(f"x' = x*(z - 2); y' = y*(z - 1); z' = {share} - z", {"x": 1, "y": 1, "z": 0})
    assert jc.simulate(model, 300).state[2] == approx(0, abs=1e-12)
    with failures_expected():
        assert flags(jc.simulate(model, 900).status) == "underflow"
