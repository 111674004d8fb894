"""Operations, loads and stores as LLVM text in which every scalar is a vector of lanes."""

from collections.abc import Sequence

import numpy as np

from jaxchain._backends.ir import library
from jaxchain._backends.ir.graph import BOOL, Node
from jaxchain._backends.ir.instructions import Operation
from jaxchain._backends.ir.syntax import ScalarSyntax

from .registers import Value, value_of


class VectorSyntax(ScalarSyntax):
    """Prints one function's instructions, for vector registers of `lanes` values of `dtype`.

    Where the lanes take several registers, `part` is the one that is being printed. LLVM keeps
    loads and stores that are `volatile` as the register allocator chose them.
    """

    def __init__(
        self, lanes: int, dtype: np.dtype, definitions: dict[str, str], fuses: bool, volatile: bool
    ) -> None:
        super().__init__(definitions, fuses=fuses)
        self.lanes, self.part, self._volatile = lanes, 0, "volatile " * volatile
        # Booleans are stored as the masks that a comparison of `dtype` gives.
        self._mask_type = self.type(np.dtype(f"i{dtype.itemsize}"))
        self._loaded: dict[Value, str] = {}

    def type(self, dtype: np.dtype) -> str:
        return f"<{self.lanes} x {super().type(dtype)}>"

    def suffix(self, dtype: np.dtype) -> str:
        return f"v{self.lanes}{super().suffix(dtype)}"

    def value(self, node: Node) -> str:
        if name := self._loaded.get(value_of(node, self.part)):
            return name
        if node.op == "constant":
            return f"splat ({super().type(node.dtype)} {super().value(node)})"
        return f"{super().value(node)}.{self.part}"

    def group(self, operations: Sequence[Operation]) -> list[str]:
        result, last, _ = operations[-1]
        return self._library_call(result) if last == "library" else super().group(operations)

    def load(self, node: Node, pointer: str) -> list[str]:
        name = self._loaded[value_of(node, self.part)] = f"{pointer}.value"
        if node.dtype != BOOL:
            return [
                f"{name} = load {self._volatile}{self.type(node.dtype)}, ptr {pointer}, align 16"
            ]
        load = f"{name}.mask = load {self._volatile}{self._mask_type}, ptr {pointer}, align 16"
        return [load, f"{name} = icmp slt {self._mask_type} {name}.mask, zeroinitializer"]

    def broadcast(self, node: Node, pointer: str) -> list[str]:
        """A load of one number into every lane."""
        name = self._loaded[value_of(node, self.part)] = f"{pointer}.value"
        vector, scalar = self.type(node.dtype), super().type(node.dtype)
        return [
            f"{name}.one = load {self._volatile}{scalar}, ptr {pointer}",
            f"{name}.first = insertelement {vector} poison, {scalar} {name}.one, i32 0",
            f"{name} = shufflevector {vector} {name}.first, {vector} poison, "
            f"<{self.lanes} x i32> zeroinitializer",
        ]

    def store(self, node: Node, pointer: str) -> list[str]:
        lines, value = [], self.typed(node)
        if node.dtype == BOOL:
            lines.append(f"{pointer}.mask = sext {value} to {self._mask_type}")
            value = f"{self._mask_type} {pointer}.mask"
        return [*lines, f"store {self._volatile}{value}, ptr {pointer}, align 16"]

    def lookup(self, node: Node) -> str:
        """A load for one lane after another, which few processors do more quickly as a gather."""
        name, vector, entry = self.value(node), self.type(node.dtype), super().type(node.dtype)
        lines, filled = [], "poison"
        for lane in range(self.lanes):
            own = f"{name}.lane{lane}"
            result = name if lane == self.lanes - 1 else f"{own}.filled"
            lines += [
                f"{own}.asked = extractelement {self.typed(node.args[0])}, i32 {lane}",
                self.table_entry(own, node.detail, f"{own}.asked"),
                f"{result} = insertelement {vector} {filled}, {entry} {own}, i32 {lane}",
            ]
            filled = result
        return "\n  ".join(lines)

    def _library_call(self, node: Node) -> list[str]:
        """A call of a scalar function for one lane after another, in those lanes that want it."""
        function, vector, mask = node.detail, self.type(node.dtype), f"i{self.lanes}"
        args, scalar = range(len(node.args) - 1), super().type(node.dtype)
        extracts = "\n  ".join(f"%x{i} = extractelement {vector} %a{i}, {mask} %lane" for i in args)
        parameters = ", ".join(f"{vector} %a{i}" for i in args)
        self.definitions[function] = f"""
{library.definition(function)}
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
  %y = call {scalar} @{function}({", ".join(f"{scalar} %x{i}" for i in args)})
  %updated = insertelement {vector} %result, {scalar} %y, {mask} %lane
  %less = sub {mask} %left, 1
  %rest = and {mask} %left, %less
  br label %test
done:
  ret {vector} %result
}}"""
        self.definitions["cttz"] = f"declare {mask} @llvm.cttz.{mask}({mask}, i1)"
        name, values = self.value(node), ", ".join(map(self.typed, node.args[1:]))
        return [
            f"{name}.wanted = bitcast {self.typed(node.args[0])} to {mask}",
            f"{name} = call {vector} @each_{function}({mask} {name}.wanted, {values})",
        ]
