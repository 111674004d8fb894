"""Expressions as one list of operations, in which nothing is computed twice."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxchain._util.errors import InputError, unknown

from . import limits
from .lines import Line, LineError
from .operations import FUNCTIONS, OPERATIONS
from .statements import Definition, Statements
from .syntax import Expression, Symbol

_NOT_ODES = {
    "delay": "a delay",
    "del_shft": "a delay",
    "ran": "noise (ran)",
    "normal": "noise (normal)",
    "poisson": "noise (poisson)",
}


class Node(NamedTuple):
    operation: str  # Or one of time, state, parameter and constant.
    inputs: tuple[int, ...] = ()
    detail: Any = None


@dataclass(frozen=True)
class Formula:
    """A function of (t, y, p), which returns a list."""

    nodes: Mapping[int, Node]
    outputs: tuple[int, ...]

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> list[Any]:
        values: dict[int, Any] = {}
        given = {"state": jnp.unstack(jnp.asarray(y)), "parameter": p}
        for number, (operation, inputs, detail) in self.nodes.items():
            if inputs:
                values[number] = OPERATIONS[operation].compute(jnp, *map(values.get, inputs))
            elif operation in given:
                values[number] = given[operation][detail]  # type: ignore[index]
            else:
                values[number] = t if operation == "time" else float(detail)
        return [values[number] for number in self.outputs]


class Tape:
    def __init__(self, statements: Statements, params: Sequence[str], first_time: float) -> None:
        """`params` are those that the statements may not name."""
        self._statements, self._key = statements, statements.key
        self._nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._calls: dict[tuple[str, tuple[int, ...]], int] = {}
        self._symbols_read = 0
        time = self._add(Node("time"))
        time = self._apply("+", time, self._constant(first_time)) if first_time else time
        self._known = {"t": time, "pi": self._constant(math.pi)}
        for index, state in enumerate(statements.of_kind("state")):
            self._known[self._key(state.name)] = self._add(Node("state", (), index))
        for name in [*params, *(each.name for each in statements.of_kind("parameter"))]:
            self._known[self._key(name)] = self._add(Node("parameter", (), name))
        for each in self._in_order():
            self._known[self._key(each.name)] = self.node_of(each)

    def node_of(self, definition: Definition) -> int:
        return self._expanded(definition.expression, {}, definition.line, 0)

    def formula(self, definitions: Sequence[Definition]) -> Formula:
        outputs = tuple(map(self.node_of, definitions))
        needed, waiting = set(outputs), list(outputs)
        while waiting:
            new = {*self._nodes[waiting.pop()].inputs} - needed
            needed |= new
            waiting += new
        return Formula({number: self._nodes[number] for number in sorted(needed)}, outputs)

    def value_of(self, definition: Definition, params: Mapping[str, float]) -> float:
        """At time 0, given the parameters that are known so far."""
        formula, values = self.formula([definition]), dict[int, Any]()
        for number, (operation, inputs, detail) in formula.nodes.items():
            if operation == "state" or (operation == "parameter" and detail not in params):
                raise definition.line.error(
                    f"The value of {definition.name} may use only numbers and earlier parameters."
                )
            leaf = params[detail] if operation == "parameter" else float(detail or 0)
            values[number] = _computed(operation, [*map(values.get, inputs)]) if inputs else leaf
        if not math.isfinite(value := values[formula.outputs[0]]):
            raise definition.line.error(f"{definition.name} comes to {value}. Make it finite.")
        return value

    def _in_order(self) -> list[Definition]:
        """The numbers and named expressions, each after those that it needs."""
        names = self._statements.names
        uses = {
            key: [n for n in self._names_in(each.expression) if n not in each.arguments]
            for key, each in names.items()
            if each.kind in ("number", "named", "function")
        }
        try:
            order = [*TopologicalSorter(uses).static_order()]
        except CycleError as error:
            circle = [names[key] for key in error.args[1][::-1]]
            raise circle[0].line.error(
                f"A definition needs itself: {' uses '.join(each.name for each in circle[:9])}. "
                "Break the circle, or make one of them a state."
            ) from None
        return [names[key] for key in order if key in uses and names[key].kind != "function"]

    def _names_in(self, expression: Expression) -> Iterator[str]:
        for symbol in expression:
            if symbol.kind in ("name", "call"):
                yield self._key(symbol.text)
            yield from self._names_in(symbol.body)

    def _expanded(self, symbols: Expression, local: dict[str, int], line: Line, depth: int) -> int:
        stack: list[int] = []
        try:
            self._symbols_read += len(symbols)
            if depth > limits.DEPTH:
                raise InputError(f"Functions are nested more than {limits.DEPTH} deep. Merge some.")
            if self._symbols_read > limits.SYMBOLS:
                raise _too_large()
            for symbol in symbols:
                inputs = stack[len(stack) - symbol.arguments :]
                del stack[len(stack) - symbol.arguments :]
                stack.append(self._node(symbol, inputs, local, line, depth + 1))
        except LineError:
            raise
        except InputError as error:
            raise line.error(error) from None
        return stack[0]

    def _node(
        self, symbol: Symbol, inputs: list[int], local: dict[str, int], line: Line, depth: int
    ) -> int:
        key = self._key(symbol.text)
        if symbol.kind == "number":
            return self._constant(float(symbol.text))
        if symbol.kind == "name":
            return local[key] if key in local else self._named(symbol.text)
        if symbol.kind == "operator":
            return self._apply(symbol.text, *inputs)
        if symbol.kind == "sum":
            total, (first, last) = self._constant(0), map(self._whole, inputs)
            for index in range(first, last + 1):
                term = self._expanded(
                    symbol.body, {**local, "i'": self._constant(index)}, line, depth
                )
                total = self._apply("+", total, term)
            return total
        own = self._statements.names.get(key)
        if own is not None and own.arguments:
            _check_arity(symbol, len(own.arguments))
            if (call := (key, tuple(inputs))) not in self._calls:
                arguments = dict(zip(own.arguments, inputs, strict=True))
                self._calls[call] = self._expanded(own.expression, arguments, own.line, depth)
            return self._calls[call]
        if key in _NOT_ODES and own is None:
            raise line.refusal(_NOT_ODES[key])
        return self._built_in(symbol, inputs, local)

    def _built_in(self, symbol: Symbol, inputs: list[int], local: dict[str, int]) -> int:
        key = self._key(symbol.text)
        if key == "shift":
            _check_arity(symbol, 2)
            return self._shifted(inputs[0], self._whole(inputs[1]))
        if key in FUNCTIONS:
            _check_arity(symbol, FUNCTIONS[key].arity)
            return self._apply(key, *inputs)
        if key in self._known or key in local:
            raise InputError(f"{symbol.text} is no function. For a product, write * before the (.")
        own = [each.name for each in self._statements.of_kind("function")]
        raise unknown("function", symbol.text, [*own[:40], *FUNCTIONS])

    def _named(self, name: str) -> int:
        if (key := self._key(name)) in self._known:
            return self._known[key]
        if key in self._statements.names:
            raise InputError(f"{name} is a function. Give it its arguments.")
        if key in self._statements.aux:
            raise InputError(f"{name} is aux, which is only output. Define it as {name} = ... too.")
        if key == "i'":
            raise InputError("i' is the index of sum(first, last)of(...), and only known there.")
        alike = [each for each in self._known if each.lower() == name.lower()]
        guess = f" Did you mean {alike[0]}?" if alike else ""
        keyword = "par " * self._statements.is_xpp
        raise InputError(f"{name} is not defined.{guess} Give it a value, as in {keyword}{name}=1.")

    def _shifted(self, number: int, by: int) -> int:
        """The state or parameter declared so many places later. Their nodes are in order."""
        kind = self._nodes[number].operation
        if kind not in ("state", "parameter"):
            raise InputError("shift works here on states and parameters only. Write out the names.")
        if not (0 <= number + by < len(self._nodes) and self._nodes[number + by].operation == kind):
            raise InputError(f"A shift by {by} leaves the {kind}s. Make it smaller.")
        return number + by

    def _whole(self, number: int) -> int:
        node = self._nodes[number]
        if node.operation != "constant" or not math.isfinite(float(node.detail)):
            raise InputError(
                "The ends of a sum and the length of a shift cannot vary. Make each a constant, "
                "with number in place of par."
            )
        return int(float(node.detail))

    def _apply(self, operation: str, *inputs: int) -> int:
        nodes = [self._nodes[number] for number in inputs]
        if all(node.operation == "constant" for node in nodes):
            return self._constant(_computed(operation, [float(node.detail) for node in nodes]))
        return self._add(Node(operation, inputs))

    def _constant(self, value: float) -> int:
        return self._add(Node("constant", (), repr(float(value))))  # As text, -0.0 is not 0.0.

    def _add(self, node: Node) -> int:
        if (number := self._numbers.setdefault(node, len(self._nodes))) == len(self._nodes):
            if number > limits.OPERATIONS:
                raise _too_large()
            self._nodes.append(node)
        return number


def _computed(operation: str, values: Sequence[Any]) -> float:
    with np.errstate(all="ignore"):
        return float(OPERATIONS[operation].compute(np, *map(np.float64, values)))


def _check_arity(symbol: Symbol, arity: int) -> None:
    if symbol.arguments != arity:
        raise InputError(
            f"{symbol.text} takes {arity} argument{'s' * (arity > 1)}. Give that many."
        )


def _too_large() -> InputError:
    return InputError(
        f"With its functions and sums spelled out, the model has more than {limits.OPERATIONS:,} "
        f"operations or {limits.SYMBOLS:,} symbols. Write it as a JAX function, with arrays."
    )
