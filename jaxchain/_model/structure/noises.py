"""Which of a model's noises may act at once, and which read the state."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .forcing import name_of
from .graph import graph_of

_MOST_GROUPS = 32  # More would take too long to compile, so they act in one Euler step.


class NoiseGroup(NamedTuple):
    """Noises none of which moves or reads a component that another moves."""

    noises: tuple[int, ...]
    is_additive: bool  # Whether their amplitudes stay as they are while they act.


class Noises(NamedTuple):
    """The noises that move anything, by their columns in the matrix of amplitudes."""

    columns: np.ndarray
    moves: np.ndarray  # The mask (component, noise).
    reads_state: bool
    has_roots: bool  # Of the state, as demographic noise has.
    groups: tuple[NoiseGroup, ...] | None  # By their places in `columns`. None if too many.


@cached
def noises_of(field: Field) -> Noises:
    """Those of a field that has noise."""
    assert field.noise
    graph, count = graph_of(field.noise), field.layout.dimension
    nodes = np.array(graph.rhs, object).reshape(count, -1)
    moves = np.array([not node.is_constant(0) for node in graph.rhs]).reshape(nodes.shape)
    if field.noise.shape == (count,):
        moves, entries = np.diag(moves[:, 0]), nodes
    else:
        entries = nodes.T
    columns = np.flatnonzero(moves.any(axis=0))
    written = [sum(1 << int(i) for i in np.flatnonzero(moves[:, j])) for j in columns]
    read = [_union(graph.arguments[node] for node in entries[j]) % (1 << count) for j in columns]

    groups: list[list[int]] = []
    touched: list[tuple[int, int]] = []  # What each group moves, and what it reads.
    for noise, (writes, reads) in enumerate(zip(written, read, strict=True)):
        fits = (not (w & (writes | reads) or r & writes) for w, r in touched)
        place = next((k for k, holds in enumerate(fits) if holds), len(groups))
        if place == len(groups):
            groups.append([])
            touched.append((0, 0))
        groups[place].append(noise)
        touched[place] = touched[place][0] | writes, touched[place][1] | reads
    found = tuple(
        NoiseGroup(tuple(g), not w & r) for g, (w, r) in zip(groups, touched, strict=True)
    )
    has_roots = any(name_of(n) in ("sqrt", "pow") and graph.reads_state(n) for n in graph.nodes)
    kept = found if len(found) <= _MOST_GROUPS else None
    return Noises(columns, moves[:, columns], any(read), has_roots, kept)


def _union(masks: Iterable[int]) -> int:
    return functools.reduce(operator.or_, masks, 0)
