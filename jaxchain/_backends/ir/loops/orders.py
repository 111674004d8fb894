"""The order in which a nest visits an array's entries, and the accesses that follow from it."""

import math
from typing import NamedTuple

import numpy as np

from jaxchain._backends.ir.instructions import Access, Offsets
from jaxchain._backends.ir.tables import Table

from .graph import Shape, distinct_part

_NEIGHBOURS = 4  # Entries of a stencil that are taken at once.
_MIN_INTERIOR = 16


class Operand(NamedTuple):
    """The place of each entry of an array, in a table or else in the workspace."""

    offsets: np.ndarray
    table: Table | None = None


class Order(NamedTuple):
    """The inner loop is along `axis`, or with None along all the axes, and the outer one is over
    the rest.

    The body has a copy for each row of `picks`, which lists the places that it visits on the axis
    `picked`. Copies share the loads that they have in common.
    """

    shape: Shape
    axis: int | None
    picked: int
    picks: np.ndarray

    @property
    def copies(self) -> int:
        return len(self.picks)

    @property
    def length(self) -> int:
        return self._lengths[-1]

    @property
    def rows(self) -> int:
        return math.prod(self._lengths[:-1])

    @property
    def _lengths(self) -> list[int]:
        """Those of one copy's visits, with the inner axis last."""
        lengths = [math.prod(self.shape)] if self.axis is None else list(self.shape)
        lengths[self.picked] = self.picks.shape[1]
        lengths.append(lengths.pop(self.axis or 0))
        return lengths

    def access(self, operand: Operand, copy: int) -> Access:
        offsets = _distinct(operand, self.shape)
        offsets = offsets.ravel() if self.axis is None else offsets
        if offsets.shape[self.picked] > 1:
            offsets = offsets.take(self.picks[copy], self.picked)
        offsets = np.moveaxis(offsets, self.axis or 0, -1)
        first = int(offsets.flat[0])
        outer, inner = offsets[..., :1] - first, offsets[(0,) * (offsets.ndim - 1)] - first
        if (offsets == first + outer + inner).all():
            outer = np.broadcast_to(outer[..., 0], self._lengths[:-1]).ravel()
            return Access(operand.table, first, _offsets(outer), _offsets(inner))
        every = np.broadcast_to(offsets - first, self._lengths).astype(np.int32)
        return Access(operand.table, first, Offsets(0), Offsets(0, Table.of(every), True))


def with_parallel_sums(shape: Shape, axis: int, most: int) -> Order:
    """Unroll and jam: each turn of the outer loop takes several rows of its longest axis. The last
    turn may repeat some of the one before."""
    picked = int(np.argmax([length * (own != axis) for own, length in enumerate(shape)]))
    turns = math.ceil(shape[picked] / (1 if picked == axis else max(most, 1)))
    copies = math.ceil(shape[picked] / turns)
    firsts = np.minimum(np.arange(turns) * copies, shape[picked] - copies)
    return Order(shape, axis, picked, firsts + np.arange(copies)[:, None])


def elementwise_orders(
    shape: Shape, operands: list[Operand], most: int, backwards: bool
) -> list[Order]:
    """Orders that visit each entry once between them, with at `most` so many copies.

    A stencil on a line or a ring has one for its interior, where it needs no table and neighbours
    share their loads, and one for its ends.
    """
    distinct, way = [_distinct(operand, shape) for operand in operands], -1 if backwards else 1
    axis, copies = int(np.argmax(shape)), min(most, _NEIGHBOURS)
    lines = [np.moveaxis(own, axis, -1)[(0,) * (len(shape) - 1)] for own in distinct]
    every, interior = np.arange(shape[axis]), _interior([x for x in lines if len(x) > 1], copies)
    if len(interior):
        parts = interior.reshape(-1, copies).T, np.setdiff1d(every, interior)[None]
        return [Order(shape, axis, axis, picks[:, ::way]) for picks in parts if picks.size]
    if all(x.size == 1 or (x.shape == shape and not _offsets(x.ravel()).table) for x in distinct):
        return [Order(shape, None, 0, np.arange(math.prod(shape))[None, ::way])]
    return [Order(shape, axis, axis, every[None, ::way])]


def _interior(lines: list[np.ndarray], copies: int) -> np.ndarray:
    """The longest run of places along which all the lines are consecutive, cut to a multiple of
    `copies`. It is empty unless that is most of them, and two lines are neighbours there."""
    steps = np.diff(lines or [np.zeros(1)], axis=1)
    breaks = np.flatnonzero((steps != 1).any(axis=0)) + 1
    run = max(np.split(np.arange(steps.shape[1] + 1), breaks), key=len)
    if copies < 2 or len(run) < max(_MIN_INTERIOR, steps.shape[1] / 2):
        return run[:0]
    gaps = np.diff(np.unique([line[run[0]] for line in lines]))
    return run[: len(run) // copies * copies * bool((gaps < copies).any())]


def _distinct(operand: Operand, shape: Shape) -> np.ndarray:
    return distinct_part(np.broadcast_to(operand.offsets, shape))


def _offsets(places: np.ndarray) -> Offsets:
    steps = np.diff(places)
    if not len(steps) or (steps == steps[0]).all():
        return Offsets(int(steps[0]) if len(steps) else 0)
    return Offsets(0, Table.of(places.astype(np.int32)))
