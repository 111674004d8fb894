"""Locking, rotations and subharmonics in `regimes` and `basins`."""

import numpy as np
import pytest
from problems import legend, near
from seasons import ADLER, BRUSSELATOR, JUNCTION, PENDULUM, SEASONAL, return_of

import jaxchain as jc

pytestmark = pytest.mark.slow


def names(result):
    return np.array(result.regime.flag_meanings.split())[result.regime.values].tolist()


def test_the_tongue_of_a_phase_oscillator():
    # Against the forcing's phase this is Adler's equation, which locks where |w - 1| < 0.3.
    model = jc.parse("theta' = w - 0.3*sin(theta - t); w = 1; theta(0) = 0")
    result = jc.regimes(model, {"w": [0.51, 0.72, 1.28, 1.53]})
    assert names(result) == ["torus2", "cycle", "cycle", "torus2"]
    assert result.n_periods.values[1:3].tolist() == [1, 1]
    assert result.winding.values[1:3].ravel().tolist() == [1, 1]


def test_locking_at_two_periods_and_at_three():
    model = jc.parse(
        "theta' = w - 0.1*sin(2*theta - t) - 0.1*sin(3*theta - t); w = 1; theta(0) = 0"
    )
    result = jc.regimes(model, {"w": [1 / 2, 1 / 3]})
    assert result.n_periods.values.tolist() == [2, 3]
    assert result.period.values == near([4 * np.pi, 6 * np.pi], 1e-6)


def test_only_a_cycle_that_feels_no_forcing_has_a_period_of_its_own():
    model = jc.parse("a' = 1.25 - sin(a) + f*cos(w*t); f = 0; w = 1; a(0) = 0")
    free = jc.regimes(model)
    assert (free.period, free.n_periods) == (near(2 * np.pi / 0.75, 1e-5), 0)
    over = {"i": [0.75 + 0.018 * k for k in range(30, 45)], "A": [0.1, 0.2]}
    driven = jc.regimes(JUNCTION, over)
    assert ((driven.n_periods > 0) == np.isfinite(driven.period)).all()


def test_near_a_resonance_the_locking_is_that_of_a_long_run():
    w, f = np.linspace(0.3, 1.4, 48), np.linspace(0.001, 0.12, 48)
    # Slow spirals whose turn is near 1/3 and 1/17 of the forcing's, and tori near resonances.
    over = jc.pairs(w=w[[41, 47, 0, 32, 45]], f=f[[32, 38, 3, 21, 15]])
    model = BRUSSELATOR.replace(x=0.4, y=3)
    long_run = jc.series.distinct(jc.strobe(model, over, transient=1e5, time=1e4)).period.fillna(0)
    assert jc.regimes(model, over).n_periods.values.tolist() == long_run.values.tolist()
    assert long_run.values.tolist() == [1, 1, 0, 0, 0]


def test_a_doubling_shows_while_a_population_is_rare():
    model = SEASONAL.replace(eps=np.linspace(0.005, 0.4, 48)[18], b0=0.1)
    assert jc.regimes(model).n_periods == jc.cycle(model).n_periods == 10


def test_two_forced_components_are_never_on_a_3_torus():
    beside_the_torus_curve = BRUSSELATOR.replace(x=0.4, y=3, w=1.138095238095238, f=0.0714893617)
    assert names(jc.regimes(beside_the_torus_curve)) in ("cycle", "undecided")


def test_a_rotation_is_a_cycle_with_its_period():
    result = jc.regimes(ADLER, {"w": [-1.25, 0.5, 1.25]})
    assert names(result) == ["cycle", "steady", "cycle"]
    assert result.period.values[::2] == near([2 * np.pi / 0.75] * 2, 1e-5)
    assert result.winding.values[::2].ravel().tolist() == [-1, 1]


def test_locked_and_chaotic_rotations_of_a_driven_pendulum():
    # Baker and Gollub, Chaotic Dynamics (1996), section 3.1.
    model = jc.parse("a' = v; v' = g*cos(2*t/3) - v/2 - sin(a); g = 1; a(0) = 0.2; v(0) = 0")
    result = jc.regimes(model, {"g": [0.9, 1.35, 1.45, 1.47, 1.5]})
    assert names(result) == ["cycle"] * 4 + ["chaos"]
    assert result.n_periods.values[:4].tolist() == [1, 1, 2, 4]
    assert abs(result.winding.values[:4, 0]).tolist() == [0, 1, 2, 4]


def test_a_rotation_keeps_its_phase_for_ten_thousand_turns():
    end = jc.simulate(JUNCTION.replace(theta=1), [4e4]).state.values[-1]
    assert end == near([np.pi / 2 + 6e4, 1.5], 1e-5)


def test_the_basins_of_rest_and_of_rotation(every_figure_renders):
    over = {"theta": np.linspace(-9, 9, 12), "v": np.linspace(-3, 3, 12)}
    model = PENDULUM.replace(i=0.6)
    result = jc.basins(model, over)
    assert names(result.sel(label=slice(0, None))) == ["cycle", "steady"]
    assert "0: cycle, 1 turn" in legend(jc.plot(result))
    ends = jc.simulate(model, [300], over).state.sel(component="v").values[..., 0]
    assert ((result.attractor == 0) == (ends > 0.1)).all()


def test_coexisting_subharmonics_are_told_apart():
    model = SEASONAL.replace(b0=0.4, eps=0.33)
    duffing = jc.parse("x' = v; v' = 0.2*cos(t) - 0.08*v - x^3; x(0) = 0; v(0) = 0")
    over = {"x": np.linspace(-1.5, 1.5, 24), "v": np.linspace(-1.5, 1.5, 24)}
    # Ueda's five attractors: Thompson and Stewart, Nonlinear Dynamics and Chaos, chapter 1.
    assert sorted(jc.basins(duffing, over).n_periods.values[2:]) == [1, 1, 2, 2, 3]
    # The two phases of a subharmonic are one attractor.
    single = jc.basins(model, {"x": np.linspace(0.1, 0.9, 6), "y": np.linspace(0.1, 0.5, 6)})
    assert single.n_periods.values[2:].tolist() == [2]
    state = jc.cycle(model).state
    assert abs(return_of(model, state, 1) - state).max() > 0.01
