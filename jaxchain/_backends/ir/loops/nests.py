"""Turns a group of nodes into instructions: a basic block for scalars, or else a `Nest`."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxchain._backends.ir.arrays import REDUCTIONS, identity_of
from jaxchain._backends.ir.graph import Graph, Node
from jaxchain._backends.ir.instructions import Access, Address, BasicBlock, Nest
from jaxchain._backends.ir.scheduling import basic_block
from jaxchain._backends.ir.tables import Table

from .fusion import Group
from .graph import cloned
from .orders import Operand, Order, elementwise_orders, with_parallel_sums

# Sums that are taken side by side. That hides the latency of an addition on two pipelines, and the
# rows of a matrix share their loads of the vector.
_PARALLEL_SUMS = 8
_MOST_UNROLLED = 96  # Operations in the copies of a loop's body.

Slots = Callable[[Node], np.ndarray]
"""Where the entries of a node are loaded from."""

Stores = Sequence[tuple[Node, np.ndarray]]
"""Nodes, each with the slots of its entries."""


def scalar_block(group: Group, slots_of: Slots, stores: Stores) -> BasicBlock:
    graph, sources = Graph(), dict[Node, Address]()

    def load(node: Node) -> Node:
        address = Address("workspace", int(slots_of(node)))
        sources[new := graph.node("argument", node.dtype, (), address)] = address
        return new

    new = _copies(graph, group, load)
    targets = {Address("workspace", int(slot)): new[node] for node, slot in stores}
    return basic_block(targets, None, sources)


def nests_of(group: Group, slots_of: Slots, stores: Stores, backwards: bool) -> list[Nest]:
    """The loops over a group's shape. Its reductions are along the inner one, and if there are
    none it may run `backwards`."""
    shape, axis = group.place.shape, group.place.axis
    loaded = {node: Operand(slots_of(node)) for node in group.loads}
    loaded |= {node: _table_of(node) for node in group.nodes if node.op == "constants"}
    written = [
        (node, Operand(np.expand_dims(slots, axis) if node.op == "reduce" else slots))
        for node, slots in stores
    ]
    most = _MOST_UNROLLED // max(sum(bool(node.args) for node in group.nodes), 1)
    if totals := sum(node.op == "reduce" for node, _ in stores):
        orders = [with_parallel_sums(shape, axis, min(_PARALLEL_SUMS // totals, most))]
    else:
        operands = [*loaded.values(), *(operand for _, operand in written)]
        orders = elementwise_orders(shape, operands, most, backwards)
    return [_nest(group, loaded, written, order) for order in orders]


def _nest(
    group: Group, loaded: dict[Node, Operand], written: list[tuple[Node, Operand]], order: Order
) -> Nest:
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


def _table_of(node: Node) -> Operand:
    values = node.detail.distinct
    return Operand(np.arange(values.size).reshape(values.shape), Table.of(values))
