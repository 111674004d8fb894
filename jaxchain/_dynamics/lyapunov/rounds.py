"""One round of a Lyapunov run: a span of time, and what was measured in it."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.control import NOISE_TOLERANCES
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.populations import negligible

from .averaging import INTERVALS, ExponentEstimates, averages
from .growth import Growth
from .subspace import linearised

SCHEDULE = np.arange(1, INTERVALS + 1) / INTERVALS


class Round(NamedTuple):
    """One run of fixed length with tangent vectors. The first axis of every array is the member.

    Counters and clocks are at zero in `low` and `high`, and do not oscillate.
    """

    start: Member
    end: Ending
    averages: ExponentEstimates
    low: np.ndarray  # (member, quarter of the round, component)
    high: np.ndarray
    noise: np.ndarray  # (member, component): how far the solver's error can move a state at rest.
    # (member, half of the round, component): how often it crossed its range and came back.
    oscillations_by_half: np.ndarray
    turns: np.ndarray  # The oscillations of the busiest component whose motion is more than noise.

    @property
    def time(self) -> np.ndarray:
        return self.start.span

    @property
    def state(self) -> np.ndarray:
        """The last, with zero for a population that is too small to represent."""
        return np.where(self.end.underflowed, 0, self.end.augmented[:, 0])

    @property
    def removed(self) -> np.ndarray:
        """The components that `extinct` has set to zero in this round."""
        if (before := self.start.outcomes.extinction_time) is None:
            return np.zeros(self.noise.shape, bool)
        return np.isnan(before) & ~np.isnan(self.end.outcomes.extinction_time)

    @property
    def oscillations(self) -> np.ndarray:
        return self.oscillations_by_half[:, 0] + self.oscillations_by_half[:, 1]

    @property
    def tolerance(self) -> np.ndarray:
        return self.noise / NOISE_TOLERANCES

    @property
    def frozen(self) -> np.ndarray:
        """The components that did not change by one bit."""
        return self.low.min(axis=1) == self.high.max(axis=1)

    @property
    def ranges(self) -> np.ndarray:
        return self.high - self.low


def run_round(sweep: Sweep, roles: Roles, start: Member, progress: Progress) -> Round:
    """Integrates each member for its `span`, and estimates its exponents over that."""
    intervals, end = sweep.integrate(Growth(), start, SCHEDULE, progress)
    # With the members side by side in memory, NumPy takes them all at once.
    quarters = (len(start.t), 4, INTERVALS // 4, -1)
    low = roles.watched(np.asfortranarray(intervals.low.reshape(quarters)).min(axis=2))
    high = roles.watched(np.asfortranarray(intervals.high.reshape(quarters)).max(axis=2))
    is_deep = (start.underflowed > 0) | (end.underflowed > 0)
    if is_deep.any():  # What is stored for a population below the floor is not its value.
        is_rare = is_deep[:, None] & (np.maximum(-low, high) < negligible(low.dtype) ** 0.9)
        low[is_rare] = high[is_rare] = 0
    extent = high.max(axis=1) - low.min(axis=1)
    members = start.continued_from(end)
    noise = members.noise(end.augmented[:, 0])
    if roles.forced:  # No equilibrium will tell rest from a tiny cycle.
        noise = np.fmax(noise, NOISE_TOLERANCES * _rounding_passed_on(sweep, members))

    with np.errstate(all="ignore"):
        halves = np.split(intervals.path.swapaxes(0, 1), 2)
        paths = np.stack([reduce(np.add, half) for half in halves], axis=1)
        # An angle that winds on comes back once in each full turn.
        oscillations = np.where(
            extent[:, None] > 0,
            paths / np.minimum(2 * extent, roles.full_turns(start.params))[:, None],
            0,
        )
        turns = np.where(extent > noise, oscillations.sum(axis=1), 0).max(axis=1)
        measured = averages(intervals, start.t / start.span, start.rtol, end.steps / start.span)
    return Round(start, end, measured, low, high, noise, oscillations, turns)


def _rounding_passed_on(sweep: Sweep, members: Member) -> np.ndarray:
    """How far the rounding of the others moves each component, as a position on a large offset
    does its velocity. A population's rate is relatively accurate."""
    state = members.augmented[:, 0]
    with np.errstate(all="ignore"):
        sizes = abs(linearised(sweep.field, members, state)[1])
        rates = np.sqrt(sizes * sizes.swapaxes(1, 2)).max(axis=2)
        moved = (sizes * abs(state)[:, None]).sum(axis=2) * np.finfo(sweep.field.dtype).eps / rates
    return np.where((members.relative == 0) & (rates > 0), moved, 0)


def time_scale(sweep: Sweep, start: Member) -> np.ndarray:
    """The time that each member covers in its first hundred steps."""
    probe = start._replace(span=np.full_like(start.t, 1e30), max_steps=np.full_like(start.t, 100))
    # The caller will compile this one anyway.
    observer = Growth() if start.augmented.shape[1] > 1 else Observer()
    _, end = sweep.integrate(observer, probe, SCHEDULE)
    return np.where(end.t > start.t * (1 + 1e-9), end.t - start.t, 1.0)
