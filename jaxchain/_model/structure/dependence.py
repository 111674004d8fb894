"""Which components each rate depends on, and the roles that follow from that."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .expansion import expansion_of


class Dependence(NamedTuple):
    """Masks of components.

    A counter is a running total or a clock that has no effect on the motion: no rate reads it,
    its own included, but those of other counters. A model that would be all counters has none.
    """

    reads: np.ndarray  # (i, j): the rate of i depends on j.
    constants: np.ndarray  # The rate is zero, or its terms cancel.
    clocks: np.ndarray  # The rate depends on the parameters alone, and is not always zero.
    counters: np.ndarray


@cached
def dependence_of(field: Field) -> Dependence:
    expansion = expansion_of(field)
    graph = expansion.graph
    constants = np.array([not expansion.of[rate] for rate in graph.rhs])
    reads = np.array([graph.components_read(rate) for rate in graph.rhs]) & ~constants[:, None]
    clocks = np.array([rate.invariant for rate in graph.rhs]) & ~constants
    counters = np.zeros(len(reads), bool)
    while (unread := ~reads[~counters].any(axis=0) & ~counters & ~constants).any():
        counters |= unread
    return Dependence(reads, constants, clocks, counters & ~(counters | constants).all())


def closure(links: np.ndarray) -> np.ndarray:
    """Whether a chain of `links` (i, j) leads from i to j, or they are the same."""
    reaches = links | np.eye(len(links), dtype=bool)
    # Warshall's algorithm, with eight entries in a byte.
    rows = np.packbits(reaches, axis=1, bitorder="little")
    for through, row in enumerate(rows):
        rows[rows[:, through // 8] >> through % 8 & 1 > 0] |= row
    return np.unpackbits(rows, axis=1, count=len(links), bitorder="little").view(bool)
