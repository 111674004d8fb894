"""Follows a few members for long, to find and describe the attractors that they reach."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import directed_hausdorff

from jaxchain._backends.program import no_progress
from jaxchain._dynamics.lyapunov.horizon import Ladder, Plan
from jaxchain._integrate import populations
from jaxchain._integrate.member import Member
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.tangents import initial_augmented_states
from jaxchain._util.flags import Regime, Status
from jaxchain._util.pytrees import take

from .attractor import RESOLUTION, Attractor, Cloud, returns
from .poincare import Tracker, Trails

SAMPLES = 2048
_CLOUD, _CYCLE_CLOUD, _PEAKS_DRAWN = 2048, 512, 40
_FOLDS, _LONGEST_WAIT = 20, 30  # E-folds of settling, for at most so many times the measured span.
_MOST_BLUR = 100 * RESOLUTION
_NEUTRAL_DIRECTIONS = {Regime.STEADY: 0, Regime.CYCLE: 1, Regime.TORUS2: 2, Regime.TORUS3: 3}


class Report(NamedTuple):
    """For each scout: what it reached, if that is known, and where and how its run ended."""

    attractors: list[Attractor | None]
    members: Member
    status: np.ndarray
    steps: np.ndarray


def scout(tracker: Tracker, members: Member, origins: np.ndarray) -> Report:
    """`origins` are the bundles that the members first started from."""
    sweep, dimension = tracker.sweep, members.augmented.shape[-1]
    start = members._replace(augmented=initial_augmented_states(members.augmented[:, 0], dimension))
    ladder = Ladder(sweep, Plan(None, 0.0, classifies=True), start, no_progress)
    ladder.climb()
    measured = ladder.results
    status, steps, regimes = measured["status"], measured["steps"], measured["regime"]

    underflowed = (measured["state"] == 0) & (members.augmented[:, 0] != 0) & sweep.model.positive
    state = np.where(underflowed, populations.floor(sweep.field.dtype), measured["state"])
    # Exact rest takes steps of any length, and would leave the clock too coarse to run on.
    longest = np.where(regimes == Regime.STEADY, _LONGEST_WAIT * members.t, np.inf)
    clock = np.minimum(measured["time_reached"], members.t + longest)
    members = members._replace(augmented=state[:, None], underflowed=1.0 * underflowed, t=clock)
    report = Report([None] * len(status), members, status, steps)
    rows = np.flatnonzero((status == Status.OK) & (regimes != Regime.UNDECIDED))
    if not len(rows):
        return report

    def advance(span: np.ndarray, keep: int) -> Trails:
        trails = tracker.follow(take(members, rows), span * (status[rows] == Status.OK), keep)
        status[rows] = np.where(status[rows] == Status.OK, trails.end.status, status[rows])
        steps[rows] += trails.end.steps.astype(np.int64)
        members.augmented[rows], members.underflowed[rows] = (
            trails.end.augmented,
            trails.end.underflowed,
        )
        members.t[rows] = trails.end.t
        return trails

    exponents, errors = measured["exponents"][rows], measured["exponents_error"][rows]
    span, is_steady = (
        np.minimum(measured["time_measured"], longest)[rows],
        regimes[rows] == Regime.STEADY,
    )
    slowest = np.where(exponents < -2 * errors, -exponents, np.inf).min(axis=1)
    wait = np.clip(_FOLDS / slowest, span / 4, _LONGEST_WAIT * span)
    settled = advance(wait, 1)
    gap = np.where(is_steady, span / _CLOUD, wait / np.maximum(settled.end.events, 1))
    trails = advance(gap * np.where(regimes[rows] == Regime.CYCLE, _CYCLE_CLOUD, _CLOUD), _CLOUD)

    def sample(length: np.ndarray) -> np.ndarray:
        start = take(members, rows)._replace(span=length * (status[rows] == Status.OK))
        return sweep.integrate(Observer(), start, np.linspace(0, 1, SAMPLES))[0]

    orbits = sample(_PEAKS_DRAWN * gap)
    units = _units(tracker, take(members, rows), orbits)
    periods, radii = np.full(len(rows), np.nan), np.full(len(rows), np.inf)
    for index in np.flatnonzero(regimes[rows] == Regime.CYCLE).tolist():
        periods[index], radii[index] = _cycle(take(trails, slice(index, index + 1)), units[index])
    lengths = np.where(periods > 0, periods, _PEAKS_DRAWN * gap)
    orbits = sample(lengths) if (periods > 0).any() else orbits

    for index, row in enumerate(rows):
        regime, trail = Regime(regimes[row]), take(trails, slice(index, index + 1))
        if status[row] != Status.OK or not np.isfinite(orbits[index]).all():
            continue
        cloud = _cloud(regime, trail, settled.state[index], units[index], radii[index])
        if cloud is None:
            continue
        absent = (origins[row, 0] == 0) & (trail.state[0] == 0)
        attracting, repelling = _stability(
            regime, exponents[index], errors[index], sweep.field.time_dependent, absent.any()
        )
        report.attractors[row] = Attractor(
            regime=regime,
            exponents=exponents[index],
            attracting=attracting,
            repelling=repelling,
            period=periods[index],
            cloud=cloud,
            longest_gap=np.nan_to_num(-np.diff(trail.times)).max(),
            orbit_times=members.t[row] + np.linspace(0, lengths[index], SAMPLES),
            orbit=orbits[index].copy(),
            member=take(members, np.array([row])),
            origin=origins[[row]],
            absent=absent,
        )
    return report


def _units(tracker: Tracker, members: Member, orbits: np.ndarray) -> np.ndarray:
    """The size of each attractor in each component. Where it has none, the starts' serves."""
    magnitude, spread = abs(orbits).max(axis=1), tracker.spread
    noise = members.noise(magnitude) / RESOLUTION
    extent = np.maximum(np.ptp(orbits, axis=1), np.minimum(0.1 * magnitude, spread))
    return np.maximum(extent, np.maximum(1e-3 * spread, noise))


def _cycle(trail: Trails, unit: np.ndarray) -> tuple[float, float]:
    """Its period, and how far from the trail it may lie: infinite if the orbit is still on its way.

    Beside a bifurcation an orbit closes in so slowly that it seems to have arrived. Its drift,
    kept up for a few times its age, bounds what is left. If that hides the period, it is NaN.
    """
    times, points = trail.times[0, : trail.end.events[0]], trail.points[0, : trail.end.events[0]]
    period = _period(times, points, unit, RESOLUTION / 4)
    if len(points) < 64 or np.isnan(period):
        return np.nan, np.inf
    late, early = np.array_split(points / unit, 2)
    drift = max(directed_hausdorff(early, late)[0], directed_hausdorff(late, early)[0])
    radius = max(RESOLUTION, 8 * drift * times[0] / (times[0] - times[-1]))
    if drift > RESOLUTION / 4 or radius > _MOST_BLUR:
        return np.nan, np.inf
    is_clear = radius == RESOLUTION or _period(times, points, unit, radius) == period
    return period if is_clear else np.nan, radius


def _period(times: np.ndarray, points: np.ndarray, unit: np.ndarray, radius: float) -> float:
    lags = np.flatnonzero(returns(points, unit, radius)) + 1
    if len(lags) < 4 or lags[3] != 4 * lags[0]:
        return np.nan
    return float(times[0] - times[lags[3]]) / 4


def _cloud(
    regime: Regime, trail: Trails, before: np.ndarray, unit: np.ndarray, radius: float
) -> Cloud | None:
    """None if the orbit is still on its way, or is no longer what its regime says."""
    if regime == Regime.STEADY:
        cloud = Cloud(trail.state, unit, RESOLUTION)
        return cloud if cloud.covers(before[None], 0.25) else None
    points = trail.points[0, : trail.end.events[0]]
    if len(points) < 64:
        return None
    late, early = np.array_split(points, 2)
    if regime == Regime.CYCLE:
        return Cloud(late, unit, radius) if radius < np.inf else None
    last = points[: len(points) // 8]
    stays = Cloud(last, unit).covers(early) > 0.8 and Cloud(early, unit).covers(last) > 0.8
    return Cloud(points, unit) if stays else None


def _stability(
    regime: Regime, exponents: np.ndarray, errors: np.ndarray, forced: bool, on_face: bool
) -> tuple[bool, bool]:
    """Whether it is known to attract all that is near it, and whether to repel some of that."""
    if regime == Regime.CHAOS:
        # On a face, a positive exponent may be an invader's.
        is_sealed = not on_face or np.sum(exponents > 2 * errors) == 1
        return bool(exponents.sum() < -2 * errors.sum() and is_sealed), False
    neutral = max(_NEUTRAL_DIRECTIONS[regime] - forced, 0)
    is_attracting = (exponents < -2 * errors)[neutral:].all()
    return bool(is_attracting), bool(not is_attracting and (exponents > 3 * errors).any())
