"""Translates a Python function's syntax tree into the body of an LLVM function.

| | what may be used |
|---|---|
| statements | assignments, `for` over a `range`, `while`, `if`, `break`, `return`, `assert` |
| numbers | arithmetic, comparisons, `abs`, `min`, `max`, `int`, `np.sqrt`, `np.copysign` |
| arrays | leading indices, `shape`, `len`, `np.empty`, `np.zeros`, `in_lanes` |
| vectors of `LANES` | as numbers; and `np.where`, `np.any`, `np.all`, `&`, `|` |
| functions | `call`, and any of a module's own that keeps to this table, which is inlined |

Unlike in Python, an index is neither checked nor counted from the end, a variable keeps the type of
its first value, a vector that is read from an array is a copy, and both arms of a conditional
expression are computed. `min` and `max` give their second argument if either is NaN.
"""

import ast
import builtins
import ctypes
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxchain._backends.disk import source_of

from .runtime import Runtime
from .values import FLAG, INTEGER, LANES, Array, Builder, Scalar, constant

_OPERATORS = {"mult": "mul", "bitand": "and", "bitor": "or"}
_MAX_UNROLLED = 8  # Iterations of an innermost loop whose limits are constants.
_INTRINSICS: dict[Any, str] = {abs: "fabs", np.sqrt: "sqrt", np.copysign: "copysign"}


def call(address: int, array: np.ndarray) -> None:
    """Calls the machine code `void function(double *)` at an address."""
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)(array.ctypes.data)


def in_lanes(array: np.ndarray) -> np.ndarray:
    """A view of an array, with its last axis cut into vectors."""
    return array.reshape(*array.shape[:-1], -1, LANES)


class Inlined:
    """One call of a function, translated where it is made. `result` is the place of its value."""

    def __init__(
        self, builder: Builder, runtime: Runtime, function: Callable[..., Any], arguments: list[Any]
    ) -> None:
        tree = _definitions(function.__code__.co_filename)[function.__name__]
        self._builder, self._runtime = builder, runtime
        self._globals = vars(builtins) | function.__globals__
        self._locals: dict[str, Array | Scalar] = {}
        self._end, self._loop_ends = builder.name(), list[str]()
        self.result: Scalar | None = None
        for parameter, value in zip(tree.args.args, arguments, strict=True):
            self._assign(ast.Name(parameter.arg), value)
        self._run(tree.body[ast.get_docstring(tree) is not None :])
        builder.jump(self._end, self._end)

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, statement: ast.stmt) -> None:
        builder = self._builder
        match statement:
            case ast.Assign([target], value):
                self._assign(target, self._value(value))
            case ast.AugAssign(target, op, value):
                self._assign(target, self._value(ast.BinOp(target, op, value)))
            case ast.Expr(value):
                self._value(value)
            case ast.Assert(test):
                self._runtime.require(self._value(test), AssertionError)
            case ast.If(test, body, otherwise):
                other, end = builder.name(), builder.name()
                builder.unless(self._value(test), other)
                self._run(body)
                builder.jump(end, other)
                self._run(otherwise)
                builder.jump(end, end)
            case ast.While(test, body, []):
                self._loop(lambda: self._value(test), lambda: self._run(body))
            case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                self._for(target, limits, body)
            case ast.Break():
                builder.jump(self._loop_ends[-1])
            case ast.Return(returned):
                if returned is not None:
                    found = self._value(returned)
                    self.result = self.result or builder.variable(found.type)
                    builder.store(self.result, found)
                builder.jump(self._end)
            case _:
                raise NotImplementedError(ast.unparse(statement))

    def _loop(self, test: Callable[[], Scalar], body: Callable[[], None]) -> None:
        builder, start = self._builder, self._builder.name()
        self._loop_ends.append(builder.name())
        builder.jump(start, start)
        builder.unless(test(), self._loop_ends[-1])
        body()
        builder.jump(start, self._loop_ends.pop())

    def _for(self, target: ast.expr, limits: list[ast.expr], body: list[ast.stmt]) -> None:
        builder, counter = self._builder, self._builder.variable(INTEGER)
        first, stop = [constant(0), *map(self._value, limits[:2])][-2:]
        step = self._value(limits[2]) if limits[2:] else constant(1)  # It must be a constant.
        if first.is_literal and stop.is_literal and _is_short(body):
            values = range(*(int(limit.text) for limit in (first, stop, step)))
            if len(values) <= _MAX_UNROLLED:
                for value in values:
                    self._assign(target, constant(value))
                    self._run(body)
                return
        builder.store(counter, first)
        op = "lt" if int(step.text) > 0 else "gt"

        def iterate() -> None:
            self._assign(target, builder.load(counter))
            self._run(body)
            builder.store(counter, builder.binary("add", builder.load(counter), step))

        self._loop(lambda: builder.compare(op, builder.load(counter), stop), iterate)

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Tuple(targets):
                for each, part in zip(targets, value, strict=True):
                    self._assign(each, part)
            case ast.Name(name) if isinstance(value, Array):
                if name in self._locals:
                    raise NotImplementedError(f"a second array named {name}")
                self._locals[name] = value
            case ast.Name(name) if name not in self._locals:
                self._locals[name] = self._builder.variable(value.type)
                self._assign(target, value)
            case _:
                place = self._place(target)
                assert isinstance(place, Scalar), f"{ast.unparse(target)} is an array"
                self._builder.store(place, value)

    def _place(self, expression: ast.expr) -> Array | Scalar:
        """The array that an expression names, or where its number is kept."""
        if isinstance(expression, ast.Name):
            return self._locals[expression.id]
        assert isinstance(expression, ast.Subscript)
        indices = self._value(expression.slice)
        indices = indices if isinstance(indices, list) else [indices]
        return self._builder.part(self._value(expression.value), indices)

    def _value(self, expression: ast.expr) -> Any:
        """A `Scalar`, an `Array`, a list for a tuple, or a global module or function."""
        builder = self._builder
        match expression:
            case ast.Constant(int(value) | float(value)):
                return constant(value)
            case ast.UnaryOp(ast.USub(), ast.Constant(int(value) | float(value))):
                return constant(-value)
            case ast.Name(name) if name not in self._locals:
                return _global(self._globals[name])
            case ast.Attribute(owner, "shape"):
                return list(self._value(owner).shape)
            case ast.Attribute(owner, name):
                return _global(getattr(self._value(owner), name))
            case ast.Subscript(ast.Attribute(_, "shape") as shape, ast.Constant(int(axis))):
                return self._value(shape)[axis]
            case ast.Name() | ast.Subscript():
                place = self._place(expression)
                return place if isinstance(place, Array) else builder.load(place)
            case ast.Tuple(parts):
                return [*map(self._value, parts)]
            case ast.BinOp(left, op, right):
                name = _name_of(op)
                return builder.binary(_OPERATORS.get(name, name), *map(self._value, (left, right)))
            case ast.UnaryOp(ast.USub(), operand):
                return builder.binary("mul", constant(-1), self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return builder.binary("xor", constant(True), self._value(operand))
            case ast.Compare(left, [comparison], [right]):
                return builder.compare(_name_of(comparison), *map(self._value, (left, right)))
            case ast.BoolOp(logic, operands):
                return self._short_circuit(isinstance(logic, ast.Or), operands)
            case ast.IfExp(test, yes, no):
                return builder.select(*map(self._value, (test, yes, no)))
            case ast.Call(function, arguments, []):
                return self._call(self._value(function), [*map(self._value, arguments)])
        raise NotImplementedError(ast.unparse(expression))

    def _short_circuit(self, is_or: bool, operands: list[ast.expr]) -> Scalar:
        builder = self._builder
        result, end = builder.variable(FLAG), builder.name()
        for operand in operands:
            builder.store(result, value := self._value(operand))
            builder.unless(builder.binary("xor", value, constant(is_or)), end)
        builder.jump(end, end)
        return builder.load(result)

    def _call(self, function: Any, arguments: list[Any]) -> Any:
        builder, first = self._builder, arguments[0]
        if function in _INTRINSICS:
            return builder.intrinsic(_INTRINSICS[function], *arguments)
        if function in (min, max):
            is_first = builder.compare("lt" if function is min else "gt", *arguments)
            return builder.select(is_first, *arguments)
        if function in (np.any, np.all):
            if first.type == FLAG:
                return first
            op = "or" if function is np.any else "and"
            return builder.value(FLAG, f"call i1 @llvm.vector.reduce.{op}.v{LANES}i1({first})")
        if function in (np.empty, np.zeros):
            shape = tuple(first) if isinstance(first, list) else (first,)
            return self._runtime.allocate(shape, zeroed=function is np.zeros)
        if function is np.where:
            return builder.select(*arguments)
        if function is in_lanes:
            count, rest = (
                builder.binary(op, first.shape[-1], constant(LANES)) for op in ("floordiv", "mod")
            )
            self._runtime.require(builder.compare("eq", rest, constant(0)), AssertionError)
            return Array(first.pointer, (*first.shape[:-1], count, constant(LANES)), True)
        if function is len:
            return first.shape[0]
        if function is int:
            return builder.value(INTEGER, f"fptosi {first} to i64")
        if function is call:
            code = builder.value("ptr", f"inttoptr {first} to ptr")
            return builder.do(f"call void {code.text}(ptr {arguments[1].pointer})")
        inlined = Inlined(builder, self._runtime, inspect.unwrap(function), arguments)
        return inlined.result and builder.load(inlined.result)


@functools.cache
def _definitions(file: str) -> dict[str, ast.FunctionDef]:
    statements = ast.parse(source_of(Path(file))).body
    return {each.name: each for each in statements if isinstance(each, ast.FunctionDef)}


def _is_short(body: list[ast.stmt]) -> bool:
    """Whether a loop's body is only a few assignments."""
    return len(body) <= 4 and all(isinstance(each, ast.Assign | ast.AugAssign) for each in body)


def _global(value: Any) -> Any:
    return constant(value) if isinstance(value, int | float) else value


def _name_of(operator: ast.AST) -> str:
    return type(operator).__name__.lower()
