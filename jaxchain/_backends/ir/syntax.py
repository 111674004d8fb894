"""Single operations of the scalar graph as LLVM text."""

import struct
from collections.abc import Iterable, Sequence

import numpy as np

from .graph import BOOL, COMPARISONS, Node
from .instructions import Operation
from .tables import Table

# Ordered, so false for NaN, except that NaN differs from everything.
_FLOAT_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = frozenset({"ceil", "copysign", "fabs", "floor", "fma", "rint", "round", "sqrt"})


def constant_array(name: str, data: bytes, *, align: int) -> str:
    """The definition of a read-only global that holds these bytes."""
    contents = f'[{len(data)} x i8] c"\\{data.hex(chr(92))}"'
    return f"@{name} = internal constant {contents}, align {align}"


def joined(lines: Iterable[str]) -> str:
    """The lines, indented for a function's body."""
    return "\n  ".join(lines)


def copy_function(pointer: str, attributes: str) -> str:
    """The function that copies n float64 between strided arrays, for this type of pointer."""
    return f"""
define internal void @copy({pointer} %to, i64 %to.step, {pointer} %from, i64 %from.step,
                           i64 %n) {attributes} {{
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %move]
  %more = icmp ult i64 %i, %n
  br i1 %more, label %move, label %done
move:
  %from.index = mul i64 %i, %from.step
  %to.index = mul i64 %i, %to.step
  %source = getelementptr double, {pointer} %from, i64 %from.index
  %target = getelementptr double, {pointer} %to, i64 %to.index
  %value = load double, {pointer} %source
  store double %value, {pointer} %target
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}}"""


class ScalarSyntax:
    """Prints operations on scalars, and adds whatever they refer to to `definitions`.

    A back end whose values are not scalars overrides `type`, `suffix` and `value`. Loads, stores
    and calls are left to the back end. So is the operation "library", a call that is made only
    where it is wanted. A "lookup" is several lines, and adds its table to `definitions`.

    The text has no fast-math flag, so LLVM may not change how anything rounds. Multiply-adds are
    written out, if it `fuses` them, and so are the same for every processor.
    """

    def __init__(self, definitions: dict[str, str], *, fuses: bool = True) -> None:
        self.definitions, self._fuses = definitions, fuses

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

    def group(self, operations: Sequence[Operation]) -> list[str]:
        """The lines for the operations of one instruction."""
        products = {each.node: each.args for each in operations if each.op == "mul"}
        lines, fused = dict[Node, str](), set[Node]()
        for each in operations:
            product = next((arg for arg in each.args if arg in products), None)
            if product and each.op in ("add", "sub") and product.dtype.kind == "f" and self._fuses:
                lines[each.node] = self._multiply_add(each, product, products[product])
                fused.add(product)
            else:
                lines[each.node] = self.operation(each)
        return [line for node, line in lines.items() if node not in fused]

    def _multiply_add(self, total: Operation, product: Node, factors: Sequence[Node]) -> str:
        """A sum or a difference that has `product` as one operand, with a single rounding."""
        name, is_first = self.value(total.node), total.args[0] is product
        operands = [self.typed(each) for each in (*factors, total.args[is_first])]
        lines = []
        if total.op == "sub":
            negated = 2 if is_first else 0
            lines.append(f"{name}.negated = fneg {operands[negated]}")
            operands[negated] = f"{self.type(product.dtype)} {name}.negated"
        call = self.intrinsic(f"llvm.fma.{self.suffix(product.dtype)}", product.dtype, operands)
        return "\n  ".join([*lines, f"{name} = {call}"])

    def operation(self, operation: Operation) -> str:
        """The line that defines the operation's node."""
        node, op, args = operation
        first, typed = args[0], [*map(self.typed, args)]
        operands = ", ".join([self.typed(first), *map(self.value, args[1:])])
        is_float, sign = first.dtype.kind == "f", "s" if first.dtype.kind == "i" else "u"
        if op == "lookup":
            return self.lookup(node)
        if op in _INTRINSICS:
            text = self.intrinsic(f"llvm.{op}.{self.suffix(node.dtype)}", node.dtype, typed)
        elif op == "select":
            text = f"select {', '.join(typed)}"
        elif op == "bitcast":
            text = f"bitcast {typed[0]} to {self.type(node.dtype)}"
        elif op == "convert":
            text = self._conversion(node)
        elif op in COMPARISONS and is_float:
            text = f"fcmp {_FLOAT_COMPARISONS[op]} {operands}"
        elif op in COMPARISONS:
            text = f"icmp {op if op in ('eq', 'ne') else sign + op} {operands}"
        elif is_float:
            text = f"f{op} {operands}"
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
            self.definitions[table.name] = constant_array(table.name, values.tobytes(), align=8)
        lines = [
            f"{name}.inside = icmp ult i32 {index}, {len(values)}",
            f"{name}.index = select i1 {name}.inside, i32 {index}, i32 {len(values) - 1}",
            f"{name}.at = getelementptr {kind}, ptr @{table.name}, i32 {name}.index",
            f"{name} = load {kind}, ptr {name}.at",
        ]
        return "\n  ".join(lines)

    def intrinsic(self, name: str, dtype: np.dtype, operands: Sequence[str]) -> str:
        """The call of one of LLVM's own functions, which needs no declaration."""
        return f"call {self.type(dtype)} @{name}({', '.join(operands)})"

    def _conversion(self, node: Node) -> str:
        """The cast to the node's type. From a float to an integer it saturates, as XLA's does."""
        source, target = node.args[0].dtype, node.dtype
        if source.kind == "f" and target.kind != "f":
            cast = "fptosi" if target.kind == "i" else "fptoui"
            name = f"llvm.{cast}.sat.{self.suffix(target)}.{self.suffix(source)}"
            return self.intrinsic(name, target, [self.typed(node.args[0])])
        if source.kind == "f":
            cast = "fpext" if target.itemsize > source.itemsize else "fptrunc"
        elif target.kind == "f":
            cast = "sitofp" if source.kind == "i" else "uitofp"
        elif source == BOOL or target.itemsize > source.itemsize:
            cast = "sext" if source.kind == "i" else "zext"
        else:
            cast = "trunc" if target.itemsize < source.itemsize else "bitcast"
        return f"{cast} {self.typed(node.args[0])} to {self.type(target)}"
