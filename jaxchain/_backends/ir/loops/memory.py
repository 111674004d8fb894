"""Slots for the values that pass from one group of a block to a later one."""

import bisect
from collections import defaultdict
from collections.abc import Mapping

from jaxchain._backends.ir.graph import Node

from .graph import ArrayGraph


def allocate(graph: ArrayGraph, lifetimes: Mapping[Node, tuple[int, int]]) -> dict[Node, int]:
    """The first slot of each node, from the numbers of the groups that write it and last read it.

    Slots are used again as soon as they are free, so that a step stays in the cache.
    """
    born, dead = defaultdict[int, list[Node]](list), defaultdict[int, list[Node]](list)
    for node, (first, last) in lifetimes.items():
        born[first].append(node)
        dead[last].append(node)
    scalars, arrays = _Scalars(), _Arrays()
    offsets: dict[Node, int] = {}

    def pool_of(node: Node) -> _Scalars | _Arrays:
        return arrays if graph.size_of(node) > 1 else scalars

    for number in sorted({*born, *dead}):
        for node in born[number]:
            offsets[node] = pool_of(node).take(graph.size_of(node))
        for node in dead[number]:
            pool_of(node).release(offsets[node])
    firsts = {pool: graph.reserve(pool.size) for pool in (scalars, arrays)}
    return {node: firsts[pool_of(node)] + offset for node, offset in offsets.items()}


class _Scalars:
    def __init__(self) -> None:
        self.size, self._free = 0, list[int]()

    def take(self, size: int) -> int:
        if not self._free:
            self._free.append(self.size)
            self.size += size
        return self._free.pop()

    def release(self, offset: int) -> None:
        self._free.append(offset)


class _Arrays:
    """Allocation by first fit."""

    def __init__(self) -> None:
        self.size, self._used = 0, list[tuple[int, int]]()

    def take(self, size: int) -> int:
        # Odd, or the same entries of several arrays could share one set of the cache.
        size, first = size | 1, 0
        for start, end in self._used:
            if start - first >= size:
                break
            first = end
        bisect.insort(self._used, (first, first + size))
        self.size = max(self.size, first + size)
        return first

    def release(self, offset: int) -> None:
        del self._used[bisect.bisect_left(self._used, (offset, 0))]
