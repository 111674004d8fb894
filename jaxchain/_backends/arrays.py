"""One run's inputs and outputs as the flat float64 arrays that compiled kernels take."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxchain._util.pytrees import PyTree

_PACKED_AT_ONCE = (
    512  # Members. Each field is a pass over their rows, which must stay in the cache.
)


class Outputs(NamedTuple):
    """The shapes and types of one member's row and summary."""

    row: PyTree
    summary: PyTree


class Arrays:
    """`inputs` (member, value), `schedule`, `rows` (member, interval, value) and `summaries`
    (member, value). A pytree is flattened leaf by leaf."""

    def __init__(self, members: PyTree, schedule: np.ndarray, outputs: Outputs) -> None:
        leaves = jax.tree.leaves(members)
        self.count = count = len(leaves[0])
        assert count > 0 and len(schedule) > 0
        self.inputs = np.empty((count, sum(math.prod(leaf.shape[1:]) for leaf in leaves)))
        columns = [leaf.reshape(count, -1) for leaf in leaves]
        for first in range(0, count, _PACKED_AT_ONCE):
            rows = slice(first, first + _PACKED_AT_ONCE)
            np.concatenate([column[rows] for column in columns], axis=1, out=self.inputs[rows])
        self.schedule = np.ascontiguousarray(schedule, dtype=np.float64)
        self.rows = np.zeros((count, len(schedule), _flat_size(outputs.row)))  # Some may stay 0.
        self.summaries = np.empty((count, _flat_size(outputs.summary)))
        self._outputs = outputs

    def results(self) -> tuple[PyTree, PyTree]:
        """What a `Runner` returns."""
        return _unpack(self.rows, self._outputs.row), _unpack(self.summaries, self._outputs.summary)


def count_differences(
    expected: Arrays, members: np.ndarray, rows: np.ndarray, summaries: np.ndarray
) -> int:
    """How many of these members have outputs that differ by any bit. All NaN are alike."""
    differs = np.zeros(len(members), bool)
    for ours, theirs in (expected.rows[members], rows), (expected.summaries[members], summaries):
        is_same = ours.view(np.int64) == theirs.view(np.int64)
        differs |= ~(is_same | (np.isnan(ours) & np.isnan(theirs))).reshape(len(ours), -1).all(1)
    return int(differs.sum())


def _flat_size(spec: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(spec))


def _unpack(flat: np.ndarray, spec: PyTree) -> PyTree:
    """The pytree of `spec` from the last axis of `flat`, whose other axes lead in each leaf."""
    leaves, structure = jax.tree.flatten(spec)
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves], dtype=int), axis=-1)
    arrays = [
        part.reshape(*flat.shape[:-1], *leaf.shape).astype(leaf.dtype, copy=False)
        for part, leaf in zip(parts, leaves, strict=False)
    ]
    return jax.tree.unflatten(structure, arrays)
