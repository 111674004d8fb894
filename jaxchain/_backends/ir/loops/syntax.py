"""Loops as LLVM text."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import jax
import numpy as np

from jaxchain._backends.ir.arrays import inputs
from jaxchain._backends.ir.graph import Graph, Node
from jaxchain._backends.ir.instructions import (
    Access,
    Instruction,
    Loops,
    Nest,
    Offsets,
    Operation,
    Recurrence,
)
from jaxchain._backends.ir.syntax import ScalarSyntax, constant_array, joined
from jaxchain._backends.ir.tables import Table


class Printer(Protocol):
    """What a back end prints of a nest."""

    workspace: tuple[str, str]  # The type and the name of its pointer.
    slot_bytes: int

    @property
    def syntax(self) -> ScalarSyntax: ...

    def load(self, node: Node, pointer: str, access: Access) -> Iterable[str]: ...
    def store(self, node: Node, pointer: str, access: Access) -> Iterable[str]: ...
    def compute(self, instruction: Instruction) -> Iterable[str]: ...


def loop_lines(loops: Loops, printer: Printer) -> Iterator[str]:
    """The lines of some loops, which end in a basic block of their own."""
    return _nest(loops, printer) if isinstance(loops, Nest) else _recurrence(loops, printer)


def _nest(nest: Nest, printer: Printer) -> Iterator[str]:
    """A load is taken out of each loop along which its address does not change."""
    syntax, pointers = printer.syntax, _Pointers(nest, printer)
    loads = [each for each in nest.body if each.kind == "load" and each.address]
    carried = {
        kind: {
            each.address.slot: each.node
            for each in nest.body
            if each.kind == kind and each.address and each.address.base == "total"
        }
        for kind in ("load", "store")
    }

    def access_of(each: Instruction) -> Access | None:
        assert each.address
        return nest.accesses[each.address.slot] if each.address.base == "access" else None

    def transfer(kind: str, node: Node, access: Access) -> Iterator[str]:
        lines, pointer = pointers.to(access)
        yield from lines
        yield from (printer.load if kind == "load" else printer.store)(node, pointer, access)

    def hoisted(depth: int) -> Iterator[str]:
        for each in loads:
            if (access := access_of(each)) and _depth(access) == depth:
                yield from transfer("load", each.node, access)

    before = [*hoisted(0)]
    in_row = [*hoisted(1)]
    body: list[str] = []
    for each in nest.body:
        if each.kind == "compute":
            body += printer.compute(each)
        elif (access := access_of(each)) and (each.kind == "store" or _depth(access) == 2):
            body += transfer(each.kind, each.node, access)
    totals, after = [], list[str]()
    for number, (first, access) in enumerate(nest.totals):
        old, new = carried["load"][number], carried["store"][number]
        incoming = f"[{syntax.value(first)}, %row.begin], [{syntax.value(new)}, %entry.end]"
        totals.append(f"{syntax.value(old)} = phi {syntax.type(old.dtype)} {incoming}")
        after += transfer("store", new, access)

    yield from ["br label %nest", "nest:", *before, "br label %row.begin", "row.begin:"]
    yield from ["%r = phi i64 [0, %nest], [%r.next, %row.end]", *pointers.of_row, *in_row]
    yield from ["br label %entry.begin", "entry.begin:", *totals]
    yield from ["%k = phi i64 [0, %row.begin], [%k.next, %entry.end]", *pointers.of_entry, *body]
    yield from ["br label %entry.end", "entry.end:", *_repeat("k", nest.length, "entry", "row.end")]
    yield from [*after, *_repeat("r", nest.rows, "row", "nest.end")]


def _recurrence(loops: Recurrence, printer: Printer) -> Iterator[str]:
    graph, syntax, (kind, workspace) = Graph(), printer.syntax, printer.workspace
    first, total, last, left, right, divisor = inputs(
        graph, jax.ShapeDtypeStruct((6,), loops.dtype)
    )
    less, result = total - (product := left * right), last / divisor
    steps, unit = loops.steps, printer.slot_bytes
    anywhere = Access(None, loops.first, Offsets(0), Offsets(0))

    def compute(*nodes: Node) -> str:
        operations = [Operation(node, node.op, node.args) for node in nodes]
        return joined(printer.compute(Instruction("compute", nodes[-1], operations=operations)))

    def load(node: Node, name: str, base: str, places: Table, at: str) -> str:
        lines = _entry(f"{name}.offset", _defined(syntax, places, unit), at)
        lines.append(f"{name} = getelementptr i8, {kind} {base}, i64 {name}.offset")
        return joined([*lines, *printer.load(node, name, anywhere)])

    # The first load comes first, since a back end names a value when it is loaded.
    start = load(first, "%target", "%x", steps.targets, "%r")
    factors = [load(left, "%left", "%factors", steps.lefts, "%k")]
    factors.append(load(right, "%right", "%x", steps.rights, "%k"))
    yield f"""br label %loops
loops:
  %factors = getelementptr i8, {kind} {workspace}, i64 {loops.factors * unit}
  %vectors = getelementptr i8, {kind} {workspace}, i64 {loops.first * unit}
  br label %vector.begin
vector.begin:
  %v = phi i64 [0, %loops], [%v.next, %vector.end]
  %x = getelementptr [{loops.size * unit} x i8], {kind} %vectors, i64 %v
  br label %row.begin
row.begin:
  %r = phi i64 [0, %vector.begin], [%r.next, %row.end]
  %begin = phi i64 [0, %vector.begin], [%end, %row.end]
  {joined(_entry("%end", _defined(syntax, steps.ends), "%r"))}
  {start}
  br label %test
test:
  %k = phi i64 [%begin, %row.begin], [%k.next, %term]
  {syntax.value(total)} = phi {syntax.type(loops.dtype)} [{syntax.value(first)}, %row.begin],
                                                         [%less, %term]
  %has.term = icmp slt i64 %k, %end
  br i1 %has.term, label %term, label %row.end
term:
  {joined(factors)}
  {compute(product, less)}
  %less = bitcast {syntax.typed(less)} to {syntax.type(loops.dtype)}
  %k.next = add nuw nsw i64 %k, 1
  br label %test
row.end:
  {syntax.value(last)} = phi {syntax.type(loops.dtype)} [{syntax.value(total)}, %test]
  {load(divisor, "%divisor", "%factors", steps.divisors, "%r")}
  {compute(result)}
  {joined(printer.store(result, "%target", anywhere))}"""
    yield from _repeat("r", len(steps.ends.values), "row", "vector.end")
    yield from _repeat("v", loops.vectors, "vector", "loops.end")


def _defined(syntax: ScalarSyntax, table: Table, factor: int = 1) -> str:
    """The name of a global that holds a table, or a table of places times a factor."""
    name = f"{table.name}.{factor}"
    if name not in syntax.definitions:
        values = table.values * np.int32(factor) if factor > 1 else table.values
        syntax.definitions[name] = constant_array(name, values.tobytes(), align=8)
    return f"@{name}"


def _entry(name: str, table: str, index: str) -> list[str]:
    """The lines that define `name` as an entry of a table of places."""
    return [
        f"{name}.at = getelementptr i32, ptr {table}, i64 {index}",
        f"{name}.narrow = load i32, ptr {name}.at",
        f"{name} = sext i32 {name}.narrow to i64",
    ]


def _repeat(counter: str, count: int, loop: str, then: str) -> list[str]:
    return [
        f"%{counter}.next = add nuw nsw i64 %{counter}, 1",
        f"%{counter}.more = icmp ne i64 %{counter}.next, {count}",
        f"br i1 %{counter}.more, label %{loop}.begin, label %{then}",
        f"{then}:",
    ]


def _depth(access: Access) -> int:
    """The number of loops that its address must be found within."""
    return 2 if access.inner != Offsets(0) else int(access.outer != Offsets(0))


class _Pointers:
    """Finds addresses. What several share is found once, in `of_row` or `of_entry`."""

    def __init__(self, nest: Nest, printer: Printer) -> None:
        self._nest, self._printer, self._count = nest, printer, 0
        self.of_row, self.of_entry = list[str](), list[str]()
        self._names: dict[object, str] = {}

    def to(self, access: Access) -> tuple[list[str], str]:
        """The lines that define a pointer to the entry, and its name."""
        (kind, base), unit = self._printer.workspace, self._printer.slot_bytes
        if access.table:
            kind, unit = "ptr", access.table.values.itemsize
            base = _defined(self._printer.syntax, access.table)
        for offsets, counter, lines in (
            (access.outer, "%r", self.of_row),
            (access.inner, "%k", self.of_entry),
        ):
            if offsets != Offsets(0):
                if (key := (base, offsets, counter)) not in self._names:
                    step = self._bytes(offsets, unit, counter, lines)
                    self._names[key] = name = self._new_name()
                    lines.append(f"{name} = getelementptr i8, {kind} {base}, i64 {step}")
                base = self._names[key]
        name = self._new_name()
        return [f"{name} = getelementptr i8, {kind} {base}, i64 {access.first * unit}"], name

    def _bytes(self, offsets: Offsets, unit: int, counter: str, lines: list[str]) -> str:
        """The name of the offset in bytes at this turn of a loop."""
        if (key := (offsets, unit, counter)) in self._names:
            return self._names[key]
        name = self._names[key] = self._new_name()
        if offsets.table is None:
            lines.append(f"{name} = mul nsw i64 {counter}, {offsets.stride * unit}")
            return name
        if offsets.is_by_row:
            lines.append(f"{name}.row = mul nsw i64 %r, {self._nest.length}")
            lines.append(f"{name}.entry = add nsw i64 {name}.row, %k")
            counter = f"{name}.entry"
        lines += _entry(name, _defined(self._printer.syntax, offsets.table, unit), counter)
        return name

    def _new_name(self) -> str:
        self._count += 1
        return f"%place{self._count}"
