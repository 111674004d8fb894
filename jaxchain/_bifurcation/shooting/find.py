"""One periodic orbit: that which a model settles on, or one near a guess."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._bifurcation.results.point import Point, record_of
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._dynamics.lyapunov.attractor import classify_attractor
from jaxchain._dynamics.lyapunov.rounds import time_scale
from jaxchain._dynamics.lyapunov.spectra import regimes
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.settings import Options
from jaxchain._model.equations import Equations
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._model.values import entries
from jaxchain._numerics.angles import within_a_turn
from jaxchain._util.checks import finite_entries
from jaxchain._util.errors import InputError, JaxchainWarning
from jaxchain._util.flags import Regime

from .orbits import furthest_phase, steps_of
from .periodic_orbit import PeriodicOrbit, flow_of
from .return_maps import wrapped

_LONGEST, _MOST_POINTS = 16, 1024  # Returns: those that are tried, and the most in any orbit.
_RETURNS, _TRIED = 2000, 12  # In a search for close returns, and the closest that are tried.
_SAME = 1e-7  # In units: points that are nearer are one.
_GONE = 1e-11  # In units: a population that is smaller all round is absent.
_SLACK = 1e-3  # Of a forcing's period, for a multiple of it that was rounded.
_PROBED = 50  # Times the first hundred steps.
_SAMPLES = 4096


def crosses_switches(equations: Equations, guess: Any) -> bool:
    """Whether the field jumps on the guess, or late in a run from the model's state."""
    if not Discontinuities((equations.trace,)):
        return False
    if isinstance(guess, Point):
        orbit = record_of(guess).orbit
        return orbit is not None and bool(len(orbit.breaks))
    flow, state = flow_of(equations), _states_in(equations, guess)[0]
    span = _time_scale(equations, state) * (_PROBED if guess is None else 4)
    steps = steps_of(flow, state, equations.params, 0.0, span)
    return steps is not None and bool(
        steps.is_break[len(steps.times) // 2 * (guess is None) :].any()
    )


def _time_scale(equations: Equations, state: np.ndarray) -> float:
    flow = flow_of(equations)
    members = flow.members(state[None], equations.params[None], np.zeros(1), np.ones(1))
    return float(time_scale(flow.sweep, members)[0])


def find_cycle(source: Source, guess: Any, period: float | None, options: Options) -> PointRecord:
    """What `cycle` gives for a model that needs shooting."""
    equations = source.equations
    model = equations.model
    found: PointRecord | None
    if guess is None and period is None:
        found = _settled(source, options)
    else:
        found = next(
            filter(None, (_record(source, each) for each in _guesses(equations, guess, period))),
            None,
        )
        if found is None or (period and model.discrete and found.period != period):
            others = (_record(source, each) for each in _from_returns(equations, guess, period))
            exact = (
                each
                for each in others
                if each and (not (period and model.discrete) or each.period == period)
            )
            found = next(exact, found)
    if found is None:
        raise InputError(
            f"Newton's method found no cycle of {model.name} near this guess. Give a nearer one, "
            "with its period, or follow a cycle here from other parameters; there may be none."
        )
    if model.jumps and not equations.is_forced and not len(found.required_orbit.breaks):
        raise InputError(
            f"The cycle of {model.name} has no jump on it, so it is one of the field alone. Ask "
            "model.without_jumps() for it."
        )
    return found


def _settled(source: Source, options: Options) -> PointRecord:
    equations = source.equations
    with warnings.catch_warnings(action="ignore", category=JaxchainWarning):
        result = regimes(equations.model, **options)
    regime, period = Regime(result["regime"].item()), float(result["period"])
    if regime is Regime.STEADY and (equations.is_forced or equations.model.discrete):
        period = float(equations.forcing_period(equations.params))
    if period > 0:
        state = np.where(result["present"], result["state"], 0.0)
        given = equations.params, state, float(result["time_reached"]), period
        if found := cycle_from_run(source, *given):
            return found
        what = f"{equations.model.name} seems to settle on a cycle, but Newton's method fails there"
    else:
        what = classify_attractor(equations.model, options).text
        what += ", whose period is too long to find" * (regime is Regime.CYCLE)
    raise InputError(f"{what}. For an unstable cycle, give a guess and its period.")


def cycle_from_run(
    source: Source, params: np.ndarray, state: np.ndarray, time: float, period: float
) -> PointRecord | None:
    """The cycle near the state that a run has reached at this time."""
    guess = _guess_from(source.equations, params, state, time, period)
    return None if guess is None else _record(source, guess)


def _guess_from(
    equations: Equations, params: np.ndarray, state: np.ndarray, time: float, period: float
) -> PeriodicOrbit | None:
    """The orbit of a run for one period from this state and time."""
    if not np.isfinite(state).all():
        return None
    state = within_a_turn(state, equations.full_turns(params), equations.state)
    is_timed = equations.is_forced or equations.model.discrete
    own = float(equations.forcing_period(params)) if is_timed else period
    length, time = 1.0 if equations.model.discrete else own, time % own if is_timed else 0.0
    if (count := round(period / length)) > _MOST_POINTS:
        raise InputError(f"A cycle may last {_MOST_POINTS:,} periods or iterates, not {count:,}.")
    phase, states = 0.0, _run(equations, params, state, time, period * np.linspace(0, 1, 257))
    if not equations.model.discrete:
        if (steps := steps_of(flow_of(equations), state, params, time, period)) is None:
            return None
        phase = furthest_phase(steps.times[steps.is_break] / own)[0]
    extremes = np.array([states.min(axis=0), states.max(axis=0)])
    first = (phase * own - time) % own
    states = _run(equations, params, state, time, first + length * np.arange(count))
    if not (np.isfinite(states).all() and np.isfinite(extremes).all()):
        return None
    return PeriodicOrbit.through(equations, params, states, extremes, phase=phase, period=period)


def _run(
    equations: Equations, params: np.ndarray, state: np.ndarray, since: float, times: np.ndarray
) -> np.ndarray:
    flow = flow_of(equations)
    members = flow.members(state[None], params[None], np.array([since]), np.ones(1))
    return flow.sweep.integrate(Observer(), members, times)[0][0]


def _record(source: Source, guess: PeriodicOrbit) -> PointRecord | None:
    """The record of the orbit that Newton's method finds, with its least period."""
    if (found := guess.on_its_face().converged()) is None:
        return None
    equations, size = source.equations, len(source.equations.state)
    is_gone = (abs(found.points) < _GONE * found.chart.units).all(axis=0) & found.points.any(axis=0)
    if is_gone.any():
        emptied = PeriodicOrbit(found.chart, found.points * ~is_gone, found.params).on_its_face()
        found = emptied.converged() or found
    if equations.model.positive and (found.points[:, :size] < 0).any():
        return None
    if (whole := found.whole()) is None:
        return None
    if (turns := _turns_in(equations, found.params, whole, found.chart.units[0, :size])) > 1:
        since = 0.0 if whole.is_discrete or whole.periods else furthest_phase(whole.breaks)[0]
        state = whole.at(np.array([since]))[0]
        return cycle_from_run(source, found.params, state, 0.0, whole.duration / turns)
    return found.record(source, "cycle", whole)


def _turns_in(equations: Equations, params: np.ndarray, orbit: Orbit, units: np.ndarray) -> int:
    """How many times the orbit goes round a shorter one."""
    count = orbit.periods or (round(orbit.duration) if orbit.is_discrete else 0)
    divisors = np.array([k for k in range(2, (count or _LONGEST) + 1) if not count % k])
    if not len(divisors):
        return 1
    start = (
        0.0
        if orbit.is_discrete
        else furthest_phase(orbit.breaks * max(count, 1))[0] / max(count, 1)
    )
    fractions = start + np.append(0, 1 / divisors)
    states = orbit.at(fractions % 1)
    gaps = wrapped(equations, states[1:] - states[0], np.tile(params, (len(divisors), 1)))
    closes = (abs(gaps / units)[:, ~equations.conserved.counters] < _SAME).all(axis=1)
    return int(divisors[closes].max(initial=1))


def _states_in(equations: Equations, guess: Any) -> np.ndarray:
    """The states (time, component) of a guess that is not a cycle."""
    if guess is None:
        return equations.state[None]
    if isinstance(guess, Mapping) and "state" in guess and hasattr(guess, "dims"):
        guess = guess["state"].values
    elif isinstance(guess, Mapping):
        guess = equations.layout.flat_state(entries(equations.model.replace(**guess).state))
    states, size = finite_entries("guess", guess), len(equations.state)
    states = states.reshape(-1, 1) if size == 1 and states.ndim < 2 else np.atleast_2d(states)
    if states.ndim != 2 or states.shape[1] != size:
        raise InputError(
            f"A guess must be a state of {size} components, states along one turn, a result of "
            f"simulate, or a cycle, and this has the shape {np.shape(guess)}."
        )
    return states


def _guesses(equations: Equations, guess: Any, period: float | None) -> Iterator[PeriodicOrbit]:
    """Those that the user's guess gives directly."""
    params = equations.params
    if isinstance(guess, Point):
        yield PeriodicOrbit.of_orbit(equations, params, record_of(guess).required_orbit)
        return
    states, times = _states_in(equations, guess), np.zeros(1)
    if hasattr(guess, "coords") and "time" in guess.coords:
        times = np.atleast_1d(guess["time"].values)
    if (
        equations.model.discrete
        and len(states) > 1
        and len(times) == 1
        and period in (None, len(states))
    ):
        extremes = np.array([states.min(axis=0), states.max(axis=0)])
        _whole_period(equations, len(states))
        yield PeriodicOrbit.through(equations, params, states, extremes)
    if length := period or np.ptp(times):
        found = _guess_from(
            equations, params, states[0], times[0], _whole_period(equations, length)
        )
        yield from filter(None, [found])


def _whole_period(equations: Equations, period: float) -> float:
    if not (equations.is_forced or equations.model.discrete):
        return period
    own = float(equations.forcing_period(equations.params))
    if abs(period / own - (count := max(round(period / own), 1))) > _SLACK * count:
        raise InputError(
            f"A cycle of {equations.model.name} lasts a whole multiple of {own:.10g}, and "
            f"{period:.10g} is none. Give one, such as {count * own:.10g}."
        )
    return count * own


def _from_returns(
    equations: Equations, guess: Any, period: float | None
) -> Iterator[PeriodicOrbit]:
    """Those from the closest returns of a run: of its start, or with a period of any state."""
    if isinstance(guess, Point):
        return
    params, state = equations.params, _states_in(equations, guess)[0]
    if equations.is_forced or equations.model.discrete:
        own = float(equations.forcing_period(params))
        times = own * np.arange(
            _RETURNS // (1 if equations.model.discrete else 10) + round((period or 0) / own)
        )
    else:
        span = _time_scale(equations, state)
        times = np.linspace(0, _LONGEST * (period or span), _SAMPLES + 1)
    states = _run(equations, params, state, 0.0, times)
    lag = round((period or 0) / times[1])
    changes = states[lag:] - states[:-lag] if lag else states[1:] - states[0]
    changes = wrapped(equations, changes, np.tile(params, (len(changes), 1)))
    gaps = abs(changes / equations.size)[:, ~equations.conserved.counters].max(axis=1)
    if not (lag or equations.is_forced or equations.model.discrete):
        is_dip = np.r_[False, (gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] <= gaps[2:]), False]
        gaps = np.where(is_dip, gaps, np.nan)
    order = np.argsort(gaps) if lag else np.flatnonzero(np.isfinite(gaps))[:_LONGEST]
    order = order if lag else order[np.argsort(gaps[order] * (1 + np.arange(len(order))))]
    seen = list[np.ndarray]()
    for k in order[np.isfinite(gaps[order])]:
        if lag and any((abs(states[k] - old) < 0.02 * equations.size).all() for old in seen):
            continue
        seen.append(states[k])
        given = (states[k], times[k], times[lag]) if lag else (state, 0.0, times[k + 1])
        yield from filter(None, [_guess_from(equations, params, *given)])
        if len(seen) == _TRIED:
            return
