"""Samples members without following every escape to infinity to its end.

An escape that makes the model stiff costs a hundred times an ordinary run before it is certain.
So infinity is treated as attractors are: pilots confirm it, and the rest are matched to them.
"""

import jax
import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import put, take

from .attractor import MATCHED_PEAKS
from .groups import evenly, groups_of
from .poincare import PoincareSampler, PoincareSamples

_FIRST_STEPS = 4000  # More than most bounded runs need for a round.
_PILOTS = 8  # The least far of each group, and as many again spread over it.
_FAR = 1e3  # Times the spread of the starts.
_HEADING = 0.1  # Of the largest component. The sign of a smaller one does not show the direction.


def sample_with_escapes(
    sampler: PoincareSampler,
    members: Member,
    settings: np.ndarray,
    span: np.ndarray,
    progress: Progress,
) -> PoincareSamples:
    """`sampler.sample`, in which a group of far members has diverged if all its pilots do."""
    brief = members._replace(max_steps=np.minimum(members.max_steps, _FIRST_STEPS))
    samples = jax.tree.map(np.array, sampler.sample(brief, span, MATCHED_PEAKS, progress))
    end = samples.end
    paused = (end.status == Status.STIFF_OR_OUT_OF_STEPS) & (end.steps < members.max_steps)
    going_on, rest = members.continued_from(end), members.t + span - end.t

    def finish(chosen: np.ndarray, progress: Progress) -> None:
        if len(rows := np.flatnonzero(chosen)):
            later = sampler.sample(take(going_on, rows), rest[rows], MATCHED_PEAKS, progress)
            later.end.steps[:] += end.steps[rows]
            put(samples, rows, later)

    is_pilot = np.zeros_like(paused)
    groups = _escape_groups(sampler.remoteness(samples.state), settings, paused)
    for rows in groups:
        is_pilot[rows[:_PILOTS]] = is_pilot[evenly(rows, _PILOTS)] = True
    finish(is_pilot, no_progress)
    for rows in groups:
        if (end.status[rows[is_pilot[rows]]] == Status.DIVERGED).all():
            end.status[rows], paused[rows] = Status.DIVERGED, False
    finish(paused & ~is_pilot, progress)
    return samples


def _escape_groups(state: np.ndarray, settings: np.ndarray, paused: np.ndarray) -> list[np.ndarray]:
    """Far members of one setting that head the same way, the least far first. Each `state`
    is measured from the starts, in units of their spread."""
    distance = abs(state).max(axis=1)
    rows = np.flatnonzero(paused & (distance > _FAR))
    rows = rows[np.argsort(distance[rows], kind="stable")]
    heading = np.sign(state[rows]) * (abs(state[rows]) > _HEADING * distance[rows, None])
    kinds = np.unique(np.column_stack([settings[rows], heading]), axis=0, return_inverse=True)[1]
    return [rows[group] for group in groups_of(kinds.ravel()).values()]
