"""Follows members, but not every runaway to the end.

An escape that makes the model stiff costs a hundred times an ordinary run before it is certain.
So infinity is treated as attractors are: scouts confirm it, and the rest are matched to them.
"""

import jax
import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import put, take

from .attractor import TRAIL
from .groups import evenly, groups_of
from .poincare import Tracker, Trails

_FIRST_STEPS, _SCOUTS = 4000, 8
_FAR = 1e3  # Times the size of the start.


def follow_sparingly(
    tracker: Tracker,
    members: Member,
    settings: np.ndarray,
    span: np.ndarray,
    progress: Progress,
) -> Trails:
    brief = members._replace(max_steps=np.minimum(members.max_steps, _FIRST_STEPS))
    trails = jax.tree.map(np.array, tracker.follow(brief, span, TRAIL, progress))
    end = trails.end
    paused = (end.status == Status.STIFF_OR_OUT_OF_STEPS) & (end.steps < members.max_steps)
    going_on, rest = members.continued_from(end), members.t + span - end.t

    def finish(chosen: np.ndarray, progress: Progress) -> None:
        if len(rows := np.flatnonzero(chosen)):
            later = tracker.follow(take(going_on, rows), rest[rows], TRAIL, progress)
            later.end.steps[:] += end.steps[rows]
            put(trails, rows, later)

    is_scout, fleets = (
        np.zeros_like(paused),
        _fleets(trails.state, members.initial_size, settings, paused),
    )
    for rows in fleets:
        is_scout[rows[:_SCOUTS]] = is_scout[evenly(rows, _SCOUTS)] = True
    finish(is_scout, no_progress)
    for rows in fleets:
        if (end.status[rows[is_scout[rows]]] == Status.DIVERGED).all():
            end.status[rows], paused[rows] = Status.DIVERGED, False
    finish(paused & ~is_scout, progress)
    return trails


def _fleets(
    state: np.ndarray, size: np.ndarray, settings: np.ndarray, paused: np.ndarray
) -> list[np.ndarray]:
    """Far members of one setting that head the same way, the least far first."""
    distance = abs(state).max(axis=1)
    rows = np.flatnonzero(paused & (distance > _FAR * size))
    rows = rows[np.argsort(distance[rows], kind="stable")]
    heading = np.sign(state[rows]) * (abs(state[rows]) > 0.1 * distance[rows, None])
    kinds = np.unique(np.column_stack([settings[rows], heading]), axis=0, return_inverse=True)[1]
    return [rows[group] for group in groups_of(kinds.ravel()).values()]
