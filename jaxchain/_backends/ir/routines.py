"""A large function that a step calls many times is compiled once, and called.

Written out at every stage, it would be slow to compile, and too long for the processor's caches of
instructions. Each call has a frame of slots: the arguments, and then the results.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .arrays import each
from .graph import FLOAT64, Graph, Node, needed_by

_MOST_INLINED = 80  # Operations.


@dataclass(frozen=True, eq=False)
class Routine:
    name: str
    arguments: list[Node]
    results: list[Node]


class Call(NamedTuple):
    routine: Routine
    frame: int


class _Body(NamedTuple):
    formal: list[np.ndarray]
    outputs: list[np.ndarray]
    routine: Routine | None  # None if it is small.


class Routines:
    def __init__(
        self, graph: Graph, evaluate: Callable[[Any, Sequence[np.ndarray]], list[np.ndarray]]
    ) -> None:
        self._graph, self._evaluate = graph, evaluate
        self._bodies: dict[Hashable, _Body] = {}

    def call(self, jaxpr: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        # What is fixed is no argument: the routine reads it where it lies.
        key = jaxpr, tuple(node if node.fixed else None for arg in args for node in arg.flat)
        if key not in self._bodies:
            self._bodies[key] = self._body(jaxpr, args)
        (formal, outputs, routine), graph = self._bodies[key], self._graph
        if routine is None:
            return self._evaluate(jaxpr, args)
        actual = dict(zip(_flat(formal), _flat(args), strict=True))
        given = tuple(actual[node] for node in routine.arguments)
        frame = graph.reserve(len(given) + len(routine.results))
        call = graph.node("call", FLOAT64, given, Call(routine, frame))
        found = {
            node: graph.node("result", node.dtype, (call,), slot)
            for slot, node in enumerate(routine.results, frame + len(given))
        }
        return [each(lambda node: found.get(node, node), output) for output in outputs]

    def _body(self, jaxpr: Any, args: list[np.ndarray]) -> _Body:
        def argument(like: Node) -> Node:
            if like.fixed:
                return like
            node = self._graph.node("argument", like.dtype, (), len(self._graph.nodes))
            node.fixed = False
            return node

        formal = [each(argument, arg) for arg in args]
        outputs = self._evaluate(jaxpr, formal)
        results = [node for node in dict.fromkeys(_flat(outputs)) if not node.fixed]
        work = [node for node in needed_by(results, lambda node: node.fixed) if not node.fixed]
        if len(work) <= _MOST_INLINED:
            return _Body(formal, outputs, None)
        arguments = [node for node in work if node.op == "argument"]
        return _Body(formal, outputs, Routine(f"routine{len(self._bodies)}", arguments, results))


def _flat(arrays: list[np.ndarray]) -> list[Node]:
    return [node for array in arrays for node in array.flat]
