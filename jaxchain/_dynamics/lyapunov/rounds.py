"""One round of a Lyapunov run: a span of time, and what was measured in it."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._util.flags import Status

from .averaging import INTERVALS, ExponentEstimates, averages
from .growth import Growth

SCHEDULE = np.arange(1, INTERVALS + 1) / INTERVALS


class Round(NamedTuple):
    """One run of fixed length with tangent vectors. The first axis of every array is the member."""

    start: Member
    end: Ending
    averages: ExponentEstimates
    low: np.ndarray  # (member, quarter of the round, component)
    high: np.ndarray
    oscillations: np.ndarray  # (member, component): how often it crossed its range and came back.

    @property
    def time(self) -> np.ndarray:
        return self.start.span

    @property
    def turns(self) -> np.ndarray:
        """The oscillations of the busiest component whose motion is more than noise."""
        extent = self.high.max(axis=1) - self.low.min(axis=1)
        return np.where(extent > self.noise, self.oscillations, 0).max(axis=1)

    @property
    def noise(self) -> np.ndarray:
        return self.start.continued_from(self.end).noise(self.end.augmented[:, 0])

    @property
    def frozen(self) -> np.ndarray:
        """The components that did not change by one bit."""
        return self.low.min(axis=1) == self.high.max(axis=1)

    @property
    def ranges(self) -> np.ndarray:
        return self.high - self.low


def run_round(sweep: Sweep, start: Member, progress: Progress) -> Round:
    """Integrates each member for its `span`, and estimates its exponents over that."""
    intervals, end = sweep.integrate(Growth(), start, SCHEDULE, progress)
    # With the members side by side in memory, NumPy takes them all at once.
    quarters = (len(start.t), 4, INTERVALS // 4, -1)
    low = np.asfortranarray(intervals.low.reshape(quarters)).min(axis=2)
    high = np.asfortranarray(intervals.high.reshape(quarters)).max(axis=2)
    extent = high.max(axis=1) - low.min(axis=1)

    escaped = start.has_blown_up(end)
    escaped &= (high - low)[:, 3].max(axis=1) > 2 * (high - low)[:, 0].max(axis=1)  # Still growing.
    end = end._replace(status=np.where(escaped, np.int8(Status.DIVERGED), end.status))

    with np.errstate(all="ignore"):
        oscillations = np.where(
            extent > 0, reduce(np.add, intervals.path.swapaxes(0, 1)) / (2 * extent), 0
        )
        measured = averages(intervals, start.t / start.span, start.rtol, end.steps / start.span)
    return Round(start, end, measured, low, high, oscillations)


def time_scale(sweep: Sweep, start: Member) -> np.ndarray:
    """The time that each member covers in its first hundred steps."""
    probe = start._replace(span=np.full_like(start.t, 1e30), max_steps=np.full_like(start.t, 100))
    _, end = sweep.integrate(Growth(), probe, SCHEDULE)
    return np.where(end.t > start.t * (1 + 1e-9), end.t - start.t, 1.0)
