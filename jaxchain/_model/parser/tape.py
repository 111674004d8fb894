"""A written model's expressions as one tape (a Wengert list), which computes nothing twice."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxchain._util.errors import InputError, unknown

from . import limits
from .lines import Line, LineError
from .operations import FUNCTIONS, OPERATIONS, computed
from .statements import Definition, Statements
from .syntax import Expression, Symbol

_NOT_TAKEN = {
    "delay": "a delay",
    "del_shft": "a delay",
    "ran": "noise (ran)",
    "normal": "noise (normal)",
    "poisson": "noise (poisson)",
}
_MAX_LISTED_FUNCTIONS, _MAX_LISTED_IN_CYCLE = 40, 9  # Names in one message.


class TapeEntry(NamedTuple):
    """One operation on the tape, or one of its leaves."""

    operation: str  # A key of `OPERATIONS`, or one of time, state, parameter, wiener or constant.
    inputs: tuple[int, ...] = ()  # Positions of earlier entries.
    detail: Any = None  # A state's index, a parameter's or a noise's name, or a constant's repr.


@dataclass(frozen=True)
class Formula:
    """The part of a tape that `outputs` need, as a function of (t, y, p) that returns a list."""

    entries: Mapping[int, TapeEntry]
    outputs: tuple[int, ...]

    def __call__(self, t: Any, y: Any, p: Mapping[str, Any]) -> list[Any]:
        values: dict[int, Any] = {}
        given = {"state": jnp.unstack(jnp.asarray(y)), "parameter": p}
        for position, (operation, inputs, detail) in self.entries.items():
            if inputs:
                values[position] = OPERATIONS[operation].compute(jnp, *map(values.get, inputs))
            elif operation in given:
                values[position] = given[operation][detail]  # type: ignore[index]
            else:
                values[position] = t if operation == "time" else float(detail)
        return [values[position] for position in self.outputs]


class Tape:
    """The operations of a text, with functions inlined, sums unrolled and constants folded.

    Equal operations are one entry, and a value is named by its entry's position. `params` are
    further parameters, which the statements need not define. The text's time is the run's plus
    `t0`.
    """

    def __init__(self, statements: Statements, params: Sequence[str], t0: float) -> None:
        self._statements, self._key = statements, statements.key
        self._entries: list[TapeEntry] = []
        self._positions: dict[TapeEntry, int] = {}
        self._calls: dict[tuple[str, tuple[int, ...]], int] = {}
        self._symbols_read = 0
        time = self._add(TapeEntry("time"))
        time = self._apply("+", time, self._constant(t0)) if t0 else time
        self._scope = {"t": time, "pi": self._constant(math.pi)}
        for index, state in enumerate(statements.of_kind("state")):
            self._scope[self._key(state.name)] = self._add(TapeEntry("state", (), index))
        for name in [*params, *(each.name for each in statements.of_kind("parameter"))]:
            self._scope[self._key(name)] = self._add(TapeEntry("parameter", (), name))
        for each in statements.of_kind("wiener"):
            self._scope[self._key(each.name)] = self._add(TapeEntry("wiener", (), each.name))
        for each in self._in_dependency_order():
            self._scope[self._key(each.name)] = self._entry_of(each)

    def _entry_of(self, definition: Definition) -> int:
        return self._expanded(definition.expression, {}, definition.line, 0)

    def formula(self, definitions: Sequence[Definition]) -> Formula:
        """The function that computes these definitions."""
        found = self._formula_of(tuple(map(self._entry_of, definitions)))
        for entry in found.entries.values():
            if entry.operation == "wiener":
                raise definitions[0].line.error(
                    f"{entry.detail} is noise, which has no value at an instant. Only an equation "
                    "may use it."
                )
        return found

    def new_state(self, resets: Sequence[Definition]) -> Formula:
        """The function that gives every component, with these new values."""
        states = {each.name: each for each in self._statements.of_kind("state")}
        values = {
            name: each._replace(expression=(Symbol("name", name),)) for name, each in states.items()
        }
        for each in resets:
            if each.name not in states:
                raise each.line.error(
                    f"A jump sets only components. {unknown('component', each.name, states)}"
                )
            if values[each.name].kind == "reset":
                raise each.line.error(f"{each.name} gets two new values. Keep one.")
            values[each.name] = each
        return self.formula([each._replace(line=resets[0].line) for each in values.values()])

    def field_and_noise(self) -> tuple[Formula, Formula | None]:
        """The equations without their noise, and the factors of the noises, row after row."""
        noises = [self._scope[self._key(each.name)] for each in self._statements.of_kind("wiener")]
        rows = [self._terms(each, noises) for each in self._statements.of_kind("state")]
        zero = self._constant(0)
        field = self._formula_of(tuple(row.get(None, zero) for row in rows))
        if not any(row.keys() - {None} for row in rows):
            return field, None
        return field, self._formula_of(tuple(row.get(w, zero) for row in rows for w in noises))

    def _terms(self, equation: Definition, noises: list[int]) -> dict[int | None, int]:
        """An equation's factor of each noise, and under None the rest."""
        terms: dict[int, dict[int | None, int]] = {
            noise: {noise: self._constant(1)} for noise in noises
        }
        whole = self._formula_of((output := self._entry_of(equation),))
        for position, (operation, inputs, _) in whole.entries.items():
            if not (noisy := [k for k, each in enumerate(inputs) if each in terms]):
                continue
            parts = [terms.get(each, {None: each}) for each in inputs]
            keys = dict.fromkeys(key for k in noisy for key in parts[k])
            if operation in ("+", "-", "negate") or (operation == "if" and 0 not in noisy):
                first = int(operation == "if")
                keys = dict.fromkeys(key for part in parts[first:] for key in part)
                linear: Sequence[int] = range(first, len(inputs))
            elif (operation == "*" and len(noisy) == 1) or (operation == "/" and noisy == [0]):
                linear = noisy
            else:
                raise equation.line.error(
                    "Noise may only be multiplied by other terms, and added, as in "
                    "x' = r*x + s*x*w. Write the equation in that form."
                    + " For lognormal noise, write the map for the logarithm."
                    * bool(self._statements.is_map)
                )
            zero = self._constant(0)
            terms[position] = {
                key: self._apply(
                    operation,
                    *(parts[k].get(key, zero) if k in linear else x for k, x in enumerate(inputs)),
                )
                for key in keys
            }
        return terms.get(output, {None: output})

    def _formula_of(self, outputs: tuple[int, ...]) -> Formula:
        needed, pending = set(outputs), list(outputs)
        while pending:
            new = {*self._entries[pending.pop()].inputs} - needed
            needed |= new
            pending += new
        return Formula({position: self._entries[position] for position in sorted(needed)}, outputs)

    def value_of(self, definition: Definition, params: Mapping[str, float]) -> float:
        """The definition's value at time 0, given the parameters that are known so far."""
        formula, values = self.formula([definition]), dict[int, Any]()
        for position, (operation, inputs, detail) in formula.entries.items():
            if operation == "state" or (operation == "parameter" and detail not in params):
                raise definition.line.error(
                    f"The value of {definition.name} may use only numbers and earlier parameters."
                )
            leaf = params[detail] if operation == "parameter" else float(detail or 0)
            values[position] = computed(operation, [*map(values.get, inputs)]) if inputs else leaf
        if not math.isfinite(value := values[formula.outputs[0]]):
            raise definition.line.error(f"{definition.name} comes to {value}. Make it finite.")
        return value

    def _in_dependency_order(self) -> list[Definition]:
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
            cycle = [names[key] for key in error.args[1][::-1]]
            chain = " uses ".join(each.name for each in cycle[:_MAX_LISTED_IN_CYCLE])
            raise cycle[0].line.error(
                f"A definition needs itself: {chain}. "
                "Break the circle, or make one of them a state."
            ) from None
        return [names[key] for key in order if key in uses and names[key].kind != "function"]

    def _names_in(self, expression: Expression) -> Iterator[str]:
        for symbol in expression:
            if symbol.kind in ("name", "call"):
                yield self._key(symbol.text)
            yield from self._names_in(symbol.body)

    def _expanded(self, symbols: Expression, local: dict[str, int], line: Line, depth: int) -> int:
        """Put a postfix expression on the tape, and return its position. `local` has the arguments
        of the function that it is in, and the index of a sum."""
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
                stack.append(self._symbol(symbol, inputs, local, line, depth + 1))
        except LineError:
            raise
        except InputError as error:
            raise line.error(error) from None
        return stack[0]

    def _symbol(
        self, symbol: Symbol, inputs: list[int], local: dict[str, int], line: Line, depth: int
    ) -> int:
        """The position of one symbol's value, given those of its `inputs`."""
        key = self._key(symbol.text)
        if symbol.kind == "number":
            return self._constant(float(symbol.text))
        if symbol.kind == "name":
            return local[key] if key in local else self._look_up(symbol.text)
        if symbol.kind == "operator":
            return self._apply(symbol.text, *inputs)
        if symbol.kind == "sum":
            total, (first, last) = self._constant(0), map(self._integer, inputs)
            for index in range(first, last + 1):
                term = self._expanded(
                    symbol.body, {**local, "i'": self._constant(index)}, line, depth
                )
                total = self._apply("+", total, term)
            return total
        defined = self._statements.names.get(key)
        if defined is not None and defined.arguments:
            _check_arity(symbol, len(defined.arguments))
            if (call := (key, tuple(inputs))) not in self._calls:
                arguments = dict(zip(defined.arguments, inputs, strict=True))
                self._calls[call] = self._expanded(
                    defined.expression, arguments, defined.line, depth
                )
            return self._calls[call]
        if key in _NOT_TAKEN and defined is None:
            raise line.not_taken(_NOT_TAKEN[key])
        return self._built_in(symbol, inputs, local, line)

    def _built_in(
        self, symbol: Symbol, inputs: list[int], local: dict[str, int], line: Line
    ) -> int:
        """The position of a call of a function that the text does not define."""
        key = self._key(symbol.text)
        if key == "shift":
            _check_arity(symbol, 2)
            return self._shifted(inputs[0], self._integer(inputs[1]))
        if key in FUNCTIONS:
            _check_arity(symbol, FUNCTIONS[key].arity)
            return self._apply(key, *inputs)
        if (
            key in self._scope
            and self._entries[self._scope[key]].operation == "state"
            and len(inputs) == 1
        ):
            if inputs[0] == self._scope["t"] and not self._statements.is_xpp:
                return self._scope[key]
            if self._is_earlier(inputs[0]):
                remedy = "Give the earlier value a component of its own, as in y(t+1) = x"
                raise line.not_taken(
                    "a delay",
                    remedy if self._statements.is_map else "Replace it with a chain of stages",
                )
        if key in self._scope or key in local:
            raise InputError(f"{symbol.text} is no function. For a product, write * before the (.")
        defined = [each.name for each in self._statements.of_kind("function")]
        raise unknown("function", symbol.text, [*defined[:_MAX_LISTED_FUNCTIONS], *FUNCTIONS])

    def _is_earlier(self, position: int) -> bool:
        """Whether it is the time, less something."""
        operation, inputs, _ = self._entries[position]
        return operation == "-" and (inputs[0] == self._scope["t"] or self._is_earlier(inputs[0]))

    def _look_up(self, name: str) -> int:
        """The position of a global name."""
        if (key := self._key(name)) in self._scope:
            return self._scope[key]
        if key in self._statements.names:
            raise InputError(f"{name} is a function. Give it its arguments.")
        if key in self._statements.aux:
            raise InputError(f"{name} is aux, which is only output. Define it as {name} = ... too.")
        if key == "i'":
            raise InputError("i' is the index of sum(first, last)of(...), and only known there.")
        alike = [each for each in self._scope if each.lower() == name.lower()]
        guess = f" Did you mean {alike[0]}?" if alike else ""
        keyword = "par " * self._statements.is_xpp
        raise InputError(f"{name} is not defined.{guess} Give it a value, as in {keyword}{name}=1.")

    def _shifted(self, position: int, by: int) -> int:
        """XPPAUT's `shift`: the state or parameter that is declared so many places later. Their
        entries are in that order."""
        kind, shifted = self._entries[position].operation, position + by
        if kind not in ("state", "parameter"):
            raise InputError("shift works here on states and parameters only. Write out the names.")
        if not (0 <= shifted < len(self._entries) and self._entries[shifted].operation == kind):
            raise InputError(f"A shift by {by} leaves the {kind}s. Make it smaller.")
        return shifted

    def _integer(self, position: int) -> int:
        entry = self._entries[position]
        if entry.operation != "constant" or not math.isfinite(float(entry.detail)):
            raise InputError(
                "The ends of a sum and the length of a shift cannot vary. Make each a constant, "
                "with number in place of par."
            )
        return int(float(entry.detail))

    def _apply(self, operation: str, *inputs: int) -> int:
        entries = [self._entries[position] for position in inputs]
        if all(entry.operation == "constant" for entry in entries):
            return self._constant(computed(operation, [float(entry.detail) for entry in entries]))
        return self._add(TapeEntry(operation, inputs))

    def _constant(self, value: float) -> int:
        return self._add(TapeEntry("constant", (), repr(float(value))))  # As text, -0.0 is not 0.0.

    def _add(self, entry: TapeEntry) -> int:
        """The entry's position, which is new only if no equal entry is on the tape."""
        position = self._positions.setdefault(entry, len(self._entries))
        if position == len(self._entries):
            if position > limits.OPERATIONS:
                raise _too_large()
            self._entries.append(entry)
        return position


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
