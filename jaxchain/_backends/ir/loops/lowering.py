"""Lowers the outputs of a block to parts: basic blocks of scalars, and loop nests."""

from collections import ChainMap
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxchain._backends.ir.graph import Node, dependencies
from jaxchain._backends.ir.instructions import BasicBlock, Loops, Recurrence, Substitutions
from jaxchain._backends.ir.routines import Routine

from .fusion import Group, Place, groups_of, is_element
from .graph import ArrayGraph, Shape
from .memory import allocate
from .nests import Slots, Stores, nests_of, scalar_block
from .routines import ArrayRoutine


class Store(NamedTuple):
    """A node's entries, broadcast to `shape`, go to the slots from `first` on."""

    first: int
    shape: Shape
    node: Node


class Lowering:
    """Collects the `parts` of a program's blocks. A block runs some of them in turn.

    `hoisted` holds the first slot of each loop invariant.
    """

    def __init__(self, graph: ArrayGraph, step: Sequence[Node]) -> None:
        self._graph, self.parts = graph, dict[Routine, BasicBlock | Loops]()
        self._is_next_backwards = False
        self.hoisted = {node: graph.reserve(graph.size_of(node)) for node in self._invariants(step)}
        self._routines: dict[ArrayRoutine, tuple[list[Routine], list[np.ndarray]]] = {}

    def first_block(self, stores: Sequence[Store]) -> list[Routine]:
        """The block that also computes the loop invariants."""
        shape_of = self._graph.shape_of
        invariants = [Store(first, shape_of(node), node) for node, first in self.hoisted.items()]
        return self._lowered("start", [*invariants, *stores], (), {})[0]

    def block(self, name: str, stores: Sequence[Store]) -> list[Routine]:
        """The parts that perform `stores`, as one parallel assignment."""
        return self._lowered(name, stores, (), self.hoisted)[0]

    def _invariants(self, step: Sequence[Node]) -> list[Node]:
        """What a step and its routines compute from the member's inputs alone."""
        graph = self._graph

        def is_hoisted(node: Node) -> bool:
            return node.invariant and not graph.is_recomputed(node)

        nodes = dependencies(step, is_hoisted)
        for routine in dict.fromkeys(x.detail for x in nodes if isinstance(x.detail, ArrayRoutine)):
            nodes += dependencies([array.entry for array in routine.results], is_hoisted)
        read = {arg for node in nodes if is_element(node) for arg in node.args}
        return [
            node
            for node in dict.fromkeys(nodes)
            if is_hoisted(node) and (node.args or (node.op == "constant" and node in read))
        ]

    def _lowered(
        self, name: str, stores: Sequence[Store], kept: Sequence[Node], known: Mapping[Node, int]
    ) -> tuple[list[Routine], list[np.ndarray]]:
        """The parts, and the slots in which they leave the elements that are `kept`."""
        graph = self._graph

        def is_known(node: Node) -> bool:
            return node.op in ("input", "stored") or node in known

        def computed(store: Store) -> Store:
            node = store.node
            is_loaded = is_known(node) or graph.is_recomputed(node)
            is_whole = not is_loaded and graph.shape_of(node) == store.shape
            return store if is_whole else store._replace(node=graph.copy(node, store.shape))

        stores, sources = [*map(computed, stores)], [arg for node in kept for arg in node.args]
        groups = groups_of(graph, [*(store.node for store in stores), *sources], is_known)
        homes, delayed = _in_place(graph, groups, stores)
        written = _written(groups, {*homes, *sources, *(store.node for store in delayed)}, is_known)
        last_read = {node: n for n, group in enumerate(groups) for node in group.sources}
        last_read |= dict.fromkeys([*sources, *(store.node for store in delayed)], len(groups))
        lifetimes = {
            node: (number, last_read[node])
            for number, nodes in enumerate(written)
            for node in nodes
            if node not in homes
        }
        slots = _Slots(graph, ChainMap(homes, allocate(graph, lifetimes), dict(known)))

        parts = []
        for group, nodes in zip(groups, written, strict=True):
            if group.place.call:
                parts += self._call(name, group, nodes, slots)
            else:
                parts += self._parts(name, group, slots, [(n, slots(n)) for n in nodes])
        copies = [(store.node, slots(store.node), store.first) for store in delayed]
        return parts + self._copies(name, copies), [*map(slots, kept)]

    def _call(self, name: str, group: Group, results: list[Node], slots: "_Slots") -> list[Routine]:
        [call] = [node for node in group.nodes if node.op == "call"]
        if isinstance(call.detail, Substitutions):
            return self._recurrence(name, call, results[0], slots)
        routine: ArrayRoutine = call.detail
        if routine not in self._routines:
            kept = [array.entry for array in routine.results]
            self._routines[routine] = self._lowered("routine", (), kept, self.hoisted)
        body, left = self._routines[routine]
        passed = zip(call.args, routine.arguments, strict=True)
        arguments = [(node, slots(node), formal.detail) for node, formal in passed]
        found = [(node, left[node.detail], int(slots(node).flat[0])) for node in results]
        return [*self._copies(name, arguments), *body, *self._copies(name, found)]

    def _recurrence(self, name: str, call: Node, result: Node, slots: "_Slots") -> list[Routine]:
        """Its rows are copied to the result, and changed there."""
        (rows, *factors), first = call.args, int(slots(result).flat[0])
        vectors, size = (1, *self._graph.shape_of(rows))[-2:]
        at = int(slots(factors[0]).flat[0]) if factors else first
        assert not factors or (np.diff(slots(factors[0])) == 1).all()
        part = self._named(name, Recurrence(call.detail, rows.dtype, first, vectors, size, at))
        return [*self._copies(name, [(rows, slots(rows), first)]), part]

    def _copies(self, name: str, copies: list[tuple[Node, np.ndarray, int]]) -> list[Routine]:
        """Each is a node for its type, the slots that it is in, and the first that it goes to."""
        parts = []
        for size in dict.fromkeys(source.size for _, source, _ in copies):
            shape, own = (size,) * (size > 1), [each for each in copies if each[1].size == size]
            sources = {node: source.reshape(shape) for node, source, _ in own}
            stores = [(node, first + np.arange(size).reshape(shape)) for node, _, first in own]
            group = Group(Place(0, 0, shape, 0), [], [*sources])
            parts += self._parts(name, group, sources.__getitem__, stores)
        return parts

    def _parts(self, name: str, group: Group, slots: Slots, stores: Stores) -> list[Routine]:
        if not group.place.shape:
            return [self._named(name, scalar_block(group, slots, stores))]
        # Each loop starts at the end that the last one has left in the cache.
        nests = nests_of(group, slots, stores, self._is_next_backwards)
        self._is_next_backwards = bool(nests[0].totals) or not self._is_next_backwards
        return [self._named(name, nest) for nest in nests]

    def _named(self, name: str, body: BasicBlock | Loops) -> Routine:
        self.parts[part := Routine(f"{name}_part{len(self.parts)}", [], [])] = body
        return part


class _Slots:
    """The slots of each node's entries, given the first of those that are not inputs."""

    def __init__(self, graph: ArrayGraph, firsts: MutableMapping[Node, int]) -> None:
        self._graph, self._firsts = graph, firsts

    def __call__(self, node: Node) -> np.ndarray:
        graph = self._graph
        if not is_element(node):
            return self._first(node) + np.arange(graph.size_of(node)).reshape(graph.shape_of(node))
        starts = np.array([graph.addresses[source] for source in node.args])
        shifts = np.array([*map(self._first, node.args)]) - starts
        addresses = node.detail.distinct
        slots = addresses + shifts[np.searchsorted(starts, addresses, "right") - 1]
        return np.broadcast_to(slots, graph.shape_of(node))

    def _first(self, node: Node) -> int:
        return node.detail if node.op in ("input", "stored") else self._firsts[node]


def _in_place(
    graph: ArrayGraph, groups: list[Group], stores: list[Store]
) -> tuple[dict[Node, int], list[Store]]:
    """The nodes that go straight to their slots, and the stores that must wait for the end, since
    what they overwrite is still to be read."""
    readers: dict[int, tuple[int, bool]] = {}  # The last, and whether it may write as it reads.
    for number, group in enumerate(groups):
        # A nest with several sums may visit an entry twice.
        is_once = len(group.place.shape) < 2 or all(node.op != "reduce" for node in group.nodes)
        for load in group.loads:
            for source in load.args if is_element(load) else [load]:
                if source.op in ("input", "stored"):
                    is_aligned = not group.place.shape or load is graph.whole(source)
                    is_aligned &= graph.shape_of(source) == group.place.shape
                    last, was_safe = readers.get(source.detail, (-1, True))
                    is_safe = is_once and is_aligned and (was_safe or last < number)
                    readers[source.detail] = number, is_safe
    numbers = {node: n for n, group in reversed([*enumerate(groups)]) for node in group.nodes}
    homes, delayed = dict[Node, int](), list[Store]()
    for store in stores:
        (last, is_safe), own = readers.get(store.first, (-1, True)), numbers[store.node]
        if store.node not in homes and (last < own or (last == own and is_safe)):
            homes[store.node] = store.first
        else:
            delayed.append(store)
    return homes, delayed


def _written(
    groups: list[Group], outputs: set[Node], is_known: Callable[[Node], bool]
) -> list[list[Node]]:
    """The nodes that each group stores: the outputs, and whatever a later group reads."""
    wanted = outputs.union(*(group.sources for group in groups))
    written = []
    for group in groups:
        # A scalar constant is stored by a group of scalars, and not by a loop that uses it.
        own = [node for node in group.nodes if not (group.place.shape and node.op == "constant")]
        written.append([node for node in own if node in wanted and not is_known(node)])
        wanted.difference_update(written[-1])
    return written
