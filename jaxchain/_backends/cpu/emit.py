"""Prints basic blocks as LLVM functions on vectors of lanes.

A tile holds the workspaces of all the lanes, slot by slot: slot s starts at byte 8 * lanes * s.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxchain._backends.ir.graph import Node
from jaxchain._backends.ir.instructions import Access, BasicBlock, Instruction, Loops
from jaxchain._backends.ir.loops.syntax import loop_lines

from .constants import POINTER, ConstantPool
from .registers import MachineInstruction, allocate_pointers, allocate_registers
from .syntax import VectorSyntax
from .target import Target

_WINDOW = 256  # Bytes that an x86 instruction reaches from a pointer with a one-byte displacement.
_TEMPORARY_REGISTERS = 2  # Left to LLVM, for operands on their way into an instruction.
_BASE_POINTERS = {"workspace": "%tile", "frame": "%frame", "constants": POINTER}


class Emitter:
    """Collects the functions of one module.

    The lanes of a value take `interleave` vector registers of `dtype`. `slots` is the length of
    the tile, which starts as that of the workspace and grows with each function's spills.
    """

    def __init__(
        self,
        target: Target,
        dtype: np.dtype,
        interleave: int,
        slots: int,
        constants: Sequence[Node] = (),
    ) -> None:
        self._target, self._dtype, self._interleave = target, dtype, interleave
        self._width = target.register_bytes // dtype.itemsize
        self.lanes, self.slots = interleave * self._width, slots
        self._pool = ConstantPool(constants, self._width)
        self._definitions = {"constants": self._pool.definition()} if constants else {}

    def text(self) -> str:
        return "\n".join(self._definitions.values())

    def block(self, name: str, body: BasicBlock) -> None:
        """Define `i64 name(tile)`. Bit l of its result is what the block returns in lane l."""
        lines, bits = [*self._lines(self._allocated(body))], "0"
        for part in range(self._interleave if body and body[-1].kind == "return" else 0):
            lines.append(f"%shifted{part} = shl i64 %flags{part}, {part * self._width}")
            lines.append(f"%all{part} = or i64 {bits}, %shifted{part}")
            bits = f"%all{part}"
        self._define(name, "i64", "ptr %tile", [*lines, f"ret i64 {bits}"])

    def routine(self, name: str, body: BasicBlock | Loops) -> None:
        """Define `void name(tile, frame)`."""
        if not isinstance(body, list):
            lines = loop_lines(body, _NestPrinter(self._syntax(volatile=False)))
        else:
            lines = self._lines(self._allocated(body))
        self._define(name, "void", "ptr %tile, ptr %frame", [*lines, "ret void"])

    def _syntax(self, *, volatile: bool = True) -> VectorSyntax:
        fuses = self._target.fuses
        return VectorSyntax(self._width, self._dtype, self._definitions, fuses, volatile)

    def _define(self, name: str, result: str, parameters: str, lines: list[str]) -> None:
        # Without `alignstack`, LLVM spills vectors across cache lines.
        header = f"define internal {result} @{name}({parameters}) noinline nounwind alignstack(64)"
        self._definitions[name] = "\n  ".join([f"{header} {{", *lines]) + "\n}"

    def _allocated(self, body: BasicBlock) -> list[MachineInstruction]:
        capacity = self._target.vector_registers - _TEMPORARY_REGISTERS
        code, spill_slots = allocate_registers(body, self._interleave, capacity, self.slots)
        self.slots += spill_slots
        return code

    def _offset(self, access: MachineInstruction) -> int:
        """The offset of a load or a store from its base pointer, in bytes."""
        assert access.address
        if access.address.base == "constants":
            return self._pool.offsets[access.value[0]]
        return 8 * self._width * access.address.slot

    def _lines(self, code: list[MachineInstruction]) -> Iterator[str]:
        """The LLVM text of `code`. A window of memory that is used often gets a pointer to its
        middle, which shortens the instructions that address it."""
        syntax = self._syntax()
        windows = {
            each: each.address and (each.address.base, self._offset(each) // _WINDOW)
            for each in code
            if each.address or each.kind == "call"
        }
        uses = allocate_pointers([*windows.values()], self._target.spare_pointers)
        pointers: dict[object, str] = {}
        if any(each.address and each.address.base == "constants" for each in code):
            yield self._pool.pointer()
        for n, each in enumerate(code):
            node, syntax.part = each.value[0], each.part
            use = next(uses) if each in windows else None
            if each.address:
                base, offset = _BASE_POINTERS[each.address.base], self._offset(each)
                middle = offset - offset % _WINDOW + _WINDOW // 2
                if use == "new":  # In assembly, or LLVM would fold it into a long offset again.
                    pointers[windows[each]] = f"%near{n}"
                    lea = f'asm sideeffect "lea {middle}($1), $0", "=r,r"'
                    yield f"%near{n} = call ptr {lea}(ptr {base})"
                if use:
                    base, offset = pointers[windows[each]], offset - middle
                yield f"%at{n} = getelementptr i8, ptr {base}, i64 {offset}"
                is_broadcast = each.address.base == "constants" and self._pool.is_broadcast
                load = syntax.broadcast if is_broadcast else syntax.load
                yield from (load if each.kind == "load" else syntax.store)(node, f"%at{n}")
            elif each.kind == "call":
                offset = 8 * self.lanes * node.detail.frame
                yield f"%frame{n} = getelementptr i8, ptr %tile, i64 {offset}"
                yield f"call void @{node.detail.routine.name}(ptr %tile, ptr %frame{n})"
            elif each.kind == "return":
                yield f"%bits{n} = bitcast {syntax.typed(node)} to i{self._width}"
                yield f"%flags{each.part} = zext i{self._width} %bits{n} to i64"
            else:
                yield from syntax.group(each.operations)


class _NestPrinter:
    """Prints a nest's instructions. Its body is short, so its registers are left to LLVM."""

    workspace = "ptr", "%tile"

    def __init__(self, syntax: VectorSyntax) -> None:
        self.syntax, self.slot_bytes = syntax, 8 * syntax.lanes

    def load(self, node: Node, pointer: str, access: Access) -> list[str]:
        return (self.syntax.broadcast if access.table else self.syntax.load)(node, pointer)

    def store(self, node: Node, pointer: str, access: Access) -> list[str]:
        return self.syntax.store(node, pointer)

    def compute(self, instruction: Instruction) -> list[str]:
        return self.syntax.group(instruction.operations)
