"""The default tolerance: any units, any origin, and components that are rare or at rest."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import solve_ivp
from units import EXTRAS, transformed, units

import jaxchain as jc

BRUSSELATOR = jc.parse("x' = 1 - (b + 1)*x + x^2*y; y' = b*x - x^2*y", {"x": 0, "y": 0}, {"b": 3})
MOVED = transformed(BRUSSELATOR, shifted=True, extras=EXTRAS, reverse=True)
TIMES = np.array([0.5, 12, 30])


def reference(b=3.0):
    def field(t, u):
        return 1 - (b + 1) * u[0] + u[0] ** 2 * u[1], b * u[0] - u[0] ** 2 * u[1]

    return solve_ivp(field, (0, 30), [0, 0], "DOP853", TIMES, rtol=1e-13, atol=1e-15).y.T


TRUTH, SLOPE = reference(), (reference(3 + 1e-5) - reference(3 - 1e-5)) / 2e-5


@settings(max_examples=25)
@given(case=units(MOVED, BRUSSELATOR))
@pytest.mark.parametrize("options", [{}, {"solver": "dopri8"}, {"engine": "diffrax"}])
def test_an_orbit_from_zero_is_the_same_in_any_units(options, case):
    result = jc.simulate(case.model, TIMES * case.time, **options)
    assert_allclose(case.original(result.state), TRUTH, rtol=0, atol=1e-6)
    assert result.steps < 1500


@settings(max_examples=15)
@given(units(MOVED, BRUSSELATOR))
def test_so_is_its_derivative(case):
    def orbit(b):
        return jc.flow(case.model, TIMES * case.time, {"b": b})

    states, slopes = jax.jvp(orbit, (3.0,), (1.0,))
    assert_allclose(case.original(states), TRUTH, rtol=0, atol=1e-6)
    assert_allclose(case.original(slopes) + case.offset, SLOPE, rtol=0, atol=1e-5)


def test_a_rare_invader_needs_no_declaration():
    model = jc.parse("x' = x*(1 - x); y' = 1 - y", {"x": 1, "y": 1})
    for start in (1e-20, 1e-200):
        assert jc.simulate(model.replace(x=start), -np.log(start)).state[0] == approx(0.5, abs=1e-6)


def test_a_drug_keeps_its_digits_long_after_a_table_of_doses():
    def field(t, y, p):
        return jax.numpy.interp(t, np.arange(3.0), np.array([0, 1.0, 0])) - y

    left = (np.e - 1) ** 2 * np.exp(-200)  # The integral of the hat function times exp(s - t).
    assert jc.simulate(jc.Model(field, {"x": 0}), 200).state.item() == approx(left, 1e-6, abs=0)


def test_a_spiral_keeps_its_size_through_a_slow_hopf_bifurcation():
    """The radius falls by exp(-50), and is back where it began at t = 200."""
    model = jc.parse(
        "g = (c - 100)/100; x' = g*x - y; y' = x + g*y; c' = 1", dict.fromkeys("xyc", 0)
    )
    end = jc.simulate(model.replace(x=1), 200).state.values
    assert end[:2] == approx([np.cos(200), np.sin(200)], abs=1e-6)


@pytest.mark.parametrize(
    ("equations", "start", "end"),
    [
        # The cycle lies in z = 0, where z is driven by nothing but rounding.
        (
            "u = 1 - x^2 - y^2; x' = u*x - y; y' = x + u*y; z' = u*y - z",
            [1, 0, 0],
            [np.cos(10), np.sin(10), 0],
        ),
        # Terms that cancel everywhere.
        (
            "x' = -x; y' = x; z' = 0.1*x + 0.2*x - 0.3*x",
            [1, 0, 0],
            [np.exp(-10), 1 - np.exp(-10), 0],
        ),
        # Degree-days: y and z set off at a corner, where x - 283 is mostly rounding.
        ("x' = 1 + 0*z; y' = max(0, x - 283); z' = y", [278, 0, 0], [288, 12.5, 125 / 6]),
        # A gate that opens in steps of one unit in the last place.
        ("x' = 1 + 0*y; y' = 1 + tanh(10*(x - 5)); z' = 0", [0, 0, 0], [10, 10, 0]),
    ],
)
def test_a_component_at_rest_does_not_hold_up_the_steps(equations, start, end):
    result = jc.simulate(jc.parse(equations, dict(zip("xyz", start, strict=True))), 10)
    assert_allclose(result.state, end, rtol=1e-8, atol=1e-9)
    assert result.steps < 2000


def test_a_member_at_rest_does_not_change_its_neighbours():
    model = jc.load("lorenz").replace(y=1, z=0)
    together = jc.simulate(model, 10, {"x": [1, 0]}).state.values
    assert together[0].tolist() == jc.simulate(model.replace(x=1), 10).state.values.tolist()


def test_a_start_beside_an_equilibrium():
    result = jc.simulate(jc.parse("x' = v; v' = 1 - x; x(0) = 1.00000000001; v(0) = 0"), 100)
    assert result.state[1] == approx(-1e-11 * np.sin(100), rel=1e-2) and result.steps < 1000


def test_a_declared_scale_sets_the_tolerance():
    def field(t, u, p):
        return -u[1], u[0] - u[2], 0 * u[2]

    start = {"x": 1e6 + 1, "y": 0, "centre": 1e6}
    steps = [
        jc.simulate(jc.Model(field, start, scales={"x": x, "y": x}), 100, rtol=1e-4).steps
        for x in (1e-3, 2)
    ]
    assert steps[0] > 1.2 * steps[1]


def test_the_users_atol_is_the_whole_absolute_tolerance():
    model = jc.parse("x' = -x; x(0) = 1")
    own, default = (jc.simulate(model, 200, atol=atol) for atol in (1e-12, None))
    assert default.state.item() == approx(np.exp(-200), rel=1e-6, abs=0)
    assert abs(own.state.item()) < 1e-11 and own.steps < default.steps / 2


def test_steady_growth_in_short_steps_is_no_escape():
    """A stiff phase sets in after a long wait, and its product grows from nothing."""
    model = jc.parse("x' = if(t > 100, 1e4, 0)*(1 - x); made' = x", {"x": 0, "made": 1e-9})
    assert jc.simulate(model, 120).state.values == approx([1, 20 - 1e-4])
