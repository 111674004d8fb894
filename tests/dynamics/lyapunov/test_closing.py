"""Cycles that shooting ends early: their Floquet exponents, and what must not pass for one."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import flags, hopf, oscillator, predator_and_prey, three_oscillators
from scipy.integrate import solve_ivp

import jaxchain as jc


def within_errors(result, expected, most):
    errors = result.exponents_error
    return bool(
        (abs(result.exponents - np.array(expected)) <= errors).all() & (errors < most).all()
    )


def is_closed(result, period):
    """Whether the exponents come from a few whole turns."""
    turns = result.time_measured.values / period
    return bool(np.all((abs(turns - turns.round()) < 1e-4) & (turns < 13)))


def turning(gain, state, **params):
    """x and y go round the unit circle at rate 1, and `gain` gives the other components' rates."""

    def field(t, y, p):
        return *hopf(y[0], y[1], 1, 1), *gain(*y, **p)

    return jc.Model(field, {"x": 1, "y": 0, **state}, params)


def test_a_circle_has_its_exponents_from_whole_turns():
    growth = np.array([0.003, 0.05, 1, 5])
    result = jc.regimes(oscillator(), {"mu": growth})
    assert flags(result.regime) == ["cycle"] * 4 and is_closed(result, 2 * np.pi)
    assert within_errors(result, np.column_stack([0 * growth, -2 * growth]), 1e-4)
    assert np.linalg.norm(result.state, axis=1) == pytest.approx(growth**0.5, rel=1e-5)
    assert (result.kaplan_yorke == 1).all() and result.converged.all()


def test_multipliers_that_are_complex_or_tiny():
    members = jc.pairs(b=[-0.02, -0.3, -0.3], c=[-0.05, -0.31, -0.1])
    result = jc.regimes(three_oscillators(), members)
    b, c = np.array([[-0.02, -0.3, -0.3], [-0.05, -0.31, -0.1]])
    expected = -np.sort(-np.column_stack([0 * b, b, b, c, c, 0 * b - 2]))
    assert is_closed(result, 2 * np.pi) and within_errors(result, expected, 2e-2)


def test_no_result_depends_on_the_other_members():
    model, capacities = predator_and_prey(), np.linspace(2.5, 9, 40)
    together = jc.regimes(model, {"K": capacities}).isel(K=[3, 17, 39])
    assert together.equals(jc.regimes(model, {"K": capacities[[3, 17, 39]]}, threads=1))


@pytest.mark.slow
def test_forcing_totals_and_counters():
    forced = jc.parse("x' = v; v' = cos(w*t) - x - v/10; x(0) = 0; v(0) = 0; w = 1.3")
    result = jc.regimes(forced)
    assert is_closed(result, 2 * np.pi / 1.3) and within_errors(result, [-0.05, -0.05], 1e-3)
    assert result.kaplan_yorke == 0

    def exchange(x, y, a, b, spent):
        flux = (1 + x / 2) * a - b / 4
        return -flux, flux, a

    result = jc.regimes(turning(exchange, {"a": 1, "b": 2, "spent": 0}))
    assert is_closed(result, 2 * np.pi) and within_errors(result, [0, 0, 0, -1.25, -2], 1e-3)
    assert result.state.sel(component=["a", "b"]).sum() == pytest.approx(3, rel=1e-9)


@pytest.mark.slow
def test_a_species_that_dies_out_and_one_that_invades():
    """However rare the invader is, the cycle without it is not where the orbit ends."""
    model = turning(lambda x, y, z, rate: [z * (rate + x - z)], {"z": 1}, rate=0)
    result = jc.regimes(model, jc.pairs(rate=[-0.02, 0.02], z=[1e-3, 1e-30]))
    assert flags(result.regime) == ["cycle"] * 2 and is_closed(result.isel(member=0), 2 * np.pi)
    assert within_errors(result, [0, -0.02, -2], 1e-3)
    assert result.state[0, 2] == 0 and result.state[1, 2] > 1e-3


@pytest.mark.slow
def test_the_food_chain_against_its_monodromy_matrix():
    model = jc.load("hastings-powell").replace(b1=2.2)
    result, params = jc.regimes(model), dict(model.params)
    period, start = result.time_measured.item(), result.state.values

    def after_a_turn(state):
        options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14}
        orbit = solve_ivp(lambda t, y: model.field(t, y, params), (0, period), state, **options)
        return orbit.y[:, -1]

    assert after_a_turn(start) == pytest.approx(start, rel=1e-5)
    columns = [after_a_turn(start + h) - after_a_turn(start - h) for h in np.diag(1e-5 * start)]
    multipliers = np.sort(abs(np.linalg.eigvals(np.transpose(columns) / (2e-5 * start))))
    assert abs(result.exponents[1] - np.log(multipliers[1]) / period) < result.exponents_error[1]


@pytest.mark.slow
def test_a_slow_spiral_and_a_slow_drift_are_no_cycles():
    result = jc.regimes(oscillator(), {"mu": [-3e-3, -3e-4, -1e-5], "x": [1e-3, 0.03, 0.3]})
    assert "cycle" not in np.ravel(flags(result.regime))
    # Just short of the Hopf point at K = 3, in spirals that are a few hundred tolerances wide.
    near = {"K": 3 - np.geomspace(1e-3, 0.1, 8), "prey": 1 + np.geomspace(1e-4, 0.1, 8)}
    result = jc.regimes(predator_and_prey().replace(predator=4 / 3), near, atol=1e-9, rtol=1e-5)
    assert not ((result.regime == 1) & (result.exponents[..., 0] == 0)).any()
    # The second frequency is all but twice the first, so each turn nearly retraces the last.
    detuned = jc.regimes(three_oscillators().replace(c=-1), {"w": 2 + np.geomspace(1e-5, 1e-2, 8)})
    assert (detuned.time_measured > 500).all() and (abs(detuned.exponents[:, 1]) < 1e-3).all()


@pytest.mark.slow
def test_a_laminar_phase_is_no_cycle():
    """A phase slips through a bottleneck, which takes hundreds of turns. With a negative gap it is
    caught there, at the rate of the linearisation."""

    def slip(x, y, u, v, gap):
        return hopf(u, v, 1, 1 + (1 + gap - (u * x + v * y)) / 4)

    gaps = np.array([-1e-2, -1e-3, 1e-6, 1e-5, 1e-4, 1e-3])
    result = jc.regimes(turning(slip, {"u": 0.8, "v": -0.6}, gap=0), {"gap": gaps})
    rates = np.sqrt(1 - (1 + gaps[:2]) ** 2) / 4
    assert within_errors(result.isel(gap=[0, 1], order=1), -rates, 1e-3)
    assert (result.time_measured[2:] > 500).all()


@pytest.mark.slow
def test_an_unstable_cycle_is_not_reported():
    """One start is a hair's breadth from a repelling circle. Chaos shadows such cycles too."""

    def field(t, y, p):
        squared = y @ y
        gain = 0.002 * (squared - 1) * (4 - squared)
        return gain * y[0] - y[1], gain * y[1] + y[0]

    result = jc.regimes(jc.Model(field, {"x": 1, "y": 0}), {"x": [1.001, 1.01]})
    assert np.linalg.norm(result.state, axis=1) == pytest.approx([2, 2], rel=1e-4)
    # The Lorenz attractor has no stable cycle at these values.
    chaos = jc.regimes(jc.load("lorenz"), {"rho": np.linspace(26, 30, 64)})
    assert set(flags(chaos.regime)) == {"chaos"}


@pytest.mark.slow
def test_a_cycle_with_a_jump_in_its_field_has_its_floquet_exponents():
    model = jc.Model(lambda t, y, p: (y[1], jnp.sign(y[1]) - y[0] - y[1] / 2), {"x": 1, "v": 1})
    assert jc.regimes(model).exponents.values == pytest.approx([0, -1 / 4], abs=1e-4)


@pytest.mark.slow
def test_a_map_of_cycles_takes_few_steps():
    """A run of 150 turns takes 4,000 steps or more."""
    result = jc.regimes(predator_and_prey(), {"K": np.linspace(3.5, 8, 32)})
    assert set(flags(result.regime)) == {"cycle"} and result.steps.mean() < 2000
