"""How much arithmetic a function is, to choose between ways of computing."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable

import jax

from jaxchain._util.pytrees import PyTree

from .arrays import inputs
from .graph import Graph, Node, needed_by
from .translate import Translator

_DIVISION = 12  # Multiplications that would take as long, with the wait for its result.


def operations(outputs: Iterable[Node]) -> Counter[str]:
    """Those that run for each step. A routine's count once for each call."""
    counts = Counter[str]()
    for node in needed_by(outputs, lambda node: node.fixed):
        if node.op == "call":
            counts += operations(node.detail.routine.results)
        elif node.args and not node.fixed and node.op != "result":
            counts[node.op] += 1
    return counts


def longest_wait(outputs: Iterable[Node]) -> int:
    """The longest chain of operations in which each waits for the one before."""
    waits: dict[Node, int] = {}
    of_routine = functools.cache(lambda routine: longest_wait(routine.results))
    for node in needed_by(outputs, lambda node: node.fixed):
        if node.fixed or not node.args:
            waits[node] = 0
        elif node.op == "call":
            waits[node] = max(map(waits.__getitem__, node.args)) + of_routine(node.detail.routine)
        else:
            own = 4 if node.op in ("div", "sqrt") else 1
            waits[node] = max(map(waits.__getitem__, node.args)) + own
    return max(waits.values(), default=0)


def work_of(function: Callable[..., PyTree], fixed: PyTree, *varying: PyTree) -> int:
    """For arguments of these shapes. What depends only on the first is free."""
    graph = Graph()
    args = inputs(graph, fixed, fixed=True), *inputs(graph, varying)
    results = Translator(graph).call(function, (fixed, *varying), args)
    counts = operations(node for leaf in jax.tree.leaves(results) for node in leaf.flat)
    return counts.total() + (_DIVISION - 1) * (counts["div"] + counts["sqrt"])
