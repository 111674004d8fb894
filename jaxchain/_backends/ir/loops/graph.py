"""The scalar graph, with nodes that stand for every entry of an array.

Such a node has a shape, without axes of length 1. An operation on it acts on each entry, and its
other operands are scalars or have the same shape. There are these further operations:

    stored      an array in the workspace, from the slot that is its `detail`
    constants   an array of numbers
    element     for each entry, the value at an address; its arguments are the nodes there
    copy        its argument, broadcast to the shape that is its `detail`
    reduce      a `Reduction` of its argument along one axis
    call        runs its `detail`, a routine or a recurrence, on elements
    result      the array that a call leaves, by its number

Every node that an element reads has a range of addresses, which become slots later. So moving data
costs no operation: it only rearranges an array of addresses.
"""

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxchain._backends.ir.graph import BOOL, Graph, Node, Untranslatable, dependencies

Shape = tuple[int, ...]
Move = Callable[[np.ndarray], np.ndarray]
"""A rearrangement of an array's entries."""

MAX_SLOTS = 2**21
"""In a member's workspace, which then takes 16 MB."""

_LARGE = 1024  # Entries. So many, for each member, would not stay in the first-level cache.
_MOST_RECOMPUTED = 4  # Operations.
_FLAG = np.dtype(np.float32)  # A constant boolean is held as this, and compared with zero.


class Entries:
    """An array as a node's `detail`, which is compared by its contents."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.distinct = array, distinct_part(array)
        self._key = array.shape, self.distinct.shape, self.distinct.tobytes()
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entries) and self._key == other._key


class Reduction(NamedTuple):
    """A `kind` such as "sum", of terms of this `shape`, in their order along `axis`."""

    kind: str
    shape: Shape
    axis: int


def distinct_part(array: np.ndarray) -> np.ndarray:
    """The array with one entry along each axis on which it is broadcast."""
    return array[(*(slice(None if stride else 1) for stride in array.strides), ...)]


def squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


class ArrayGraph(Graph):
    """A graph that knows the shape of each node, and the addresses of those that are read."""

    def __init__(self) -> None:
        super().__init__()
        self._shapes: dict[Node, Shape] = {}
        self.addresses: dict[Node, int] = {}  # The first of each node's.
        self._addressed: list[Node] = []
        self._ends = [0]
        self._costs: dict[Node, float] = {}

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...], detail: Any = None) -> Node:
        node = super().node(op, dtype, args, detail)
        if node not in self._shapes:
            self._shapes[node] = max(map(self.shape_of, args), default=())
        return node

    def shaped(self, op: str, dtype: np.dtype, args: Any, detail: Any, shape: Shape) -> Node:
        """A node whose shape is not that of its arguments."""
        node = self.node(op, dtype, tuple(args), detail)
        self._shapes[node] = shape
        return node

    def shape_of(self, node: Node) -> Shape:
        return self._shapes.get(node, ())

    def size_of(self, node: Node) -> int:
        return math.prod(self.shape_of(node))

    def reserve(self, count: int = 1) -> int:
        check_size(self.slots + count)
        return super().reserve(count)

    def stored(self, dtype: np.dtype, shape: Shape, *, invariant: bool) -> Node:
        """An array that is loaded from new slots."""
        node = self.shaped("stored", dtype, (), self.reserve(math.prod(shape)), shape)
        node.invariant = invariant
        return node

    def constants(self, values: np.ndarray) -> Node:
        """The node of these numbers, which is a scalar if they are all the same."""
        distinct = distinct_part(values)
        if distinct.tobytes() == distinct.flat[0].tobytes() * distinct.size:
            return self.constant(distinct.flat[0], values.dtype)
        if values.dtype == BOOL:
            return self.constants(np.broadcast_to(distinct.astype(_FLAG), values.shape)).ne(0)
        values = values.squeeze()
        return self.shaped("constants", values.dtype, (), Entries(values), values.shape)

    def copy(self, node: Node, shape: Shape) -> Node:
        return self.shaped("copy", node.dtype, [node], shape, shape)

    def addresses_of(self, node: Node) -> np.ndarray:
        """Those of a node's entries. Unless it is an element, it will be stored."""
        if node.op == "element":
            return node.detail.array
        shape = self.shape_of(node)
        if self.is_recomputed(node):
            node = self.copy(node, shape)
        if node not in self.addresses:
            check_size(self.size_of(node))
            self.addresses[node] = self._ends[-1]
            self._addressed.append(node)
            self._ends.append(self._ends[-1] + self.size_of(node))
        return np.arange(first := self.addresses[node], first + self.size_of(node)).reshape(shape)

    def at(self, addresses: np.ndarray) -> Node:
        """The node of the entries at these addresses: an element, or the node that they make up."""
        distinct = distinct_part(addresses)
        element = self.element(distinct.min() if distinct.min() == distinct.max() else addresses)
        source, *others = element.args
        if others or source.op in ("stored", "reduce", "result"):
            return element
        is_whole = self.shape_of(source) == self.shape_of(element)
        return (
            source if is_whole and element is self.element(self.addresses_of(source)) else element
        )

    def element(self, addresses: np.ndarray) -> Node:
        distinct = distinct_part(addresses := np.asarray(addresses).squeeze())
        first, last = (bisect.bisect(self._ends, n) - 1 for n in (distinct.min(), distinct.max()))
        numbers: Any = [first]
        if last > first:
            numbers = np.unique(np.searchsorted(self._ends, distinct, "right")) - 1
        sources, detail = [self._addressed[number] for number in numbers], Entries(addresses)
        return self.shaped("element", sources[0].dtype, sources, detail, addresses.shape)

    def whole(self, source: Node) -> Node:
        """The node of all the entries of an array that is only in memory."""
        return self.at(self.addresses_of(source))

    def rearranged(self, node: Node, move: Move) -> Node:
        """The node of some of an array's entries, which are computed anew from its operands'."""
        new: dict[Node, Node] = {}
        for each in dependencies([node], self.is_operand):
            if not self.shape_of(each):
                new[each] = each
            elif each.op == "constants":
                new[each] = self.constants(move(each.detail.array))
            elif each.op == "element":
                new[each] = self.at(move(each.detail.array))
            elif each.op == "copy":
                new[each] = new[each.args[0]]
            else:
                new[each] = cloned(self, each, [new[arg] for arg in each.args])
        return new[node]

    def is_operand(self, node: Node) -> bool:
        """Whether it is a scalar or is loaded, and so is where an array's expression ends."""
        return not self.shape_of(node) or node.op in ("element", "constants")

    def is_recomputed(self, node: Node) -> bool:
        """Whether each loop that uses it evaluates it. That holds for a load, and for a few
        operations on large constants, such as sigma * A, which no member then needs a copy of."""
        if node.op in ("element", "constants"):
            return True
        return self.is_large(node) and self._cost(node) <= _MOST_RECOMPUTED

    def is_large(self, node: Node) -> bool:
        return self.size_of(node) > _LARGE

    def _cost(self, node: Node) -> float:
        """The operations that make an array from constants and invariant scalars, if any do."""
        if not node.invariant or node.op in ("copy", "reduce", "result", "stored"):
            return math.inf
        if node not in self._costs:
            parts = dependencies([node], self.is_operand)
            loads = any(each.op == "element" and self.shape_of(each) for each in parts)
            count = sum(not self.is_operand(each) for each in parts)
            self._costs[node] = math.inf if loads else count
        return self._costs[node]


def cloned(graph: Graph, node: Node, args: list[Node]) -> Node:
    """The node's operation on other arguments, which may be in another graph."""
    new = graph.node(node.op, node.dtype, tuple(args), node.detail)
    if node in node.graph.functions:  # A GPU's kernel watches their results for underflow.
        graph.functions[new] = node.graph.functions[node]
    return new


def check_size(slots: int) -> None:
    if slots > MAX_SLOTS:
        raise Untranslatable(f"arrays of more than {MAX_SLOTS:,} entries for each member")
