"""The instructions of a program whose arrays are held as nodes: straight-line code."""

from collections.abc import Callable, Mapping

import numpy as np

from .graph import Graph, Node, dependencies
from .instructions import Address, BasicBlock
from .routines import Routine
from .scheduling import basic_block
from .tables import nodes_of
from .traced import Assignment, Block, Code
from .work import critical_path, operation_counts


def unrolled_code(
    graph: Graph, blocks: Mapping[str, Block], is_pooled: Callable[[Node], bool]
) -> Code:
    """A constant of the step that `is_pooled` is loaded from the constant pool."""
    step = [node for each in blocks["advance"].assignments for node in nodes_of(each.value).flat]
    routines, invariants = _routines_and_invariants(step, is_pooled)
    constants = tuple(node for node in invariants if node.op == "constant")
    hoisted = {Address("workspace", graph.reserve()): x for x in invariants if x.op != "constant"}
    in_memory = {node: address for address, node in hoisted.items()}
    in_memory |= {node: Address("constants", n) for n, node in enumerate(constants)}
    code = {
        name: basic_block(_stores(assignments) | hoisted, returned, {})
        if name == "start"
        else basic_block(_stores(assignments), returned, in_memory)
        for name, (assignments, returned) in blocks.items()
    }
    bodies = {routine: _routine_block(routine, in_memory) for routine in routines}
    return Code(code, bodies, constants, operation_counts(step), critical_path(step))


def changed_nodes(assignment: Assignment) -> dict[int, Node]:
    """The entries that are not the old ones, by their slots."""
    first, value, old = assignment
    olds = np.full(value.size, None) if old is None else nodes_of(old).ravel()
    pairs = list(zip(nodes_of(value).flat, olds, strict=True))
    assert all(not old or old.dtype == x.dtype for x, old in pairs), "the carry changed its type"
    return {slot: node for slot, (node, old) in enumerate(pairs, first) if node is not old}


def _stores(assignments: list[Assignment]) -> dict[Address, Node]:
    changes = (pair for each in assignments for pair in changed_nodes(each).items())
    return {Address("workspace", slot): node for slot, node in changes}


def _routines_and_invariants(
    step: list[Node], is_pooled: Callable[[Node], bool]
) -> tuple[list[Routine], list[Node]]:
    """The routines that a step calls, and the values that loop-invariant code motion takes out of
    it and of them: whatever they compute from the member's inputs alone, and pooled constants."""
    nodes = dependencies(step, lambda node: node.invariant)
    routines = list(dict.fromkeys(node.detail.routine for node in nodes if node.op == "call"))
    results = [node for routine in routines for node in routine.results]
    nodes += dependencies(results, lambda node: node.invariant)
    return routines, [
        node
        for node in dict.fromkeys(nodes)
        if (is_pooled(node) if node.op == "constant" else node.invariant and node.args)
    ]


def _routine_block(routine: Routine, in_memory: Mapping[Node, Address]) -> BasicBlock:
    """The body of a routine. Its frame holds the arguments, and then the results."""
    arguments = {node: Address("frame", n) for n, node in enumerate(routine.arguments)}
    stores = {Address("frame", n): node for n, node in enumerate(routine.results, len(arguments))}
    return basic_block(stores, None, {**in_memory, **arguments})
