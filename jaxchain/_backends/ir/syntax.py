"""Single operations of the scalar graph as LLVM text."""

import struct

import numpy as np

from .graph import BOOL, COMPARISONS, Node
from .instructions import Operation
from .tables import Table

# Ordered, so false for NaN, except that NaN differs from everything.
_FLOAT_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = frozenset({"ceil", "copysign", "fabs", "floor", "fma", "rint", "round", "sqrt"})


class ScalarSyntax:
    """Prints operations on scalars, and adds the intrinsics that they call to `definitions`.

    A back end whose values are not scalars overrides `type`, `suffix` and `value`. Loads, stores
    and calls are left to the back end. So is the operation "library", since every target has its
    own C library. A "lookup" is several lines, and adds its table to `definitions`.
    """

    fast_math_flags: tuple[str, ...] = ()

    def __init__(self, definitions: dict[str, str]) -> None:
        self.definitions = definitions

    def type(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "double" if dtype.itemsize == 8 else "float"
        return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"

    def suffix(self, dtype: np.dtype) -> str:
        """The type as it is spelled in an intrinsic's name."""
        return f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def value(self, node: Node) -> str:
        """A constant's literal, or the name of any other node."""
        if node.op != "constant":
            return f"%v{node.number}"
        if node.dtype.kind == "f":
            return "0x" + struct.pack(">d", float(node.detail)).hex()
        return str(bool(node.detail)).lower() if node.dtype == BOOL else str(int(node.detail))

    def typed(self, node: Node) -> str:
        return f"{self.type(node.dtype)} {self.value(node)}"

    def operation(self, operation: Operation) -> str:
        """The line that defines the operation's node."""
        node, op, args = operation
        first, typed = args[0], ", ".join(map(self.typed, args))
        operands = ", ".join([self.typed(first), *map(self.value, args[1:])])
        is_float, sign = first.dtype.kind == "f", "s" if first.dtype.kind == "i" else "u"
        if op == "lookup":
            return self.lookup(node)
        if op in _INTRINSICS:
            text = self._intrinsic(f"llvm.{op}.{self.suffix(node.dtype)}", node)
        elif op == "select":
            text = f"select {typed}"
        elif op == "bitcast":
            text = f"bitcast {typed} to {self.type(node.dtype)}"
        elif op == "convert":
            text = self._conversion(node)
        elif op in COMPARISONS and is_float:
            text = f"fcmp {_FLOAT_COMPARISONS[op]} {operands}"
        elif op in COMPARISONS:
            text = f"icmp {op if op in ('eq', 'ne') else sign + op} {operands}"
        elif is_float:
            text = " ".join([f"f{op}", *self.fast_math_flags, operands])
        else:
            text = f"{sign + op if op in ('div', 'rem') else op} {operands}"
        return f"{self.value(node)} = {text}"

    def lookup(self, node: Node) -> str:
        return self.table_entry(self.value(node), node.detail, self.value(node.args[0]))

    def table_entry(self, name: str, table: Table, index: str) -> str:
        """The lines that define the scalar `name` as the entry of a table at a scalar index.

        No index reads outside the table, not even one from a lane or thread that has no member.
        """
        values, kind = table.values, ScalarSyntax.type(self, table.values.dtype)
        if table.name not in self.definitions:
            contents = f'[{values.nbytes} x i8] c"\\{values.tobytes().hex(chr(92))}"'
            self.definitions[table.name] = f"@{table.name} = internal constant {contents}, align 8"
        lines = [
            f"{name}.inside = icmp ult i32 {index}, {len(values)}",
            f"{name}.index = select i1 {name}.inside, i32 {index}, i32 {len(values) - 1}",
            f"{name}.at = getelementptr {kind}, ptr @{table.name}, i32 {name}.index",
            f"{name} = load {kind}, ptr {name}.at",
        ]
        return "\n  ".join(lines)

    def _intrinsic(self, name: str, node: Node) -> str:
        result = self.type(node.dtype)
        types = ", ".join(self.type(arg.dtype) for arg in node.args)
        self.definitions[name] = f"declare {result} @{name}({types})"
        return f"call {result} @{name}({', '.join(map(self.typed, node.args))})"

    def _conversion(self, node: Node) -> str:
        """The cast to the node's type. From a float to an integer it saturates, as XLA's does."""
        source, target = node.args[0].dtype, node.dtype
        if source.kind == "f" and target.kind != "f":
            cast = "fptosi" if target.kind == "i" else "fptoui"
            return self._intrinsic(
                f"llvm.{cast}.sat.{self.suffix(target)}.{self.suffix(source)}", node
            )
        if source.kind == "f":
            cast = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            cast = "sitofp" if source.kind == "i" else "uitofp"
        elif source == BOOL or target.itemsize > source.itemsize:
            cast = "sext" if source.kind == "i" else "zext"
        else:
            cast = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return f"{cast} {self.typed(node.args[0])} to {self.type(target)}"
