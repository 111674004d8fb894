"""The values of a compiled loop, and the LLVM instructions that act on them."""

import operator
import struct
from typing import NamedTuple

LANES = 4
"""An array that a loop makes with this last axis holds vectors, which one instruction acts on."""

FLAG, INTEGER, FLOAT = "i1", "i64", "double"
MASK, VECTOR = f"<{LANES} x i1>", f"<{LANES} x double>"
_ON_INTEGERS = {
    "add": "add nsw",
    "sub": "sub nsw",
    "mul": "mul nsw",
    "floordiv": "sdiv",
    "mod": "srem",
}
_COMPARISONS = {"lt": "lt", "lte": "le", "gt": "gt", "gte": "ge", "eq": "eq", "noteq": "ne"}


class Scalar(NamedTuple):
    """A number or a flag, or a vector of them: its LLVM type, and its name or literal."""

    type: str
    text: str

    @property
    def is_literal(self) -> bool:
        return not self.text.startswith("%")

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


class Array(NamedTuple):
    """A contiguous array of float64."""

    pointer: str
    shape: tuple[Scalar, ...]
    has_lanes: bool = False


def constant(value: float) -> Scalar:
    if isinstance(value, bool):
        return Scalar(FLAG, str(value).lower())
    if isinstance(value, int):
        return Scalar(INTEGER, str(value))
    return Scalar(FLOAT, "0x" + struct.pack(">d", value).hex())


class Builder:
    """The text of one LLVM function's body, to which instructions are added."""

    def __init__(self) -> None:
        self._variables, self._lines, self._count = list[str](), list[str](), 0

    def text(self) -> str:
        return "\n  ".join(["entry:", *self._variables, *self._lines])

    def name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def value(self, type_: str, instruction: str) -> Scalar:
        self.do(f"%{(name := self.name())} = {instruction}")
        return Scalar(type_, f"%{name}")

    def variable(self, type_: str) -> Scalar:
        """A place on the stack, at first zero, with the type of what it holds."""
        place = f"%{self.name()}"
        self._variables += [
            f"{place} = alloca {type_}",
            f"store {type_} zeroinitializer, ptr {place}",
        ]
        return Scalar(type_, place)

    def load(self, place: Scalar) -> Scalar:
        return self.value(place.type, f"load {place.type}, ptr {place.text}, align {_align(place)}")

    def store(self, place: Scalar, value: Scalar) -> None:
        self.do(f"store {self.widened(value, place.type)}, ptr {place.text}, align {_align(place)}")

    def jump(self, label: str, then: str | None = None) -> None:
        """Goes to `label`. What is added next is the block `then`, or else is never reached."""
        self.do(f"br label %{label}\n{then or self.name()}:")

    def unless(self, condition: Scalar, label: str) -> None:
        """Goes to `label` if the condition is false."""
        then = self.name()
        self.do(f"br {self.widened(condition, FLAG)}, label %{then}, label %{label}\n{then}:")

    def widened(self, value: Scalar, type_: str) -> Scalar:
        """The value as a type that can hold it."""
        if value.type == type_:
            return value
        if (value.type, type_) == (INTEGER, FLOAT):
            return self.value(FLOAT, f"sitofp {value} to double")
        if type_ not in (VECTOR, MASK):
            raise TypeError(f"A value of type {value.type} cannot become one of type {type_}.")
        entry = self.widened(value, FLOAT if type_ == VECTOR else FLAG)
        first = self.value(type_, f"insertelement {type_} poison, {entry}, i32 0")
        everywhere = f"<{LANES} x i32> zeroinitializer"
        return self.value(type_, f"shufflevector {first}, {type_} poison, {everywhere}")

    def alike(self, *values: Scalar, least: str = FLAG) -> list[Scalar]:
        """The values, all in the widest of their types and `least`."""
        types = least, *(value.type for value in values)
        widest = max(types, key=[FLAG, MASK, INTEGER, FLOAT, VECTOR].index)
        return [self.widened(value, widest) for value in values]

    def binary(self, op: str, left: Scalar, right: Scalar) -> Scalar:
        """An arithmetic or a logical operation. Integers that are divided must not be negative."""
        left, right = self.alike(left, right, least=FLOAT if op == "div" else FLAG)
        if left.type == INTEGER and left.is_literal and right.is_literal:
            return constant(getattr(operator, op)(int(left.text), int(right.text)))
        if left.type in (FLOAT, VECTOR):
            op = f"f{op} contract"
        elif left.type == INTEGER:
            op = _ON_INTEGERS[op]
        return self.value(left.type, f"{op} {left}, {right.text}")

    def compare(self, op: str, left: Scalar, right: Scalar) -> Scalar:
        (left, right), op = self.alike(left, right), _COMPARISONS[op]
        if left.type == INTEGER:
            test = f"icmp {op if op in ('eq', 'ne') else 's' + op}"
        else:
            test = f"fcmp {'une' if op == 'ne' else 'o' + op}"
        return self.value(MASK if left.type == VECTOR else FLAG, f"{test} {left}, {right.text}")

    def select(self, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
        yes, no = self.alike(yes, no, least=VECTOR if condition.type == MASK else FLAG)
        return self.value(yes.type, f"select {condition}, {yes}, {no}")

    def intrinsic(self, name: str, *arguments: Scalar) -> Scalar:
        """One of LLVM's functions of floats."""
        values = self.alike(*arguments, least=FLOAT)
        type_, listed = values[0].type, ", ".join(map(str, values))
        suffix = f"v{LANES}f64" if type_ == VECTOR else "f64"
        return self.value(type_, f"call {type_} @llvm.{name}.{suffix}({listed})")

    def size(self, shape: tuple[Scalar, ...]) -> Scalar:
        size = constant(1)
        for length in shape:
            size = self.binary("mul", size, length)
        return size

    def part(self, array: Array, indices: list[Scalar]) -> Array | Scalar:
        """The subarray at these leading indices, or the place of a number or of a vector."""
        offset, rest = constant(0), array.shape[len(indices) :]
        for index, length in zip(indices, array.shape[: len(indices)], strict=True):
            offset = self.binary("add", self.binary("mul", offset, length), index)
        offset = self.widened(self.binary("mul", offset, self.size(rest)), INTEGER)
        at = self.value("ptr", f"getelementptr inbounds double, ptr {array.pointer}, {offset}")
        if len(rest) > array.has_lanes:
            return Array(at.text, rest, array.has_lanes)
        return Scalar(VECTOR if rest else FLOAT, at.text)


def _align(place: Scalar) -> int:
    return 1 if place.type in (FLAG, MASK) else 8
