"""The cycle on which a model settles, or what it settles on instead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.orbits.angles import unwound, wrapped
from jaxchain._bifurcation.orbits.extents import extents, is_moving
from jaxchain._bifurcation.orbits.totals import nontrivial
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._dynamics.lyapunov.attractor import classify_attractor
from jaxchain._integrate.settings import Options
from jaxchain._model.equations import Equations
from jaxchain._model.values import assignments
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Regime

from .guess import (
    MOVING,
    SAMPLES_A_PERIOD,
    OrbitGuess,
    closest_returns,
    cycle_near,
    run_for_periods,
    section_returns,
    strobe_misses,
    warn_if_inaccurate,
)

# Of each run in turn. Most models settle in the first few, which are cheap.
_STEPS = [1500 * 4**k for k in range(8)]
_PERIODS = [48 * 4**k for k in range(8)]  # The same, in periods of a forcing.
_LONGEST = 64  # The most of those in a cycle.
_SAMPLES = 2**15
_SLACK = 0.02  # Of a period: how far out it may be, with the fewest samples in a turn.
_MOST_TURNS = 300  # In the stretch that is searched, so that each turn has enough of the samples.
# Of the orbit's extent. A run that stays this near a stable cycle is settling on it.
_ARRIVED = 0.03
_ELSEWHERE = "For an unstable cycle, give a guess or start from a Hopf point."
_CLOSE_RETURN = 0.05  # Of the orbit's extent: near enough to be worth Newton's method.
# A return this close that leads to no cycle suggests a family of closed orbits.
_ALL_BUT_REPEATS = 1e-3
_FADING = 1e-3  # Of its size. A species that is this rare and falling may be dying out.
_EXTINCT = 1e-100  # One that is this rare is tried as absent, falling or not.
# A multiplier's logarithm that cannot be told from zero, as in a conservative model.
_NEUTRAL = 1e-8
# Once the attractor is classified, a run of this length ends the search: longer ones cost much.
_ENOUGH_TURNS, _ENOUGH_STEPS = 10, 1e5


class _Returns(NamedTuple):
    """The times after which a run comes back near its `start`, and by how much it misses."""

    start: np.ndarray
    periods: np.ndarray
    misses: np.ndarray
    turns: int  # That it was seen to make.
    moves: bool


def settled_cycle(source: Source, options: Options) -> PointRecord:
    """The stable cycle that the model's state leads to, or an error that says what it does instead.

    It runs ever longer, until a close return leads to a stable cycle that the run is on.
    """
    equations, regime = source.equations, None
    integrator = BatchIntegrator("cycle", equations.timed_model, options)
    runs = (_strobed_runs if equations.is_forced else _free_runs)(equations, integrator)
    for steps, (start, periods, misses, turns, moves) in zip(_STEPS, runs, strict=False):
        for period in periods[closest_returns(misses, _CLOSE_RETURN)]:
            if not equations.is_forced:
                period = _sharpened(source, integrator, start, period)
            for orbit_guess in guesses_from(equations, equations.params, integrator, start, period):
                found = cycle_near(source, equations.params, orbit_guess, period)
                if found and _is_reached(found[0], orbit_guess, period):
                    return warn_if_inaccurate(*found)
        if regime is None and (turns > _MOST_TURNS / 2 or not moves or steps == _STEPS[-1]):
            regime = _checked_regime(source, options)
        if regime is not None and turns > _ENOUGH_TURNS and steps > _ENOUGH_STEPS:
            break
    if regime is None:
        _checked_regime(source, options)
    where = f"{equations.model.name} from {assignments(equations.model.state)}"
    if repeats := closest_returns(misses, _ALL_BUT_REPEATS):
        raise InputError(
            f"{where} all but repeats after a time of {periods[repeats[0]]:.6g}, but that orbit is "
            "no isolated, smooth cycle. If the model conserves a quantity other than a linear "
            "total, its closed orbits form a family; peaks gives the period of any of them."
        )
    raise InputError(
        f"{where} has not settled on a cycle after {steps:,} steps. It may be very near a "
        f"bifurcation, or grow without end. {_ELSEWHERE}"
    )


def _free_runs(equations: Equations, integrator: BatchIntegrator) -> Iterator[_Returns]:
    """The returns to a section, after each run of an autonomous model."""
    state, params, span, turns = equations.state, equations.params, np.inf, 0
    for steps in _STEPS:
        state, time = integrator.for_steps(state, params, steps)
        span = min(time, span * _MOST_TURNS / turns if turns else np.inf)
        fractions = np.linspace(0, 1, _SAMPLES)
        [states], _ = integrator(state, params, span, fractions, 4 * steps + _SAMPLES)
        if not (np.isfinite(states).all() and is_moving(equations, states, MOVING)):
            turns = 0
            yield _Returns(state, np.empty(0), np.empty(0), turns, False)
            continue
        start, lags, misses = section_returns(equations, params, states)
        periods, turns = span * lags / (_SAMPLES - 1), len(lags)
        yield _Returns(unwound(equations, params, states[start]), periods, misses, turns, True)


def _strobed_runs(equations: Equations, integrator: BatchIntegrator) -> Iterator[_Returns]:
    """The returns after whole periods, after each run of a forced model."""
    state, params, total = equations.state, equations.params, 0
    period = equations.forcing_period(params)
    for count in _PERIODS:
        [[state]], _ = integrator(state, params, count * period)
        state, total = unwound(equations, params, state), total + count
        states = run_for_periods(equations, integrator, np.nan_to_num(state), _LONGEST, np.inf)
        if not (np.isfinite(states).all() and np.isfinite(state).all()):
            yield _Returns(state, np.empty(0), np.empty(0), total, False)
            return
        misses = strobe_misses(equations, params, states, SAMPLES_A_PERIOD)
        yield _Returns(state, period * np.arange(1, _LONGEST + 1), misses, total // 4, True)


def _sharpened(
    source: Source, integrator: BatchIntegrator, start: np.ndarray, period: float
) -> float:
    """The time of a return, from a run of its own. A long run has too few samples in a spike."""
    times = (1 + _SLACK) * period * np.linspace(0, 1, _SAMPLES)
    [states], _ = integrator(start, source.equations.params, times[-1], times / times[-1], 1e6)
    if not np.isfinite(states).all():
        return period
    equations = source.equations
    returns = times[1] * section_returns(equations, equations.params, states, at_once=True)[1]
    return min(
        returns[returns > (1 - _SLACK) * period], key=lambda t: abs(t - period), default=period
    )


def guesses_from(
    equations: Equations,
    params: np.ndarray,
    integrator: BatchIntegrator,
    start: np.ndarray,
    period: float,
) -> Iterator[OrbitGuess]:
    """Guesses from one turn of the run: without the species that are dying out, and as it is."""

    def orbit_guess(fractions: np.ndarray) -> np.ndarray:
        return integrator(start, equations.own(params), period, fractions)[0][0]

    states = orbit_guess(np.linspace(0, 1, 200))
    greatest, usual = abs(states).max(axis=0), equations.size_at(0 * start)
    fading = (abs(states[-1]) < abs(start)) & (greatest < _FADING * usual)
    fading |= greatest <= _EXTINCT * usual
    [extinct] = equations.invariant(fading[None], states.mean(axis=0), params)
    if (extinct & (start != 0)).any():
        yield lambda fractions: np.where(extinct, 0, orbit_guess(fractions))
    yield orbit_guess


def _is_reached(cycle: PointRecord, orbit_guess: OrbitGuess, period: float) -> bool:
    """Whether a cycle is stable, and the run is on it.

    A species that was never there cannot invade.
    """
    equations, orbit = cycle.source.equations, cycle.required_orbit
    logs = cycle.eigenvalues.real * orbit.duration
    in_face = nontrivial(equations, logs[~orbit.transverse])
    in_face = in_face if orbit.periods else np.delete(in_face, abs(in_face).argmin())
    was_there = (~orbit.states.any(axis=0) & (equations.state != 0)).any()
    if not (in_face < -_NEUTRAL).all() or (was_there and (logs[orbit.transverse] > _NEUTRAL).any()):
        return False
    scale = extents(equations, orbit.states)
    run = orbit_guess(np.linspace(0, orbit.duration / period, 64).clip(max=1))
    if orbit.periods:  # The phases must agree too.
        offsets = (run - orbit.at(np.linspace(0, 1, 64)))[:, None]
    else:
        offsets = run[:, None] - orbit.at(orbit.mesh.subdivided(8))
    gaps = abs(wrapped(equations, cycle.params, offsets) / scale).max(axis=2).min(axis=1)
    return bool(gaps.max() < _ARRIVED)


def _checked_regime(source: Source, options: Options) -> Regime:
    """The attractor's regime. It raises an error unless there may still be a cycle."""
    regime, text, *_ = classify_attractor(source.equations.model, options)
    rests = source.equations.is_forced and regime is Regime.STEADY  # That is a forced cycle too.
    if regime in (Regime.CYCLE, Regime.UNDECIDED) or rests:
        return regime
    in_face = "periodic_orbits finds the unstable cycles within it."
    raise InputError(
        f"{text}, so no cycle attracts it. {in_face if regime is Regime.CHAOS else _ELSEWHERE}"
    )
