"""Reductions and products of large arrays, dense and sparse.

Terms are always added in their order, so a sum has the same bits whether or not its zeros are
skipped.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxchain._backends.ir.graph import BOOL

from .arrays import Array, at_addresses
from .graph import ArrayGraph, Reduction, squeezed
from .sparsity import is_sparse, support_of

_MOST_UNROLLED = 4  # Terms of each sum.
_MOST_LENGTHS = 4  # With more, each of which has a loop, sums are padded to a few lengths.
_MIN_SPARSE = 256  # Terms in all.


def reduced(kind: str, array: Array, axes: Sequence[int]) -> Array:
    """A reduction such as "sum" or "max", along one axis after another."""
    for axis in sorted(axes, reverse=True):
        array = _along(kind, array, axis)
    return array


def dot(left: Array, right: Array, dimensions: Any) -> Array:
    """`lax.dot_general`."""
    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    left_free = [a for a in range(len(left.shape)) if a not in (*left_summed, *left_batch)]
    right_free = [a for a in range(len(right.shape)) if a not in (*right_summed, *right_batch)]
    shape = (
        *(left.shape[axis] for axis in (*left_batch, *left_free)),
        *(right.shape[axis] for axis in right_free),
        *(left.shape[axis] for axis in left_summed),
    )

    def aligned(array: Array, order: list[int], before: int, count: int) -> Array:
        """With its axes in this order, and `count` more, on which it is broadcast."""
        new = tuple(range(before, before + count))
        if order == sorted(order) and array.size == math.prod(shape):
            return array.reshaped(shape)
        return array.moved(
            lambda x: np.broadcast_to(np.expand_dims(x.transpose(order), new), shape)
        )

    batch, rows, columns = len(left_batch), len(left_free), len(right_free)
    first = aligned(left, [*left_batch, *left_free, *left_summed], batch + rows, columns)
    second = aligned(right, [*right_batch, *right_free, *right_summed], batch, rows)
    terms = Array(shape, first.entry * second.entry)
    return reduced("sum", terms, range(batch + rows + columns, len(shape)))


def segment_sums(terms: Array, segments: np.ndarray, count: int) -> Array:
    """For each of `count` segments, the sum of its `terms`. Those of segment -1 are left out."""
    graph = terms.graph
    zero = graph.addresses_of(graph.constant(0, terms.entry.dtype))
    addresses, kept = np.append(terms.addresses, zero), np.flatnonzero(segments >= 0)
    kept = kept[np.argsort(segments.ravel()[kept], kind="stable")]

    def at(_: np.ndarray, places: np.ndarray) -> Array:
        return at_addresses(graph, addresses[places])

    lengths = np.bincount(segments.ravel()[kept], minlength=count)
    return _ragged_sums(graph, at, kept, lengths, terms.entry.dtype)


def _along(kind: str, array: Array, axis: int) -> Array:
    graph, entry = array.graph, array.entry
    kept = array.shape[:axis] + array.shape[axis + 1 :]
    if array.shape[axis] == 1 or (kind == "sum" and entry.is_constant(0)):
        return Array(kept, entry)
    if kind == _sum_of(entry.dtype) and array.size >= _MIN_SPARSE and is_sparse(entry):
        return _sparse_sums(array, axis).reshaped(kept)
    reduction = Reduction(kind, squeezed(array.shape), len(squeezed(array.shape[:axis])))
    total = graph.shaped("reduce", entry.dtype, [entry], reduction, squeezed(kept))
    return Array(kept, graph.whole(total))


def _sparse_sums(array: Array, axis: int) -> Array:
    """The sums along an axis, flattened, of only those terms that may not be zero."""
    support = np.broadcast_to(support_of(array.entry), squeezed(array.shape)).reshape(array.shape)
    lines = np.moveaxis(support, axis, -1)
    kept, lines = lines.shape[:-1] or (1,), lines.reshape(-1, array.shape[axis])
    a_zero = lines.argmin(axis=1)

    def at(rows: np.ndarray, places: np.ndarray) -> Array:
        index = *np.unravel_index(rows, kept), np.where(places < 0, a_zero[rows], places)
        return array.recomputed(lambda x: np.moveaxis(x, axis, -1).reshape(*kept, -1)[index])

    places, lengths = np.nonzero(lines)[1], lines.sum(axis=1)
    return _ragged_sums(array.graph, at, places, lengths, array.entry.dtype)


def _ragged_sums(
    graph: ArrayGraph,
    at: Callable[[np.ndarray, np.ndarray], Array],
    places: np.ndarray,
    lengths: np.ndarray,
    dtype: np.dtype,
) -> Array:
    """Sums of so many terms each, whose `places` are listed one sum after another.

    `at(sums, places)` gives those terms, and a zero for the place -1. Sums of one length share a
    loop, as in the sliced ELLPACK format.
    """
    firsts, padded, zero = np.cumsum(lengths) - lengths, _padded(lengths), graph.constant(0, dtype)
    addresses = np.empty(len(lengths), int)
    for length in np.unique(padded).tolist():
        rows, steps = np.flatnonzero(padded == length)[:, None], np.arange(length)
        own = np.where(steps < lengths[rows], places.take(firsts[rows] + steps, mode="clip"), -1)
        total = zero
        if length > _MOST_UNROLLED:
            terms = at(rows, own)
            own_shape = squeezed(terms.shape)
            reduction = Reduction(_sum_of(dtype), own_shape, len(own_shape) - 1)
            shape = squeezed((len(rows),))
            total = graph.whole(graph.shaped("reduce", dtype, [terms.entry], reduction, shape))
        else:
            for column in own.T:
                term = at(rows[:, 0], column).entry
                total = total | term if dtype == BOOL else graph.node("add", dtype, (total, term))
        addresses[rows[:, 0]] = Array((len(rows),), total).addresses
    return at_addresses(graph, addresses)


def _sum_of(dtype: np.dtype) -> str:
    """The reduction that zeros leave unchanged."""
    return "or" if dtype == BOOL else "sum"


def _padded(lengths: np.ndarray) -> np.ndarray:
    """The lengths, rounded up to a few. At most a third of the terms are then padding."""
    if len(np.unique(lengths)) <= _MOST_LENGTHS:
        return lengths
    allowed = [0, int(lengths.max())]
    for length in np.unique(lengths)[::-1].tolist():
        if 0 < 3 * length < 2 * allowed[-1]:
            allowed.append(length)
    allowed.sort()
    return np.array(allowed)[np.searchsorted(allowed, lengths)]
