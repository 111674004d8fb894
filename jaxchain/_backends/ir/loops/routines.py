"""Routines in a program with loops: long functions that a step calls many times.

A routine has one place for its arguments. A call copies them in, and the results out.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxchain._backends.ir.graph import FLOAT64, Node, dependencies
from jaxchain._backends.ir.tables import LongArray, Value, is_table

from .arrays import Array, as_value, at_addresses
from .graph import ArrayGraph

# Up to this size a function is inlined, and its loops are fused with those of the stages.
_MAX_INLINED_OPERATIONS = 150


@dataclass(frozen=True, eq=False)
class ArrayRoutine:
    """A function from "stored" nodes, one for each argument, to the nodes of its results."""

    arguments: list[Node]
    results: list[Array]


class ArrayRoutines:
    """Translates the calls of `repeated` functions.

    `evaluate` translates a jaxpr inline, and `array_of` makes any value an `Array`.
    """

    def __init__(
        self,
        graph: ArrayGraph,
        evaluate: Callable[[Any, Sequence[Value]], list[Value]],
        array_of: Callable[[Value], Array],
    ) -> None:
        self._graph, self._evaluate, self._array_of = graph, evaluate, array_of
        self._routines: dict[Hashable, ArrayRoutine | None] = {}

    def call(self, jaxpr: Any, given: list[Value]) -> Sequence[Value]:
        """The outputs of `jaxpr`: a call's results, or inlined if it is short."""
        graph = self._graph
        arrays = [None if is_table(arg) or not arg.size else self._array_of(arg) for arg in given]
        # What does not change is not passed: the routine is specialised to it.
        passed = {n: array for n, array in enumerate(arrays) if array and not array.entry.invariant}
        fixed = (_identity(given[n], array) for n, array in enumerate(arrays) if n not in passed)
        if (key := (jaxpr, *passed, *fixed)) not in self._routines:
            self._routines[key] = self._routine(jaxpr, given, passed)
        if (routine := self._routines[key]) is None:
            return self._evaluate(jaxpr, given)
        return results_of(graph, routine, [*passed.values()], routine.results)

    def _routine(
        self, jaxpr: Any, given: list[Value], passed: dict[int, Array]
    ) -> ArrayRoutine | None:
        graph, bound, arguments = self._graph, list(given), list[Node]()
        for number, like in passed.items():
            arguments.append(graph.stored(like.entry.dtype, (like.size,), invariant=False))
            addresses = graph.addresses_of(arguments[-1]).reshape(like.shape)
            bound[number] = as_value(at_addresses(graph, addresses))
        outputs = self._evaluate(jaxpr, bound)
        if not all(output.size for output in outputs):
            return None
        results = [*map(self._array_of, outputs)]
        work = dependencies([array.entry for array in results], lambda node: node.invariant)
        if sum(not node.invariant and node.op != "element" for node in work) <= (
            _MAX_INLINED_OPERATIONS
        ):
            return None
        return ArrayRoutine(arguments, [Array(x.shape, _in_memory(graph, x)) for x in results])


def results_of(graph: ArrayGraph, callee: Any, args: list[Array], like: list[Array]) -> list[Value]:
    """The results of a call, with the shapes and types of `like`."""
    call = graph.shaped("call", FLOAT64, [_in_memory(graph, arg) for arg in args], callee, ())

    def result(number: int, like: Array) -> Value:
        node = graph.shaped("result", like.entry.dtype, [call], number, (like.size,))
        return as_value(at_addresses(graph, graph.addresses_of(node).reshape(like.shape)))

    return [result(*pair) for pair in enumerate(like)]


def _identity(value: Value, array: Array | None) -> Hashable:
    return array.entry if array else value if isinstance(value, LongArray) else None


def _in_memory(graph: ArrayGraph, array: Array) -> Node:
    """An element with the array's entries, even where they are all of one node's."""
    return graph.element(np.asarray(array.addresses))
