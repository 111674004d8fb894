"""Runs members on, without tangent vectors, before they become pilots.

Most that are on no known attractor have only had too few peaks to show it. A pilot run would
measure that attractor again, at a hundred times the cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxchain._integrate.member import Member
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import put, take

from .attractor import MATCHED_PEAKS, UNDECIDED
from .poincare import PoincareSampler, PoincareSamples

_PEAKS = 128  # A member that has had so many is not on its way to a known attractor, or is slow.
_MOST_RUNS = 8  # Each is twice as long as the last.
_QUIET_RUNS = 2  # The first may have no peak, being shorter than a turn or within a transient.


class Approach(NamedTuple):
    """For each member: its label, and where and how its run ended."""

    labels: np.ndarray
    members: Member
    status: np.ndarray
    steps: np.ndarray
    # From one peak to the next in its last run, or NaN if that had none.
    time_a_peak: np.ndarray
    steps_a_peak: np.ndarray


def approach(
    sampler: PoincareSampler,
    members: Member,
    span: np.ndarray,
    match: Callable[[PoincareSamples, np.ndarray], np.ndarray],
) -> Approach:
    """Runs that begin with this `span`, until `match(samples, rows)` gives a member a label, or it
    has had enough peaks, or has no more."""
    count = len(span)
    labels = np.full(count, UNDECIDED)
    status, steps = np.full(count, Status.OK, np.int8), np.zeros(count, np.int64)
    found = Approach(
        labels, jax.tree.map(np.array, members), status, steps, *np.full((2, count), np.nan)
    )
    rows, peaks = np.arange(count), np.zeros(count)
    for number in range(_MOST_RUNS):
        some = take(found.members, rows)
        samples = sampler.sample(some, span[rows] * 2**number, MATCHED_PEAKS)
        steps[rows] += samples.end.steps.astype(np.int64)
        # One that fails stays where it was, and its pilot run will tell why.
        counts = samples.succeeded | samples.has_escaped
        if not counts.any():
            break
        rows, some, samples = take((rows, some, samples), counts)
        end = samples.end
        put(found.members, rows, some.continued_from(end))
        labels[rows], status[rows] = match(samples, rows), end.status
        peaks[rows] += end.events
        events = np.where(end.events > 0, end.events, np.nan)
        found.time_a_peak[rows] = (end.t - some.t) / events
        found.steps_a_peak[rows] = end.steps / events
        goes_on = (labels[rows] == UNDECIDED) & (peaks[rows] < _PEAKS)
        if not len(rows := rows[goes_on & ((end.events > 0) | (number < _QUIET_RUNS))]):
            break
    # One that has come to rest is told from a saddle by how it got there, so it goes back.
    is_quiet = (labels == UNDECIDED) & np.isnan(found.time_a_peak)
    put(found.members, np.flatnonzero(is_quiet), take(members, is_quiet))
    return found
