"""The cycle on which a model settles, or what it settles on instead."""

from collections.abc import Iterator

import numpy as np

from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._dynamics.lyapunov.attractor import classify_attractor
from jaxchain._integrate.settings import Options
from jaxchain._model.model import assignments
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Regime

from .guess import OrbitGuess, closest_returns, extents, section_returns, solved, vouched_for

_STEPS = [1500 * 4**k for k in range(8)]
_SAMPLES, _MOST_TURNS = 2**15, 300
_ARRIVED = 0.03  # Of the orbit's extent.
_ELSEWHERE = "For an unstable cycle, give a guess or start from a Hopf point."


def settled_cycle(source: Source, options: Options) -> PointRecord:
    """Runs ever longer, until a close return leads to a stable cycle that the run is on."""
    equations = source.equations
    integrator, params = BatchIntegrator("cycle", equations.model, options), equations.params
    state, span, turns, verdict = equations.state, np.inf, 0, None
    for steps in _STEPS:
        state, time = integrator.for_steps(state, params, steps)
        span = min(time, span * _MOST_TURNS / turns if turns else np.inf)
        [states], _ = integrator(
            state, params, span, np.linspace(0, 1, _SAMPLES), 4 * steps + _SAMPLES
        )
        moves = (
            np.isfinite(states).all()
            and (np.ptp(states, axis=0) > 1e-7 * abs(states).max(axis=0)).any()
        )
        start, lags, misses = (
            section_returns(equations, states) if moves else (0, np.empty(0), np.empty(0))
        )
        periods, turns = span * lags / (_SAMPLES - 1), len(lags)
        for period in periods[closest_returns(misses, 0.05)]:
            for shape in _shapes(source, integrator, states[start], period):
                found = solved(source, params, shape, period)
                if found and _is_reached(found[0], shape, period):
                    return vouched_for(*found)
        if verdict is None and (turns > _MOST_TURNS / 2 or not moves or steps == _STEPS[-1]):
            verdict = _verdict(source, options)
        if verdict is not None and turns > 10 and steps > 1e5:
            break
    if verdict is None:
        _verdict(source, options)
    where = f"{equations.model.name} from {assignments(equations.model.state)}"
    if repeats := closest_returns(misses, 1e-3):
        raise InputError(
            f"{where} all but repeats after a time of {periods[repeats[0]]:.6g}, but that orbit is "
            "no isolated, smooth cycle. If the model conserves a quantity, eliminate one component "
            "with it; peaks gives the period of any orbit."
        )
    raise InputError(
        f"{where} has not settled on a cycle after {steps:,} steps. It may be very near a "
        f"bifurcation, or have an angle that grows. {_ELSEWHERE}"
    )


def _shapes(
    source: Source, integrator: BatchIntegrator, start: np.ndarray, period: float
) -> Iterator[OrbitGuess]:
    """The run as it is, and without the species that are dying out."""
    equations = source.equations

    def shape(shares: np.ndarray) -> np.ndarray:
        return integrator(start, equations.params, period, shares)[0][0]

    states = shape(np.linspace(0, 1, 200))
    fading = (abs(states[-1]) < abs(start)) & (abs(states).max(axis=0) < 1e-3 * equations.size)
    fading |= ~states.any(axis=0) | (abs(states).max(axis=0) < 1e-100 * equations.size)
    [gone] = equations.invariant(fading[None], states.mean(axis=0), equations.params)
    if (gone & (start != 0)).any():
        yield lambda shares: np.where(gone, 0, shape(shares))
    yield shape


def _is_reached(cycle: PointRecord, shape: OrbitGuess, period: float) -> bool:
    """A species that was never there cannot invade."""
    equations, orbit = cycle.source.equations, cycle.required_orbit
    logs = cycle.eigenvalues.real * orbit.duration
    within = np.delete(logs[~orbit.across], abs(logs[~orbit.across]).argmin())
    was_there = (~orbit.states.any(axis=0) & (equations.state != 0)).any()
    if not (within < -1e-8).all() or (was_there and (logs[orbit.across] > 1e-8).any()):
        return False
    scale = extents(equations, orbit.states)
    run = shape(np.linspace(0, orbit.duration / period, 64).clip(max=1)) / scale
    gaps = abs(run[:, None] - orbit.at(orbit.mesh.subdivided(8)) / scale).max(axis=2).min(axis=1)
    return bool(gaps.max() < _ARRIVED)


def _verdict(source: Source, options: Options) -> Regime:
    """Raises, unless there may still be a cycle."""
    regime, text, *_ = classify_attractor(source.equations.model, options)
    if regime in (Regime.CYCLE, Regime.UNDECIDED):
        return regime
    within = "periodic_orbits finds the unstable cycles within it."
    raise InputError(
        f"{text}, so no cycle attracts it. {within if regime is Regime.CHAOS else _ELSEWHERE}"
    )
