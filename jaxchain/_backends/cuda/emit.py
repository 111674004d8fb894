"""Prints basic blocks as scalar LLVM, for one thread."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxchain._backends.ir.instructions import Address, BasicBlock
from jaxchain._backends.ir.loops.syntax import loop_lines
from jaxchain._backends.ir.routines import Call
from jaxchain._backends.ir.syntax import ScalarSyntax, copy_function
from jaxchain._backends.ir.traced import TracedProgram

from .printer import Printer, note_if_least
from .segments import segments_of
from .syntax import Subnormals, ThreadSyntax
from .workspace import GLOBAL, WARP, Workspace, offset_pointer


class Emitter:
    """Prints the pieces of one kernel, and collects the `definitions` that they refer to."""

    def __init__(self, traced: TracedProgram, dtype: np.dtype, subnormals: Subnormals) -> None:
        self._traced, self._dtype, self._subnormals = traced, dtype, subnormals
        self.workspace = Workspace(traced)
        carry = self.workspace.changing - self.workspace.frames.keys()
        slots = traced.slots
        self._watched = {*(slots.carry if traced.has_loops else carry), *slots.row, *slots.summary}
        self.definitions: dict[str, str] = {}
        self._type = ScalarSyntax(self.definitions).type
        denormals = "ieee" if subnormals is Subnormals.KEPT else "preserve-sign"
        self.attributes = f'nounwind "denormal-fp-math-f32"="{denormals},{denormals}"'

    def variables(self) -> Iterator[str]:
        """Those of the slots that are not in memory. LLVM makes registers of them."""
        for slot, dtype in (self.workspace.private | self.workspace.registers).items():
            yield f"%slot{slot} = alloca {self._type(dtype)}"

    def copy_inputs(self) -> Iterator[str]:
        """From the member's row at %inputs to its workspace."""
        if self._traced.has_loops:
            yield from self._copy_range("%inputs", self._traced.slots.member, is_input=True)
            return
        for index, slot in enumerate(self._traced.slots.member):
            source = offset_pointer(f"%input{slot}.from", "%inputs", index)
            target = self.workspace.pointer(f"%input{slot}.to", slot, in_loop=False)
            yield from _copy(f"%input{slot}", "double", source, target)

    def copy_outputs(self, name: str) -> Iterator[str]:
        """From the workspace to the member's "row" or "summary", unless they were written there."""
        if self._traced.has_loops:
            yield from self._copy_range(
                f"%{name}", getattr(self._traced.slots, name), is_input=False
            )

    def _copy_range(self, array: str, slots: range, *, is_input: bool) -> Iterator[str]:
        self.definitions["copy"] = copy_function(GLOBAL, self.attributes)
        lines, own = self.workspace.pointer(f"{array}.slots", slots.start, in_loop=False)
        ends = [f"{own}, i64 {WARP}", f"{GLOBAL} {array}, i64 1"][:: 1 if is_input else -1]
        yield from [*lines, f"call void @copy({', '.join(ends)}, i64 {len(slots)})"]

    def restore(self) -> Iterator[str]:
        """From memory to the registers."""
        for slot, dtype in self.workspace.registers.items():
            yield from self._move(f"%restored{slot}", slot, dtype, to_loop=True)

    def save(self) -> Iterator[str]:
        """Back from the registers to memory."""
        for slot, dtype in self.workspace.registers.items():
            if slot in self.workspace.changing:
                yield from self._move(f"%saved{slot}", slot, dtype, to_loop=False)

    def _move(self, name: str, slot: int, dtype: np.dtype, *, to_loop: bool) -> Iterator[str]:
        source = self.workspace.pointer(f"{name}.from", slot, in_loop=not to_loop)
        target = self.workspace.pointer(f"{name}.to", slot, in_loop=to_loop)
        return _copy(name, self._type(dtype), source, target)

    def block(self, name: str, body: BasicBlock, *pointers: str, in_loop: bool) -> Iterator[str]:
        """The lines of a block, which define %`name`.busy if it returns anything. It may use
        %workspace and the other `pointers`."""
        if self.workspace.inlines:
            yield from self._lines(name, body, in_loop)
            return
        (*earlier, last), slots = segments_of(body, self.workspace.next_slot)
        self.workspace.reserve(slots)
        for number, segment in enumerate(earlier):
            function = f"{name}_{number}"
            self._define(function, pointers, self._lines(name, segment, in_loop))
            yield from _call(f"%{function}", function, *(f"{GLOBAL} {p}" for p in pointers))
        yield from self._lines(name, last, in_loop)

    def _lines(
        self, name: str, body: BasicBlock, in_loop: bool, frame: int | None = None
    ) -> Iterator[str]:
        """A routine's `frame` is its first slot, or None if it is at the pointer %frame."""
        printer = self._printer(name)
        for number, each in enumerate(body):
            node, own = each.node, f"%{name}.at{number}"
            if each.address:
                lines, pointer = self._pointer(own, each.address, in_loop, frame)
                slot = each.address.slot if each.address.base == "workspace" else None
                yield from [*lines, *printer.transfer(each.kind, node, pointer, slot)]
            elif each.kind == "call":
                yield from self._routine(own, node.detail)
            elif each.kind == "return":
                yield f"%{name}.busy = or {printer.syntax.typed(node)}, false"
            else:
                yield from printer.compute(each)

    def _printer(self, name: str) -> Printer:
        syntax = ThreadSyntax(self.definitions, name, self._dtype, self._subnormals)
        watched = self._watched if self._subnormals is Subnormals.WATCHED else None
        return Printer(syntax, name, watched)

    def _pointer(
        self, name: str, address: Address, in_loop: bool, frame: int | None
    ) -> tuple[list[str], str]:
        if address.base == "workspace":
            return self.workspace.pointer(name, address.slot, in_loop=in_loop)
        if frame is None:
            return offset_pointer(name, "%frame", WARP * address.slot)
        return self.workspace.pointer(name, frame + address.slot, in_loop=in_loop)

    def _routine(self, name: str, call: Call) -> Iterator[str]:
        routine, body = call.routine.name, self._traced.routines[call.routine]
        if not isinstance(body, list):
            if routine not in self.definitions:
                self._define(routine, [], loop_lines(body, self._printer(routine)))
            yield from _call(name, routine)
            return
        if self.workspace.inlines:
            yield from self._lines(name[1:], body, True, call.frame)
            return
        if routine not in self.definitions:
            self._define(routine, ["%frame"], self.block(routine, body, "%frame", in_loop=True))
        lines, frame = self.workspace.pointer(name, call.frame, in_loop=True)
        yield from [*lines, *_call(name, routine, frame)]

    def _define(self, function: str, pointers: Sequence[str], lines: Iterable[str]) -> None:
        """Defines a function of %workspace and other pointers, which returns its own %least."""
        parameters = ", ".join(f"{GLOBAL} {name}" for name in ("%workspace", *pointers))
        header = f"define internal i64 @{function}({parameters}) noinline {self.attributes} {{"
        first = "%least = alloca i64", "store i64 -1, ptr %least"
        last = "%own.least = load i64, ptr %least", "ret i64 %own.least\n}"
        self.definitions[function] = "\n  ".join([header, *first, *lines, *last])


def _call(name: str, function: str, *pointers: str) -> Iterator[str]:
    yield f"{name}.least = call i64 @{function}({', '.join([f'{GLOBAL} %workspace', *pointers])})"
    yield from note_if_least(f"{name}.least")


def _copy(
    name: str, kind: str, source: tuple[list[str], str], target: tuple[list[str], str]
) -> Iterator[str]:
    yield from [*source[0], *target[0]]
    yield f"{name} = load {kind}, {source[1]}"
    yield f"store {kind} {name}, {target[1]}"
