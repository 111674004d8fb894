"""The translator's value for a large array, and the ways to rearrange one."""

import functools
import math

import numpy as np

from jaxchain._backends.ir.arrays import MAX_SHORT, map_nodes
from jaxchain._backends.ir.graph import Node, Untranslatable
from jaxchain._backends.ir.tables import LongArray, Value, entry_at, nodes_of

from .graph import ArrayGraph, Move, Shape, squeezed
from .sparsity import is_sparse

MIN_ENTRIES = 8
"""Of an array that is looped over. A smaller one is held as nodes."""


class Array(LongArray):
    """An array whose `entry` is one node: a scalar if it is the same throughout."""

    def __init__(self, shape: Shape, entry: Node) -> None:
        super().__init__(tuple(shape), self._at, self._nodes)
        assert isinstance(entry.graph, ArrayGraph)
        self.entry, self.graph = entry, entry.graph

    @functools.cached_property
    def addresses(self) -> np.ndarray:
        return self._spread(self.graph.addresses_of(self.entry))

    def moved(self, move: Move) -> "Array":
        """Its entries, rearranged.

        They are stored and loaded again, unless most are zero or they are better recomputed.
        """
        graph, entry = self.graph, self.entry
        shape = move(np.broadcast_to(False, self.shape)).shape
        if not graph.shape_of(entry):
            return Array(shape, entry)
        if graph.is_recomputed(entry) or (graph.is_large(entry) and is_sparse(entry)):
            return self.recomputed(move)
        return at_addresses(graph, move(self.addresses))

    def recomputed(self, move: Move) -> "Array":
        """The same from its operands, so that only the entries that are kept are computed."""
        entry = self.graph.rearranged(self.entry, lambda part: move(self._spread(part)))
        return Array(move(np.broadcast_to(False, self.shape)).shape, entry)

    def reshaped(self, shape: Shape) -> "Array":
        if squeezed(shape) == squeezed(self.shape):
            return Array(shape, self.entry)
        return self.moved(lambda entries: entries.reshape(shape))

    def broadcast(self, shape: Shape) -> "Array":
        if math.prod(shape) == self.size:
            return Array(shape, self.entry)
        return self.moved(lambda entries: np.broadcast_to(entries, shape))

    def _spread(self, part: np.ndarray) -> np.ndarray:
        """An array in the shape of a node, in this one's."""
        return part.reshape(self.shape) if part.ndim else np.broadcast_to(part, self.shape)

    def _nodes(self) -> np.ndarray:
        if not self.graph.shape_of(self.entry):
            return np.full(self.shape, self.entry)
        return map_nodes(lambda address: self.graph.at(np.asarray(address)), self.addresses)

    def _at(self, position: Node) -> Node:
        if position.op == "constant":
            return self.graph.at(np.asarray(self.addresses.flat[position.detail]))
        if max(self.shape) > MAX_SHORT:
            raise Untranslatable("an index that is not a constant, into a long array that varies")
        return entry_at(self.nodes(), position)


def at_addresses(graph: ArrayGraph, addresses: np.ndarray) -> Array:
    return Array(addresses.shape, graph.at(addresses))


def array_of_nodes(graph: ArrayGraph, nodes: np.ndarray) -> Array:
    if len({*nodes.flat}) == 1:
        return Array(nodes.shape, nodes.flat[0])
    if all(node.op == "constant" for node in nodes.flat):
        values = np.array([node.detail for node in nodes.flat]).reshape(nodes.shape)
        return Array(nodes.shape, graph.constants(values))
    addresses = [graph.addresses_of(node).item() for node in nodes.flat]
    return at_addresses(graph, np.reshape(addresses, nodes.shape))


def as_value(array: Value) -> Value:
    """The array itself, or its nodes if it is small."""
    return array if array.size >= MIN_ENTRIES else nodes_of(array)
