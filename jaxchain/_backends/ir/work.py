"""A cost model: how much arithmetic a function is, to choose between ways of computing it."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable

from jaxchain._util.pytrees import PyTree

from .arrays import flat_nodes, inputs
from .graph import Graph, Node, dependencies
from .translate import Translator

_DIVISION_COST = 12  # Multiplications that would take as long, with the wait for its result.
_DIVISION_LATENCY = 4  # In additions. A square root counts as a division in both.


def operation_counts(outputs: Iterable[Node]) -> Counter[str]:
    """The number of operations of each kind that `outputs` take, without loop invariants. A
    routine's count once for each call."""
    counts = Counter[str]()
    for node in dependencies(outputs, lambda node: node.invariant):
        if node.op == "call":
            counts += operation_counts(node.detail.routine.results)
        elif node.args and not node.invariant and node.op != "result":
            counts[node.op] += 1
    return counts


def critical_path(outputs: Iterable[Node]) -> int:
    """The length, in additions, of the longest dependency chain that leads to `outputs`."""
    depths: dict[Node, int] = {}
    of_routine = functools.cache(lambda routine: critical_path(routine.results))
    for node in dependencies(outputs, lambda node: node.invariant):
        if node.invariant or not node.args:
            depths[node] = 0
        elif node.op == "call":
            depths[node] = max(map(depths.__getitem__, node.args)) + of_routine(node.detail.routine)
        else:
            latency = _DIVISION_LATENCY if node.op in ("div", "sqrt") else 1
            depths[node] = max(map(depths.__getitem__, node.args)) + latency
    return max(depths.values(), default=0)


def work_of(function: Callable[..., PyTree], fixed: PyTree, *varying: PyTree) -> int:
    """The cost of `function(fixed, *varying)` in multiplications, for arguments of these shapes.

    What depends only on `fixed` is loop-invariant, and is free.
    """
    graph = Graph()
    args = inputs(graph, fixed, invariant=True), *inputs(graph, varying)
    results = Translator(graph).call(function, (fixed, *varying), args)
    counts = operation_counts(flat_nodes(results))
    return counts.total() + (_DIVISION_COST - 1) * (counts["div"] + counts["sqrt"])
