"""The same equilibria in any units, on offsets, at any pace, and however small."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import near, only, values
from units import Units, transformed, units

import jaxchain as jc

LORENZ = jc.load("lorenz").replace(rho=20, x=1, y=2, z=20)
SHIFTED = transformed(LORENZ, shifted=True, extras=("constant", "copy", "counter"), reverse=True)
CHAIN = jc.load("hastings-powell")
RESCALED = transformed(CHAIN)
BRUSSELATOR = jc.parse("x' = 1 - (b + 1)*x + x^2*y; y' = b*x - x^2*y; b = 1.5; x(0) = 0; y(0) = 0")
FROM_ZERO = transformed(BRUSSELATOR)


@settings(max_examples=6)
@given(units(SHIFTED, LORENZ))
def test_lorenz_in_any_units_with_components_that_change_nothing(case):
    arm, model = (8 / 3 * 19) ** 0.5, case.model
    wing, point, grid = [arm, arm, 19], jc.equilibrium(model), jc.stability(model)
    assert case.original([point.state, grid.state.values]).tolist() == [near(wing, 1e-9)] * 2
    assert (point.type, point.stable, grid.stable.item()) == ("focus", True, True)
    exact = np.sort(np.roots([1, 41 / 3, 80, 3040 / 3]))[::-1]
    assert point.eigenvalues * case.time == near([0, 0, 0, *exact], 1e-8)
    found = sorted(case.original([p.state for p in jc.equilibria(model, starts=64)]).tolist())
    assert found == [near(state, 1e-9) for state in ([-arm, -arm, 19], [0, 0, 0], wing)]

    hopf = only(jc.follow(point, {"rho": (15, 30)}).points())
    assert hopf.params["rho"] == near(470 / 19, 1e-8) and hopf.coefficients["l1"] > 0
    assert hopf.period / case.time == near(0.6528303476, 1e-9)


@settings(max_examples=6)
@given(units(RESCALED, CHAIN))
def test_a_food_chain_in_any_units(case):
    found = jc.equilibria(case.model, starts=64)
    assert [p.type for p in found] == ["saddle", "saddle", "focus", "saddle-focus"]
    for state in found[-1].state, jc.equilibrium(case.model).state:
        assert case.original(state) == near([0.819245991237, 0.125, 9.808199707904], 1e-10)
    branch = jc.follow(case.model, {"d2": (0.002, 0.024)})
    assert [point.kind for point in branch.points()] == ["hopf", "hopf", "fold", "branch-point"]
    assert [np.sign(point.coefficients["l1"]) for point in branch.points("hopf")] == [-1, 1]
    assert branch.points()[2].params["d2"] == near(2 / 115, 1e-11)


@pytest.mark.slow
@settings(max_examples=6)
@given(units(RESCALED, CHAIN))
def test_a_curve_and_its_normal_form_in_any_units(case):
    invasion = only(jc.follow(case.model, {"d2": (0.002, 0.024)}).points("branch-point"))
    corner = only(jc.follow(invasion, {"d1": (0.1, 1.1), "d2": (0.002, 0.024)}).points("zero-hopf"))
    assert values(corner, "d1", "d2") == near([5 / 6, 2 / 115], 1e-9)
    form = corner.coefficients
    assert [form["a"] / case.time, form["b"], form["c"] / case.time] == pytest.approx(
        [-240 / 13, 774 / 12167, 54 / 169], 1e-6
    )


@settings(max_examples=6)
@given(units(FROM_ZERO, BRUSSELATOR))
def test_a_start_at_zero_in_any_units(case):
    hopf = only(jc.follow(case.model, {"b": (1, 4)}).points())
    assert case.original(hopf.state) == near([1, 2], 1e-9)
    # For the eigenvector (1, i - 1), l1 is -3/2 of its squared length.
    length = case.unit[0] ** 2 + 2 * case.unit[1] ** 2
    assert hopf.coefficients["l1"] * case.time * length == pytest.approx(-1.5, 1e-8)


@pytest.mark.parametrize("offset", [288, 101325])
def test_a_switch_on_an_offset(offset):
    switch = jc.parse("u' = a - u + 2*tanh(2*u); a = -4; u(0) = -5")
    case = Units.of(transformed(switch, shifted=True), switch, 1, offset)
    turn = 3**0.5 - np.arccosh(2) / 2
    folds = jc.follow(case.model, {"a": (-8, 8)}).points()
    assert [point.params["a"] for point in folds] == near([turn, -turn], 1e-9)
    found = jc.equilibria(case.model.replace(a=0), starts=64)
    assert [point.stable for point in found] == [True, False, True]
    assert f"{offset + 1.9987:.3f}"[:-1] in repr(found)


def test_the_equilibrium_that_a_run_settles_on_is_listed():
    virus = jc.parse(
        "T' = 1e4 - 0.01*T - b*T*V; I' = b*T*V - 0.7*I; V' = 100*I - 13*V\n"
        "b = 8e-7; T(0) = 1e6; I(0) = 0; V(0) = 1e-3",
        positive=True,
    )
    healthy, infected = jc.equilibria(virus, starts=1)
    assert [healthy.state[0], infected.state[0]] == pytest.approx([1e6, 0.7 * 13 / 8e-5], 1e-12)


def test_roots_thirteen_decades_apart():
    model = jc.parse("n' = n*(n/1e3 - 1)*(1 - n/1e16); n(0) = 1e15", positive=True)
    assert_allclose([point.state[0] for point in jc.equilibria(model)], [0, 1e3, 1e16], 1e-13)


def _fading(t, y, p):
    a, b, rare, w = y
    return p["s"] - a, jnp.exp(-a) - b, rare * (jnp.exp(-a) - rare), 1 - a / 40 - (w - 2) ** 2


@pytest.mark.parametrize("positive", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_small_is_not_zero(positive):
    model = jc.Model(_fading, {"a": 1, "b": 0.3, "rare": 0.3, "w": 3}, {"s": 1}, positive=positive)
    branch = jc.follow(model, {"s": (0.1, 100)})
    fold = only(branch.points())
    assert (fold.kind, fold.params["s"]) == ("fold", near(40, 1e-8))
    steps = branch.to_dataset()
    assert_allclose(steps.state[:, 1:3] * np.exp(steps.s), 1, rtol=1e-7)
    stable = only(p for p in jc.equilibria(model.replace(s=36, rare=1e-15), starts=64) if p.stable)
    assert_allclose(stable.state[1:3], np.exp(-36), rtol=1e-12)


def _slaved(t, y, p):
    """A Hopf point at the rate `slow`, seen through a component that follows it at `fast`."""
    follower, x, z = y
    gain = p["m"] - x**2 - z**2
    return p["fast"] * (x - follower), p["slow"] * (gain * x - z), p["slow"] * (follower + gain * z)


SLAVED = jc.Model(_slaved, {"follower": 0.1, "x": 0.1, "z": 0}, {"m": -0.5, "fast": 1, "slow": 1})


@settings(max_examples=5)
@given(st.sampled_from([1e-12, 1e-6, 1.0]))
def test_slow_eigenvalues_twelve_decades_below_a_fast_one(slow):
    model = SLAVED.replace(slow=slow, fast=1e12 * slow)
    point = jc.equilibrium(model)
    assert point.stable and point.eigenvalues[:2] / slow == near([-0.5 + 1j, -0.5 - 1j], 1e-10)
    hopf = only(jc.follow(point, {"m": (-1, 1)}).points())
    assert [hopf.params["m"], hopf.coefficients["l1"] / slow] == near([0, -4 / 3], 1e-9)


def test_a_slow_leak_from_a_fast_exchange_gives_one_equilibrium():
    """The leak is added to a rate 1e12 times as fast, which leaves it four digits."""
    model = jc.parse(
        "a' = s - 1e6*a + 2e6*b; b' = 1e6*a - 2e6*b - 1e-6*b; s = 1.1e-6; a(0) = 1; b(0) = 0"
    )
    point = only(jc.equilibria(model, starts=64))
    assert point.stable and point.state == near([2.2, 1.1], 1e-3)


def test_rounding_on_an_offset_makes_no_copies_of_a_root():
    sprott = jc.parse("x' = y + z; y' = y/2 - x; z' = x^2 - z", {"x": -1, "y": -1.4, "z": 0.9})
    moved = transformed(sprott, shifted=True)
    for offset in (-115.6768, 1e4 / 3):
        case = Units.of(moved, sprott, [1e-7, 3.7e5, 13], [0, offset, 0])
        found = sorted(case.original([p.state for p in jc.equilibria(case.model)]).tolist())
        assert found == [near([-2, -4, 4], 1e-9), near([0, 0, 0], 1e-9)]


def test_saturated_switches_on_an_offset():
    """A ring of repressors, each of which is fully on or off at the start."""

    def ring(t, y, p):
        return -jnp.tanh(40 * (jnp.roll(y, 1) - 2e4)) - (y - 2e4)

    model = jc.Model(ring, {name: 2e4 + x for name, x in zip("abc", (0.9, -0.8, 0.7), strict=True)})
    assert only(jc.equilibria(model)).state == near([2e4] * 3, 1e-8)
