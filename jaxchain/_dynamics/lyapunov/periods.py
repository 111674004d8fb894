"""The least period of each cycle, and its number of peaks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import put, take

from .closing import Shooting
from .lookahead import without_vectors
from .returns import close_returns, run_parts

_MOST_PARTS = 16  # Into which a turn is divided, unless it lasts more periods of a forcing.
_RARE = 5  # Times a rare population: the range that its changes are measured against.
_LEAD = 1 / 64  # Of the turn: a first interval, whose row gives the rates at the start.
_STEPS = 128  # At least, in a turn, so that a shallow peak is not stepped over.
_MOVING = 30  # Times the noise: a smaller range has no peaks that count.
# Distances in units of each component's range: of an orbit that has closed, of one that a longer
# run might close, and of a return that is worth following up.
_CLOSED, _NEARLY_CLOSED, _NEAR = 2e-4, 2e-3, 0.05
_ROUND = 0.5  # Of each range: what a fraction of the turn must cover to be a period.
_CLEARLY_OPEN = 100  # Times the gap after the whole turn.
_TURNS = 48, 400  # In a first search for a return, and in a second.


class Periods(NamedTuple):
    """For each member. A period that is not known is NaN, and has no peaks."""

    period: np.ndarray
    n_peaks: np.ndarray
    winding: np.ndarray  # (member, component): the full turns that each angle gains.
    steps: np.ndarray  # That it took to find them.


class _Turn(NamedTuple):
    periods: Periods
    gap: np.ndarray  # Between the ends of the least period.
    earlier_gap: np.ndarray  # The least after any fraction of the turn that is shorter.
    earlier_time: np.ndarray  # That fraction.


class CyclingMembers(NamedTuple):
    """The members, by their `numbers`, whose regime is a cycle."""

    numbers: np.ndarray
    members: Member
    forcing: np.ndarray  # The forcing's period, or NaN.
    present: np.ndarray
    turns: Any = None  # The oscillations in the members' `span`, if that is no period.


class PeriodSearch:
    """Collects the members that shooting has `closed`, whose `span` is a multiple of the period,
    and those that have only come `near` to a cycle. Each kind is then run in one batch."""

    def __init__(self, sweep: Sweep, roles: Roles) -> None:
        self._sweep, self._roles = sweep, roles
        self.closed, self.near = list[CyclingMembers](), list[CyclingMembers]()

    def found(self) -> Iterator[tuple[np.ndarray, Periods]]:
        """Members' numbers, with their periods."""
        if any(len(part.numbers) for part in self.closed):
            cycles = _joined(self.closed)
            yield cycles.numbers, self._of_closed(cycles)
        if any(len(part.numbers) for part in self.near):
            cycles = _joined(self.near)
            yield cycles.numbers, self._from_returns(cycles)

    def _of_closed(self, cycles: CyclingMembers) -> Periods:
        """Near a resonance, shooting over several periods of a forcing may stop short of a cycle
        of fewer. So it is tried again wherever a fraction of the turn nearly closes."""
        found, _, earlier, time = _turn(self._sweep, self._roles, cycles)
        if self._roles.forced and len(rows := np.flatnonzero(earlier < _NEAR)):
            shorter = cycles._replace(members=cycles.members._replace(span=time))
            self._shoot(found, take(shorter, rows), rows)
        return found

    def _shoot(self, found: Periods, cycles: CyclingMembers, rows: np.ndarray) -> None:
        """Updates the `rows` that these members stand for, where they close in on a cycle."""
        shooting = Shooting(self._sweep, self._roles, cycles.members)
        shot = shooting.stable_cycles()
        found.steps[rows] += shooting.steps
        if shot is not None and len(shot.rows):
            closed = take(cycles, shot.rows)._replace(members=shot.members)
            _update(found, rows[shot.rows], self._of_closed(closed))

    def _from_returns(self, cycles: CyclingMembers) -> Periods:
        count = len(cycles.numbers)
        found = Periods(
            np.full(count, np.nan),
            np.zeros(count, int),
            np.zeros(cycles.present.shape, int),
            np.zeros(count),
        )
        rows = np.flatnonzero((cycles.forcing > 0) | (not self._roles.forced))
        for turns in _TURNS:
            if not len(rows):
                break
            some = take(cycles, rows)
            span = some.members.span * np.minimum(turns / np.maximum(some.turns, 1), 2)
            start = some.members._replace(span=span)
            back, end = close_returns(self._sweep, self._roles, start, some.forcing, turns // 2)
            found.steps[rows] += end.steps
            if (is_near := (back.distance < _NEAR) & (end.status == Status.OK)).any():
                guesses = some._replace(members=start.continued_from(end)._replace(span=back.time))
                _update(found, rows[is_near], self._from_guesses(take(guesses, is_near)))
            rows = rows[np.isnan(found.period[rows])]
        return found

    def _from_guesses(self, cycles: CyclingMembers) -> Periods:
        """An orbit that is still alternating about its cycle returns best after two periods, so
        shooting decides wherever a fraction of the turn nearly closes."""
        found, gap, earlier, _ = _turn(self._sweep, self._roles, cycles)
        is_open = gap > (_CLOSED if self._roles.forced else _NEARLY_CLOSED)
        is_unsure = is_open | (earlier < np.minimum(_CLEARLY_OPEN * gap, _NEAR))
        found.period[is_unsure], found.n_peaks[is_unsure], found.winding[is_unsure] = np.nan, 0, 0
        if len(rows := np.flatnonzero((gap > _CLOSED / 10) | (earlier < _NEAR))):
            self._shoot(found, take(cycles, rows), rows)
        return found


def _joined(parts: list[CyclingMembers]) -> CyclingMembers:
    alone = (x._replace(members=without_vectors(x.members)) for x in parts)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *alone)


def _update(found: Periods, rows: np.ndarray, some: Periods) -> None:
    put(found, rows, some._replace(steps=some.steps + found.steps[rows]))


def _turn(sweep: Sweep, roles: Roles, cycles: CyclingMembers) -> _Turn:
    """Runs each member for its `span`, and finds the least fraction of that which closes."""
    found = _divided(sweep, roles, cycles, _MOST_PARTS)
    is_long = roles.forced & (cycles.members.span > (_MOST_PARTS + 0.5) * cycles.forcing)
    if len(rows := np.flatnonzero(is_long)):
        put(found, rows, _divided(sweep, roles, take(cycles, rows), _TURNS[-1] // 2))
    return found


@np.errstate(all="ignore")
def _divided(sweep: Sweep, roles: Roles, cycles: CyclingMembers, most: int) -> _Turn:
    """The same, among the fractions down to one part in `most`."""
    divisors = np.arange(most, 0, -1)
    _, members, forcing, present, _ = cycles
    members = members._replace(dt_max=np.minimum(members.dt_max, members.span / _STEPS))
    parts, end = run_parts(sweep, roles, members, _LEAD + np.append(0, 1 / divisors))
    low, high = parts.low[:, 1:].min(axis=1), parts.high[:, 1:].max(axis=1)
    moves = high - low > _MOVING * members.noise(np.maximum(abs(low), abs(high)))
    moves &= present & ~roles.ignored
    ranges = np.minimum(high - low, roles.full_turns(members.params))
    if roles.forced:  # It is compared at one phase, at which a population may be very rare.
        start = abs(parts.state[:, 0])
        least = np.maximum(_RARE * start, members.noise(start) / _CLOSED)
        ranges = np.where(low > 0, np.minimum(ranges, least), ranges)
    weights = np.where(moves, 1 / ranges, 0)[:, None]
    changes = parts.state[:, 1:] - parts.state[:, :1]
    gaps, rates = weights * roles.wrapped(members.params, changes), weights * parts.rate[:, 1:]

    # An autonomous orbit may close a little earlier or later.
    delays = -(gaps * rates).sum(axis=2) / (rates * rates).sum(axis=2) * (not roles.forced)
    times = members.span[:, None] / divisors
    delays = np.where(abs(delays) < _NEARLY_CLOSED * times, delays, 0)
    distances = abs(gaps + delays[:, :, None] * rates).max(axis=2)
    if roles.forced:
        is_whole = np.round(members.span / forcing)[:, None] % divisors == 0
        distances = np.where(is_whole, distances, np.inf)
    # An orbit that lingers has come back only if it has also been round.
    so_far = np.fmax.accumulate(parts.high[:, 1:], 1) - np.fmin.accumulate(parts.low[:, 1:], 1)
    distances[((weights * so_far < _ROUND) & moves[:, None]).any(axis=2)] = np.inf
    closes = (distances <= _CLOSED) | (divisors == 1)
    least, every = closes.argmax(axis=1), np.arange(len(closes))
    earlier = np.where(np.arange(len(divisors)) < least[:, None], distances, np.inf)

    # The turn may have begun on one side of a peak and ended on the other.
    overlap = np.where(roles.forced, 0, -delays[:, -1:])
    first, last = parts.rate[:, 0] > 0, parts.rate[:, -1] > 0
    peaks = parts.peaks[:, 1:].sum(axis=1) + 1.0 * (last & ~first & (overlap < 0))
    peaks -= first & ~last & (overlap > 0)
    fewest = np.where(moves & (peaks > 0), peaks, np.inf).min(axis=1) / divisors[least]
    winding = roles.windings(members.params, changes[every, least]).astype(int)
    if roles.forced:  # The one peak may be a plateau, on which the rate's sign is the solver's.
        fewest[(fewest == np.inf) & moves.any(axis=1) & ~winding.any(axis=1)] = 1
    is_known = (end.status == Status.OK) & ((fewest < np.inf) | winding.any(axis=1))
    period = np.where(is_known, (times + delays)[every, least], np.nan)
    n_peaks = np.where(is_known & (fewest < np.inf), np.round(fewest), 0).astype(int)
    periods = Periods(period, n_peaks, winding * is_known[:, None], end.steps.copy())
    return _Turn(
        periods, distances[every, least], earlier.min(axis=1), times[every, earlier.argmin(axis=1)]
    )
