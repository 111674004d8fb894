"""The directions in which tangent vectors are measured.

A change in a conserved total, a counter or a clock neither grows nor decays. Each has an exponent
of exactly zero, which says nothing of the attractor. So tangent vectors hold only the independent
components: those that remain once counters and clocks are dropped, and each total has been solved
for one of its components.
"""

import numpy as np

from jaxchain._integrate.member import Member
from jaxchain._integrate.tangents import initial_augmented_states
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.field import Field

_CANCELLED = 1e-9  # Of two terms: a smaller difference between them is rounding.


def tangent_bases(totals: np.ndarray, ignored: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Matrices (member, component, component) that complete a change in the independent components
    to one that keeps the totals. The diagonal is 1 for those components, and 0 for the others.

    `totals` is (member, total, component), and may have rows of zeros.
    """
    totals, members = np.array(totals, float), np.arange(len(states))
    bases = np.tile(np.diag(1.0 * ~ignored), (len(states), 1, 1))
    # A total that holds a counter or a clock fixes only that. Any other is solved for its largest
    # term, which is never a rare or absent species.
    weights, pivots = abs(states) + np.finfo(float).tiny ** 0.5, []
    for row in totals.swapaxes(0, 1):
        in_ignored = (row != 0) & ignored
        largest = np.argmax(abs(row) * weights, axis=1)
        pivots.append(np.where(in_ignored.any(axis=1), in_ignored.argmax(axis=1), largest))
        leading = row[members, pivots[-1], None]
        unit = row / np.where(leading != 0, leading, 1)
        term = totals[members, :, pivots[-1], None] * unit[:, None]
        totals[:] = np.where(abs(totals - term) <= _CANCELLED * abs(term), 0, totals - term)
        row[:] = unit
    for row, pivot in zip(totals.swapaxes(0, 1), pivots, strict=True):
        bases[members, pivot] -= row * ~ignored[pivot, None]
    return bases


def independent(members: Member) -> np.ndarray:
    """The mask (member, component) of the components that tangent vectors hold."""
    if members.tangent_basis is None:
        return np.ones(members.augmented[:, 0].shape, bool)
    return np.diagonal(members.tangent_basis, axis1=1, axis2=2) != 0


def measured_vectors(members: Member) -> np.ndarray:
    """The mask (member, vector) of the tangent vectors that lie in the independent components.

    Any others come first, and stand still on the axes of the other components.
    """
    count = members.augmented.shape[1] - 1
    return np.arange(count) >= count - independent(members).sum(axis=1, keepdims=True)


def linearised(field: Field, members: Member, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The right-hand sides and the Jacobians of the independent components, among zeros."""
    rhs, jacobians = linearise(field, states, members.params, LARGE_TILE)
    if members.tangent_basis is None:
        return rhs, jacobians
    live = independent(members)
    with np.errstate(invalid="ignore"):
        products = np.where(live[:, :, None], jacobians, 0) @ members.tangent_basis
    return np.where(live, rhs, 0), products


def with_fresh_vectors(members: Member) -> Member:
    """The members with new tangent vectors, in general position."""
    states, count = members.augmented[:, 0], members.augmented.shape[1] - 1
    if members.tangent_basis is None:
        return members._replace(augmented=initial_augmented_states(states, count))
    augmented, masks = np.zeros_like(members.augmented), independent(members)
    augmented[:, 0] = states
    for mask in np.unique(masks, axis=0):
        rows, size = np.flatnonzero((masks == mask).all(axis=1)), min(count, mask.sum())
        frames = np.zeros((len(rows), count, len(mask)))
        frames[:, : count - size] = np.eye(len(mask))[~mask][: count - size]
        if size:
            frames[:, count - size :, mask] = _initial_frames(states[rows][:, mask], size)
        augmented[rows, 1:] = frames
    if count == len(mask):
        augmented[:, -1] = 0  # The place of the volume's logarithm.
    return members._replace(augmented=augmented)


def _initial_frames(states: np.ndarray, count: int) -> np.ndarray:
    """The vectors of `initial_augmented_states`, with the last of a full set written out."""
    frames = initial_augmented_states(states, count)[:, 1:]
    if count == states.shape[1]:
        remainder = np.eye(count) - np.einsum("mki,mkj->mij", frames, frames)
        last = remainder[np.arange(len(states)), np.einsum("mii->mi", remainder).argmax(axis=1)]
        frames[:, -1] = last / np.linalg.norm(last, axis=1, keepdims=True)
    return frames
