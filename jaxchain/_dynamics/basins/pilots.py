"""Pilot trajectories: a few long runs, which find and describe the attractors that they reach."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import directed_hausdorff

from jaxchain._backends.program import no_progress
from jaxchain._dynamics.lyapunov.horizon import Horizon
from jaxchain._dynamics.lyapunov.measuring import measure
from jaxchain._dynamics.lyapunov.presence import confirmed, decline_of, populations_of
from jaxchain._dynamics.roles import whole_periods
from jaxchain._integrate.member import Member
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.tangents import initial_augmented_states
from jaxchain._util.flags import Regime, Status
from jaxchain._util.pytrees import put, take

from .attractor import RESOLUTION, Attractor, BallCover, returns
from .poincare import PoincareSampler, PoincareSamples

ORBIT_POINTS = 2048
_COVER_POINTS, _CYCLE_POINTS, _PEAKS_DRAWN = 2048, 512, 40
# A pilot settles for so many e-foldings, but for at most so many times the measured span.
_E_FOLDINGS, _LONGEST_WAIT = 20, 30
_LONGER_ON_A_CIRCLE = 32  # Near a resonance, a map fills its invariant circle slowly.
_MAX_RADIUS = 100 * RESOLUTION  # A cycle that is less sharply known may be two, or none.
_MIN_PEAKS = 64  # Fewer cannot show that an orbit's two halves agree.
_REPEATS = 4  # Evenly spaced returns that make a period, where one could be chance.
_AGES_OF_DRIFT = 8  # How long a cycle's present drift is supposed to go on, in units of its age.
_STATIONARY = 0.8  # The overlap of early and late samples, in an orbit that is no longer moving on.
# An attractor that hardly moves in a component has a size there all the same: this much of its
# magnitude, but no more than so much of the starts' spread, and no less than so much of it.
_OF_MAGNITUDE, _MOST_OF_SPREAD, _LEAST_OF_SPREAD = 0.1, 1e-2, 1e-3
_BOUNDLESS = 1e150  # The size of a counter or a clock, in which no distance then counts.
_USUAL = Horizon(None, 0.0, classifies=True)
_BRIEF = Horizon(64, 12, classifies=True, patience=1)  # In peaks.
_NEUTRAL_DIRECTIONS = {Regime.STEADY: 0, Regime.CYCLE: 1, Regime.TORUS2: 2, Regime.TORUS3: 3}


class PilotResults(NamedTuple):
    """For each pilot: what it reached, if that is known, and where and how its run ended."""

    attractors: list[Attractor | None]
    members: Member
    status: np.ndarray
    steps: np.ndarray
    exponents: np.ndarray
    errors: np.ndarray
    time_measured: np.ndarray


def run_pilots(
    sampler: PoincareSampler, members: Member, origins: np.ndarray, *, is_brief: bool
) -> PilotResults:
    """Classifies each member's attractor, waits for it to settle, and samples it.

    `origins` are the augmented states that the members first started from. If the run `is_brief`,
    each member's `span` is its time from peak to peak. That run is too short to tell a torus.
    """
    sweep, dimension = sampler.sweep, members.augmented.shape[-1]
    # The tolerances of the last run were those of its own motion, which may have been next to none.
    state = members.augmented[:, 0]
    has_moved = (members.high > members.low) | (state != origins[:, 0])
    start = members._replace(
        augmented=initial_augmented_states(state, dimension),
        low=np.minimum(members.low, origins[:, 0]),
        high=np.maximum(
            members.high, np.maximum(origins[:, 0], state + has_moved * sampler.finest)
        ),
    )
    measured, ends = measure(
        sweep, _BRIEF if is_brief else _USUAL, start, no_progress, goes_on=True
    )
    status, steps, regimes = measured["status"], measured["steps"], measured["regime"]

    # Exact rest takes steps of any length, and would leave the clock too coarse to run on.
    # But the time so far may be only a stiff model's fast one.
    slowest = slowest_decay(measured["exponents"], measured["exponents_error"])
    longest = np.maximum(_LONGEST_WAIT * members.t, _E_FOLDINGS / slowest)
    longest = np.where(regimes == Regime.STEADY, longest, np.inf)
    # Its rounds also leave so fine a tolerance that rounding would have peaks to locate.
    at_rest = (regimes == Regime.STEADY)[:, None]
    members = ends._replace(
        augmented=ends.augmented[:, :1],
        t=np.minimum(ends.t, members.t + longest),
        low=np.where(at_rest, np.minimum(ends.low, start.low), ends.low),
        high=np.where(at_rest, np.maximum(ends.high, start.high), ends.high),
    )
    spectra = (measured[name] for name in ("exponents", "exponents_error", "time_measured"))
    found = PilotResults([None] * len(status), members, status, steps, *spectra)
    unknown = [Regime.UNDECIDED, *[Regime.TORUS2, Regime.TORUS3] * is_brief]
    rows = np.flatnonzero((status == Status.OK) & ~np.isin(regimes, unknown))
    if not len(rows):
        return found

    oscillates = regimes[rows] != Regime.STEADY

    def advance(span: np.ndarray, keep: int) -> PoincareSamples:
        some = take(members, rows)
        samples = sampler.sample(
            some, span * (status[rows] == Status.OK), keep, oscillates=oscillates
        )
        status[rows] = np.where(status[rows] == Status.OK, samples.end.status, status[rows])
        steps[rows] += samples.end.steps.astype(np.int64)
        put(members, rows, some.continued_from(samples.end))
        return samples

    exponents, errors = measured["exponents"][rows], measured["exponents_error"][rows]
    span, is_steady = (
        np.minimum(measured["time_measured"], longest)[rows],
        regimes[rows] == Regime.STEADY,
    )
    wait = np.clip(_E_FOLDINGS / slowest[rows], span / 4, _LONGEST_WAIT * span)
    settled = advance(wait, 1)
    gap = np.where(is_steady, span / _COVER_POINTS, wait / np.maximum(settled.end.events, 1))
    gap *= is_steady | (settled.end.events > 0)  # A drift has no peaks to sample.
    counts = np.where(regimes[rows] == Regime.CYCLE, _CYCLE_POINTS, _COVER_POINTS)
    if sweep.field.is_map:
        counts[regimes[rows] == Regime.TORUS2] *= _LONGER_ON_A_CIRCLE
    samples = advance(gap * counts, max(_COVER_POINTS, int(counts.max())))

    def orbits_over(length: np.ndarray) -> np.ndarray:
        start = take(members, rows)._replace(span=length * (status[rows] == Status.OK))
        orbits = sweep.integrate(Observer(), start, np.linspace(0, 1, ORBIT_POINTS))[0]
        return orbits - (orbits[:, :1] - sampler.roles.reduced(start.params, orbits[:, :1]))

    # A map's orbit is drawn as points, which fill it more slowly than a line does.
    drawn = np.full_like(gap, ORBIT_POINTS - 1) if sweep.field.is_map else _PEAKS_DRAWN * gap
    orbits = orbits_over(drawn)
    units = _units(sampler, take(members, rows), orbits, origins[rows, 0])
    periods, radii = np.full(len(rows), np.nan), np.full(len(rows), np.inf)
    for index in np.flatnonzero(regimes[rows] == Regime.CYCLE).tolist():
        periods[index], radii[index] = _cycle(take(samples, slice(index, index + 1)), units[index])
    lengths = np.where(periods > 0, periods, drawn)
    orbits = orbits_over(lengths) if (periods > 0).any() else orbits

    params, is_cycle = members.params[rows], periods[:, None] > 0
    n_periods = whole_periods(sweep, params, periods)
    windings = sampler.roles.windings(params, orbits[:, -1] - orbits[:, 0]) * is_cycle
    present = _present(sampler, take(start, rows), samples, measured["present"][rows], is_steady)
    for index, row in enumerate(rows):
        regime, sample = Regime(regimes[row]), take(samples, slice(index, index + 1))
        if status[row] != Status.OK or not np.isfinite(orbits[index]).all():
            continue
        cover = _cover(regime, sample, settled.state[index], units[index], radii[index])
        if cover is None:
            continue
        absent = (origins[row, 0] == 0) & (sample.state[0] == 0) & ~sampler.roles.ignored
        own = exponents[index], errors[index]
        attracting, repelling = _stability(regime, *own, sampler.roles.forced, absent.any())
        found.attractors[row] = Attractor(
            regime=regime,
            exponents=exponents[index],
            attracting=attracting,
            repelling=repelling,
            period=periods[index],
            n_periods=int(n_periods[index]),
            winding=windings[index],
            angles=np.isfinite(sweep.full_turns),
            cover=cover,
            longest_gap=np.nan_to_num(-np.diff(sample.times)).max(),
            orbit_times=members.t[row] + np.linspace(0, lengths[index], ORBIT_POINTS),
            orbit=orbits[index].copy(),
            member=take(members, np.array([row])),
            origin=origins[[row]],
            present=present[index],
            absent=absent,
        )
    return found


def slowest_decay(exponents: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The least rate of each member's exponents that are clearly negative, or infinity."""
    return np.where(exponents < -2 * errors, -exponents, np.inf).min(axis=1)


def with_pooled_spectra(
    attractor: Attractor, pilots: PilotResults, rows: np.ndarray, *, forced: bool
) -> Attractor:
    """A chaotic attractor with the mean exponents of these pilots, which are all on it."""
    weights = pilots.time_measured[rows] / pilots.time_measured[rows].sum()
    exponents = weights @ pilots.exponents[rows]
    errors = np.sqrt(weights**2 @ pilots.errors[rows] ** 2)
    on_face = bool(attractor.absent.any())
    attracting, _ = _stability(Regime.CHAOS, exponents, errors, forced, on_face)
    return replace(attractor, exponents=exponents, attracting=attracting)


def _units(
    sampler: PoincareSampler, members: Member, orbits: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """The size of each attractor in each component. Where it has none, the starts' serves."""
    turns, state = sampler.roles.full_turns(members.params), members.augmented[:, 0]
    magnitude = np.minimum(abs(orbits).max(axis=1), turns)
    spread = np.minimum(np.maximum(sampler.spread, abs(state - origins)), turns)
    at_rest = np.minimum(_OF_MAGNITUDE * magnitude, _MOST_OF_SPREAD * spread)
    least = np.maximum(_LEAST_OF_SPREAD * sampler.finest, members.noise(magnitude) / RESOLUTION)
    sizes = np.maximum(np.maximum(np.ptp(orbits, axis=1), at_rest), least)
    sizes = np.minimum(sizes, turns)
    return np.where(sampler.roles.ignored, _BOUNDLESS, sizes)


def _present(
    sampler: PoincareSampler,
    members: Member,
    samples: PoincareSamples,
    earlier: np.ndarray,
    is_steady: np.ndarray,
) -> np.ndarray:
    """The components on each attractor. Its samples span far longer than the `earlier` verdict's
    run, and so show a slower decline."""
    sweep, is_lost = sampler.sweep, ~earlier
    for row in np.flatnonzero(~is_steady & (samples.end.events >= _MIN_PEAKS)):
        quarters = np.array_split(samples.points[row, : samples.end.events[row]][::-1], 4)
        low, high = (np.array([[end(x, axis=0) for x in quarters]]) for end in (np.min, np.max))
        # One that is deep at every sample may peak between them.
        is_lost[row] = np.where(high[0, 3] > 0, decline_of(low, high).is_lost[0], is_lost[row])
        is_lost[row] |= (samples.state[row] == 0) & (samples.end.underflowed[row] == 0)
        is_lost[row] |= (samples.end.underflowed[row] > 0) & (high[0, 3] <= 0) & (high[0, 0] > 0)
    is_lost |= ~earlier & (members.relative == 0)
    is_lost &= populations_of(sweep, sampler.roles, members)
    return ~confirmed(sweep, members, samples.state, is_lost, np.zeros_like(is_steady))


def _cycle(sample: PoincareSamples, unit: np.ndarray) -> tuple[float, float]:
    """A cycle's period, and how far from the sample it may lie: infinite if it is still on its way.

    Beside a bifurcation an orbit closes in so slowly that it seems to have arrived. Its drift,
    kept up for a few times its age, bounds what is left. If that hides the period, it is NaN.
    """
    times, points = (
        sample.times[0, : sample.end.events[0]],
        sample.points[0, : sample.end.events[0]],
    )
    period = _period(times, points, unit, RESOLUTION / 4)
    if len(points) < _MIN_PEAKS or np.isnan(period):
        return np.nan, np.inf
    late, early = np.array_split(points / unit, 2)
    drift = max(directed_hausdorff(early, late)[0], directed_hausdorff(late, early)[0])
    radius = max(RESOLUTION, _AGES_OF_DRIFT * drift * times[0] / (times[0] - times[-1]))
    if drift > RESOLUTION / 4 or radius > _MAX_RADIUS:
        return np.nan, np.inf
    is_clear = radius == RESOLUTION or _period(times, points, unit, radius) == period
    return period if is_clear else np.nan, radius


def _period(times: np.ndarray, points: np.ndarray, unit: np.ndarray, radius: float) -> float:
    """The time after which the samples return to within `radius`, or NaN if they do not."""
    lags = np.flatnonzero(returns(points, unit, radius)) + 1
    if len(lags) < _REPEATS or lags[_REPEATS - 1] != _REPEATS * lags[0]:
        return np.nan
    return float(times[0] - times[lags[_REPEATS - 1]]) / _REPEATS


def _cover(
    regime: Regime, sample: PoincareSamples, before: np.ndarray, unit: np.ndarray, radius: float
) -> BallCover | None:
    """The attractor's set; or None if the orbit is on its way, or is not what its regime says."""
    if regime == Regime.STEADY:
        cover = BallCover(sample.state, unit, RESOLUTION)
        return cover if cover.fraction_covered(before[None], 0.25) else None
    points = sample.points[0, : sample.end.events[0]]
    if len(points) < _MIN_PEAKS:
        return None
    late, early = np.array_split(points, 2)
    if regime == Regime.CYCLE:
        return BallCover(late, unit, radius) if radius < np.inf else None
    if _period(sample.times[0], points[:_COVER_POINTS], unit, RESOLUTION / 4) > 0:
        return None  # A transient has just ended.
    if len(points) > 2 * _COVER_POINTS:
        points = points[np.sort(np.random.default_rng(0).permutation(len(points))[:_COVER_POINTS])]
        early = points[len(points) // 2 :]
    last = points[: len(points) // 8]
    stays = (
        BallCover(last, unit).fraction_covered(early) > _STATIONARY
        and BallCover(early, unit).fraction_covered(last) > _STATIONARY
    )
    return BallCover(points, unit) if stays else None


def _stability(
    regime: Regime, exponents: np.ndarray, errors: np.ndarray, forced: bool, on_face: bool
) -> tuple[bool, bool]:
    """Whether it is known to attract all that is near it, and whether to repel some of that."""
    # Those of totals, counters and clocks are zero with no error, and do not count.
    counts = (exponents != 0) | (errors != 0)
    exponents, errors = exponents[counts], errors[counts]
    if regime == Regime.CHAOS:
        # On a face, a positive exponent may be an invader's.
        is_uninvadable = not on_face or np.sum(exponents > 2 * errors) == 1
        return bool(exponents.sum() < -2 * errors.sum() and is_uninvadable), False
    neutral = max(_NEUTRAL_DIRECTIONS[regime] - forced, 0)
    is_attracting = (exponents < -2 * errors)[neutral:].all()
    return bool(is_attracting), bool(not is_attracting and (exponents > 3 * errors).any())
