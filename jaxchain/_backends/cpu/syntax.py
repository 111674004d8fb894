"""Operations of the scalar graph as LLVM text, in which every scalar is a vector of lanes."""

import struct
from collections.abc import Sequence

import numpy as np

from jaxchain._backends.ir.graph import BOOL, COMPARISONS, Node

from .registers import Value, value_of

_FLOAT_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = frozenset({"ceil", "copysign", "fabs", "floor", "fma", "rint", "round", "sqrt"})


def _scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(node: Node) -> str:
    if node.dtype.kind == "f":
        return "0x" + struct.pack(">d", float(node.detail)).hex()
    return str(bool(node.detail)).lower() if node.dtype == BOOL else str(int(node.detail))


class Syntax:
    """For one function, and `lanes` in a register. What it calls is added to `definitions`."""

    def __init__(self, lanes: int, dtype: np.dtype, definitions: dict[str, str]) -> None:
        self.lanes, self.register, self._definitions = lanes, 0, definitions
        self._words = self._type(np.dtype(f"i{dtype.itemsize}"))  # What a comparison gives.
        self._loaded: dict[Value, str] = {}

    def _type(self, dtype: np.dtype) -> str:
        return f"<{self.lanes} x {_scalar_type(dtype)}>"

    def _suffix(self, dtype: np.dtype) -> str:
        return f"v{self.lanes}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _value(self, node: Node) -> str:
        if name := self._loaded.get(value_of(node, self.register)):
            return name
        if node.op == "constant":
            return f"splat ({_scalar_type(node.dtype)} {_literal(node)})"
        return f"%v{node.number}.{self.register}"

    def typed(self, node: Node) -> str:
        return f"{self._type(node.dtype)} {self._value(node)}"

    # Volatile, so that LLVM keeps to the moves that it is given.
    def load(self, node: Node, address: str) -> list[str]:
        name = self._loaded[value_of(node, self.register)] = f"{address}.value"
        if node.dtype != BOOL:
            return [f"{name} = load volatile {self._type(node.dtype)}, ptr {address}, align 16"]
        load = f"{name}.words = load volatile {self._words}, ptr {address}, align 16"
        return [load, f"{name} = icmp slt {self._words} {name}.words, zeroinitializer"]

    def store(self, node: Node, address: str) -> list[str]:
        lines, value = [], self.typed(node)
        if node.dtype == BOOL:
            lines.append(f"{address}.words = sext {value} to {self._words}")
            value = f"{self._words} {address}.words"
        return [*lines, f"store volatile {value}, ptr {address}, align 16"]

    def operation(self, node: Node, op: str, args: Sequence[Node]) -> list[str]:
        name, first = self._value(node), args[0]
        typed = ", ".join(map(self.typed, args))
        operands = ", ".join([self.typed(first), *map(self._value, args[1:])])
        is_float, sign = first.dtype.kind == "f", "s" if first.dtype.kind == "i" else "u"
        if op in _INTRINSICS:
            text = self._intrinsic(f"llvm.{op}.{self._suffix(node.dtype)}", node)
        elif op == "library":
            return self._library_call(node)
        elif op == "select":
            text = f"select {typed}"
        elif op == "bitcast":
            text = f"bitcast {typed} to {self._type(node.dtype)}"
        elif op == "convert":
            text = self._conversion(node)
        elif op in COMPARISONS and is_float:
            text = f"fcmp {_FLOAT_COMPARISONS[op]} {operands}"
        elif op in COMPARISONS:
            text = f"icmp {op if op in ('eq', 'ne') else sign + op} {operands}"
        elif is_float:
            # Fusing a multiply and an add is the only liberty: NaN and infinity must survive.
            text = f"f{op} contract {operands}"
        else:
            text = f"{sign + op if op in ('div', 'rem') else op} {operands}"
        return [f"{name} = {text}"]

    def _intrinsic(self, name: str, node: Node) -> str:
        result = self._type(node.dtype)
        types = ", ".join(self._type(arg.dtype) for arg in node.args)
        self._definitions[name] = f"declare {result} @{name}({types})"
        return f"call {result} @{name}({', '.join(map(self.typed, node.args))})"

    def _conversion(self, node: Node) -> str:
        source, target = node.args[0].dtype, node.dtype
        if source.kind == "f" and target.kind != "f":
            cast = "fptosi" if target.kind == "i" else "fptoui"
            return self._intrinsic(
                f"llvm.{cast}.sat.{self._suffix(target)}.{self._suffix(source)}", node
            )
        if source.kind == "f":
            cast = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            cast = "sitofp" if source.kind == "i" else "uitofp"
        elif source == BOOL or target.itemsize > source.itemsize:
            cast = "sext" if source.kind == "i" else "zext"
        else:
            cast = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return f"{cast} {self.typed(node.args[0])} to {self._type(target)}"

    def _library_call(self, node: Node) -> list[str]:
        function, vector, mask = node.detail, self._type(node.dtype), f"i{self.lanes}"
        args = range(len(node.args) - 1)
        extracts = "\n  ".join(f"%x{i} = extractelement {vector} %a{i}, {mask} %lane" for i in args)
        parameters = ", ".join(f"{vector} %a{i}" for i in args)
        self._definitions[function] = f"""
declare double @{function}({", ".join("double" for _ in args)}) nounwind
define internal {vector} @each_{function}({mask} %wanted, {parameters}) noinline nounwind {{
entry:
  br label %test
test:
  %left = phi {mask} [%wanted, %entry], [%rest, %call]
  %result = phi {vector} [zeroinitializer, %entry], [%updated, %call]
  %none = icmp eq {mask} %left, 0
  br i1 %none, label %done, label %call
call:
  %lane = call {mask} @llvm.cttz.{mask}({mask} %left, i1 true)
  {extracts}
  %y = call double @{function}({", ".join(f"double %x{i}" for i in args)})
  %updated = insertelement {vector} %result, double %y, {mask} %lane
  %less = sub {mask} %left, 1
  %rest = and {mask} %left, %less
  br label %test
done:
  ret {vector} %result
}}"""
        self._definitions["cttz"] = f"declare {mask} @llvm.cttz.{mask}({mask}, i1)"
        name, values = self._value(node), ", ".join(map(self.typed, node.args[1:]))
        return [
            f"{name}.wanted = bitcast {self.typed(node.args[0])} to {mask}",
            f"{name} = call {vector} @each_{function}({mask} {name}.wanted, {values})",
        ]
