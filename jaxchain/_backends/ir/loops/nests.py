"""Turns a group of nodes into instructions: a basic block for scalars, or else a `Nest`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxchain._backends.ir.arrays import REDUCTIONS, identity_of
from jaxchain._backends.ir.graph import Graph, Node
from jaxchain._backends.ir.instructions import Access, Address, BasicBlock, Nest, Offsets
from jaxchain._backends.ir.scheduling import basic_block
from jaxchain._backends.ir.tables import Table

from .fusion import Group
from .graph import Shape, cloned, distinct_part

# Sums that are taken side by side. That hides the latency of an addition on two pipelines, and the
# rows of a matrix share their loads of the vector.
_PARALLEL_SUMS = 8
_MOST_UNROLLED = 96  # Operations in the copies of a loop's body.

Slots = Callable[[Node], np.ndarray]
"""Where the entries of a node are loaded from."""

Stores = Sequence[tuple[Node, np.ndarray]]
"""Nodes, each with the slots of its entries."""


class _Operand(NamedTuple):
    """The place of each entry of an array, in a table or else in the workspace."""

    offsets: np.ndarray
    table: Table | None = None


def scalar_block(group: Group, slots_of: Slots, stores: Stores) -> BasicBlock:
    graph, sources = Graph(), dict[Node, Address]()

    def load(node: Node) -> Node:
        address = Address("workspace", int(slots_of(node)))
        sources[new := graph.node("argument", node.dtype, (), address)] = address
        return new

    new = _copies(graph, group, load)
    targets = {Address("workspace", int(slot)): new[node] for node, slot in stores}
    return basic_block(targets, None, sources)


def nest_of(group: Group, slots_of: Slots, stores: Stores) -> Nest:
    """The loops over a group's shape. Its reductions are along the inner one."""
    shape, axis = group.place.shape, group.place.axis
    totals = [(node, slots) for node, slots in stores if node.op == "reduce"]
    loaded = {node: _Operand(slots_of(node)) for node in group.loads}
    loaded |= {node: _table_of(node) for node in group.nodes if node.op == "constants"}
    written = [
        (node, _Operand(np.expand_dims(slots, axis) if node.op == "reduce" else slots))
        for node, slots in stores
    ]
    operands = [*loaded.values(), *(operand for _, operand in written)]
    if not totals and all(_is_consecutive(operand.offsets, shape) for operand in operands):
        order = _Order(shape, None)
    else:
        order = _Order(shape, axis if totals else int(np.argmax(shape)))
    if totals:
        work = sum(bool(node.args) for node in group.nodes)
        order.unroll(min(_PARALLEL_SUMS // len(totals), _MOST_UNROLLED // work))

    graph, accesses = Graph(), dict[Access, Address]()
    sources, targets = dict[Node, Address](), dict[Address, Node]()
    sums: list[tuple[Node, Access]] = []

    def argument(dtype: np.dtype, address: Address) -> Node:
        sources[node := graph.node("argument", dtype, (), address)] = address
        return node

    def address_of(access: Access) -> Address:
        return accesses.setdefault(access, Address("access", len(accesses)))

    for copy in range(order.copies):

        def load(node: Node, copy: int = copy) -> Node:
            return argument(node.dtype, address_of(order.access(loaded[node], copy)))

        new = _copies(graph, group, load)
        for node, operand in written:
            if node.op != "reduce":
                targets[address_of(order.access(operand, copy))] = new[node]
                continue
            so_far = argument(node.dtype, address := Address("total", len(sums)))
            targets[address] = REDUCTIONS[node.detail.kind](so_far, new[node.args[0]])
            first = graph.constant(identity_of(node.detail.kind, node.dtype), node.dtype)
            sums.append((first, order.access(operand, copy)))
    return Nest(order.rows, order.length, basic_block(targets, None, sources), [*accesses], sums)


def _copies(graph: Graph, group: Group, load: Callable[[Node], Node]) -> dict[Node, Node]:
    """Each of the group's nodes, but its reductions, as a scalar of another graph."""
    new = {node: load(node) for node in group.loads}
    for node in group.nodes:
        if node.op == "constant":
            new[node] = graph.constant(node.detail, node.dtype)
        elif node.op == "constants":
            new[node] = load(node)
        elif node.op == "copy":
            new[node] = new[node.args[0]]
        elif node.op != "reduce":
            new[node] = cloned(graph, node, [new[arg] for arg in node.args])
    return new


def _table_of(node: Node) -> _Operand:
    values = node.detail.distinct
    return _Operand(np.arange(values.size).reshape(values.shape), Table.of(values))


def _is_consecutive(offsets: np.ndarray, shape: Shape) -> bool:
    """Whether one loop over all the entries reads them with a fixed stride."""
    own = distinct_part(offsets)
    return own.size == 1 or (own.shape == shape and _offsets(own.ravel()).table is None)


class _Order:
    """The order in which a nest visits an array's entries: the inner loop along `axis`, or with
    None along them all, and the outer loop over the rest."""

    def __init__(self, shape: Shape, axis: int | None) -> None:
        self._shape, self._axis, self.copies = shape, axis, 1
        self.length = math.prod(shape) if axis is None else shape[axis]
        self._outer = [] if axis is None else [n for a, n in enumerate(shape) if a != axis]
        self._unrolled, self._firsts = 0, np.zeros(0, int)

    @property
    def rows(self) -> int:
        return math.prod(self._outer)

    def unroll(self, most: int) -> None:
        """Unroll and jam: each turn of the outer loop takes several rows of its longest axis. The
        last turn may repeat some of the one before."""
        if most > 1 and self._outer:
            self._unrolled = int(np.argmax(self._outer))
            count = self._outer[self._unrolled]
            self._outer[self._unrolled] = turns = math.ceil(count / most)
            self.copies = math.ceil(count / turns)
            self._firsts = np.minimum(np.arange(turns) * self.copies, count - self.copies)

    def access(self, operand: _Operand, copy: int) -> Access:
        offsets = distinct_part(np.broadcast_to(operand.offsets, self._shape))
        offsets = offsets.ravel() if self._axis is None else np.moveaxis(offsets, self._axis, -1)
        if self.copies > 1 and offsets.shape[self._unrolled] > 1:
            offsets = offsets.take(self._firsts + copy, self._unrolled)
        first = int(offsets.flat[0])
        outer, inner = offsets[..., :1] - first, offsets[(0,) * (offsets.ndim - 1)] - first
        if (offsets == first + outer + inner).all():
            outer = np.broadcast_to(outer[..., 0], self._outer).ravel()
            return Access(operand.table, first, _offsets(outer), _offsets(inner))
        every = np.broadcast_to(offsets - first, (*self._outer, self.length))
        return Access(operand.table, first, Offsets(0), Offsets(0, Table.of(_narrow(every)), True))


def _offsets(values: np.ndarray) -> Offsets:
    """Those of a row of places, from its first."""
    steps = np.diff(values)
    if not len(steps) or (steps == steps[0]).all():
        return Offsets(int(steps[0]) if len(steps) else 0)
    return Offsets(0, Table.of(_narrow(values)))


def _narrow(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int32)
