"""Prints one thread's instructions, with the watch for numbers that come near underflow."""

import itertools
from collections.abc import Container, Iterator

from jaxchain._backends.ir.graph import FLOAT64, Node
from jaxchain._backends.ir.instructions import Access, Instruction

from .syntax import ThreadSyntax
from .workspace import GLOBAL, WARP


class Printer:
    """Prints the loads, stores and arithmetic of one copy of the block `name`.

    If any slots are `watched`, the lines keep the least magnitude in the variable %least. They look
    at the member's inputs, at what is stored in those slots, and at each result of a function such
    as exp. Those are the places where a minute number arises or lasts.
    """

    workspace, slot_bytes = (GLOBAL, "%workspace"), 8 * WARP

    def __init__(self, syntax: ThreadSyntax, name: str, watched: Container[int] | None) -> None:
        self.syntax, self._watched, self._is_start = syntax, watched, name.startswith("start")
        self._names = (f"%{name}.magnitude{number}" for number in itertools.count())

    def transfer(self, kind: str, node: Node, pointer: str, slot: int | None) -> Iterator[str]:
        """A "load" or a "store", through a typed pointer."""
        syntax = self.syntax
        if kind == "load":
            yield f"{syntax.value(node)} = load {syntax.type(node.dtype)}, {pointer}"
        else:
            yield f"store {syntax.typed(node)}, {pointer}"
        if self._is_start or (kind == "store" and slot in (self._watched or ())):
            yield from self._watch(node)

    def load(self, node: Node, pointer: str, access: Access) -> Iterator[str]:
        return self.transfer("load", node, f"{'ptr' if access.table else GLOBAL} {pointer}", None)

    def store(self, node: Node, pointer: str, access: Access) -> Iterator[str]:
        return self.transfer("store", node, f"{GLOBAL} {pointer}", access.first)

    def compute(self, instruction: Instruction) -> Iterator[str]:
        yield from self.syntax.group(instruction.operations)
        if instruction.node in instruction.node.graph.functions:
            yield from self._watch(instruction.node)

    def _watch(self, node: Node) -> Iterator[str]:
        if self._watched is not None and node.dtype == FLOAT64 and node.op != "constant":
            yield from self.syntax.magnitude(name := next(self._names), node)
            yield from note_if_least(name)


def note_if_least(name: str) -> Iterator[str]:
    yield f"{name}.before = load i64, ptr %least"
    yield f"{name}.after = call i64 @llvm.umin.i64(i64 {name}.before, i64 {name})"
    yield f"store i64 {name}.after, ptr %least"
