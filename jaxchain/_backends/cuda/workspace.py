"""Where a thread keeps each slot of its member's workspace."""

import bisect

import numpy as np

from jaxchain._backends.ir.instructions import BasicBlock
from jaxchain._backends.ir.traced import TracedProgram

from .pressure import registers_needed, registers_of

WARP = 32
"""Threads that run in lockstep. Their members' slots lie side by side, and load together."""

GLOBAL = "ptr addrspace(1)"
"""The type of a pointer into the device's memory."""

_REGISTERS = 255 - 40  # A thread's, less those for addresses, counters and divisions.
# Operations in a step. Up to this the kernel is one function, with its routines inlined, which
# saves their frames' traffic. Beyond it that would take minutes to compile.
_MAX_INLINED = 20_000


class Workspace:
    """The places of a program's slots.

    Each slot that outlives a launch has 8 bytes in device memory, at a multiple of `WARP` words
    from the pointer %workspace. While the thread takes steps, as many as fit are held in
    `registers`: the carry first. The frames of inlined routines are always `private`. Rows and
    summaries go straight to their arrays. But a program with loops has every slot in memory.
    """

    def __init__(self, traced: TracedProgram) -> None:
        slots = traced.slots
        self.inlines = traced.operations.total() <= _MAX_INLINED and not traced.has_loops
        self.frames = frames = _frames(traced.advance)
        self.private = frames if self.inlines else {}

        routines = [body for body in traced.routines.values() if isinstance(body, list)]
        spare = _REGISTERS - registers_needed(traced.advance)
        spare -= max(map(registers_needed, routines), default=0)
        used = _accessed("store", traced.advance) | _accessed("load", traced.advance, *routines)
        self.registers: dict[int, np.dtype] = {}
        for slot, dtype in used.items() if self.inlines else ():
            if slot not in frames and (spare := spare - registers_of(dtype)) >= 0:
                self.registers[slot] = dtype
        self.changing = _accessed("store", traced.advance, traced.begin_interval).keys()

        self._row, self._summary = (
            [range(0)] * 2 if traced.has_loops else (slots.row, slots.summary)
        )
        self._elsewhere = sorted({*self.private, *self._row, *self._summary})
        self.next_slot = slots.count

    @property
    def size(self) -> int:
        """The slots in memory."""
        return self.next_slot - len(self._elsewhere)

    def reserve(self, count: int = 1) -> int:
        """Adds so many slots, and returns the first."""
        first, self.next_slot = self.next_slot, self.next_slot + count
        return first

    def pointer(self, name: str, slot: int, *, in_loop: bool) -> tuple[list[str], str]:
        """The lines that find a slot, which may define `name`, and the typed pointer to it."""
        if slot in self.private or (in_loop and slot in self.registers):
            return [], f"ptr %slot{slot}"
        if slot in self._row:
            return offset_pointer(name, "%row", slot - self._row.start)
        if slot in self._summary:
            return offset_pointer(name, "%summary", slot - self._summary.start)
        place = slot - bisect.bisect(self._elsewhere, slot)
        return offset_pointer(name, "%workspace", WARP * place)


def offset_pointer(name: str, base: str, words: int) -> tuple[list[str], str]:
    """The same for the place so many 8-byte words beyond a pointer to device memory."""
    return [f"{name} = getelementptr i64, {GLOBAL} {base}, i64 {words}"], f"{GLOBAL} {name}"


def _accessed(kind: str, *blocks: BasicBlock) -> dict[int, np.dtype]:
    return {
        each.address.slot: each.node.dtype
        for block in blocks
        for each in block
        if each.kind == kind and each.address and each.address.base == "workspace"
    }


def _frames(body: BasicBlock) -> dict[int, np.dtype]:
    calls = [each.node.detail for each in body if each.kind == "call"]
    return {
        slot: node.dtype
        for routine, frame in calls
        for slot, node in enumerate([*routine.arguments, *routine.results], frame)
    }
