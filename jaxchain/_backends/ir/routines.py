"""Routines: large functions that a step calls many times, and that are compiled only once.

Inlined at every stage, such a function would be slow to compile, and too long for the processor's
instruction caches. Each call has a frame of slots: the arguments, and then the results.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .arrays import flat_nodes, map_nodes
from .graph import FLOAT64, Graph, Node, dependencies
from .tables import LongArray, Value, is_table, nodes_of

# Up to this size a function is inlined. The value is empirical: a call passes its arguments and
# results through memory, and inlining makes the code longer.
_MAX_INLINED_OPERATIONS = 80


@dataclass(frozen=True, eq=False)
class Routine:
    """A function in the graph, from its "argument" nodes to its results."""

    name: str
    arguments: list[Node]
    results: list[Node]


class Call(NamedTuple):
    """A call site: the routine, and the first slot of this call's frame."""

    routine: Routine
    frame: int


class _TracedBody(NamedTuple):
    """A jaxpr that was evaluated on formal arguments."""

    formal: list[np.ndarray]
    outputs: list[np.ndarray]
    routine: Routine | None  # None if it is inlined.


class Routines:
    """Translates the calls of `repeated` functions. `evaluate` translates a jaxpr inline."""

    def __init__(
        self, graph: Graph, evaluate: Callable[[Any, Sequence[Value]], list[Value]]
    ) -> None:
        self._graph, self._evaluate = graph, evaluate
        self._bodies: dict[Hashable, _TracedBody] = {}

    def call(self, jaxpr: Any, given: list[Value]) -> Sequence[Value]:
        """The outputs of `jaxpr` on `args`: a call's results, or inlined if it is small."""
        # A table or a loop invariant is not passed: the routine is specialised to it, and loads it.
        given = [arg if is_table(arg) else nodes_of(arg) for arg in given]
        args = [arg for arg in given if not is_table(arg)]
        invariants = (node if node.invariant else None for node in flat_nodes(args))
        key: Hashable = jaxpr, *(arg for arg in given if isinstance(arg, LongArray)), *invariants
        if key not in self._bodies:
            self._bodies[key] = self._body(jaxpr, given)
        (formal, outputs, routine), graph = self._bodies[key], self._graph
        if routine is None:
            return self._evaluate(jaxpr, given)
        actual = dict(zip(flat_nodes(formal), flat_nodes(args), strict=True))
        passed = tuple(actual[node] for node in routine.arguments)
        frame = graph.reserve(len(passed) + len(routine.results))
        call = graph.node("call", FLOAT64, passed, Call(routine, frame))
        results = {
            node: graph.node("result", node.dtype, (call,), slot)
            for slot, node in enumerate(routine.results, frame + len(passed))
        }
        return [map_nodes(lambda node: results.get(node, node), output) for output in outputs]

    def _body(self, jaxpr: Any, given: list[Value]) -> _TracedBody:
        def argument(like: Node) -> Node:
            if like.invariant:
                return like
            node = self._graph.node("argument", like.dtype, (), len(self._graph.nodes))
            node.invariant = False
            return node

        bound = [arg if is_table(arg) else map_nodes(argument, nodes_of(arg)) for arg in given]
        formal = [nodes_of(arg) for arg in bound if not is_table(arg)]
        outputs = [*map(nodes_of, self._evaluate(jaxpr, bound))]
        results = [node for node in dict.fromkeys(flat_nodes(outputs)) if not node.invariant]
        work = [
            node
            for node in dependencies(results, lambda node: node.invariant)
            if not node.invariant
        ]
        if len(work) <= _MAX_INLINED_OPERATIONS:
            return _TracedBody(formal, outputs, None)
        arguments = [node for node in work if node.op == "argument"]
        return _TracedBody(
            formal, outputs, Routine(f"routine{len(self._bodies)}", arguments, results)
        )
