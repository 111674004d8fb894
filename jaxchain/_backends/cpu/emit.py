"""Writes parts of the scalar graph as LLVM functions.

A function's inputs and outputs are slots of a tile: slot s starts at byte 8 * lanes * s.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxchain._backends.ir.graph import Graph, Node
from jaxchain._backends.ir.instructions import Place, instructions
from jaxchain._backends.ir.routines import Routine

from .registers import Move, allocated, pointer_uses
from .syntax import Syntax
from .target import Target

_WINDOW = 256  # Bytes that an x86 instruction reaches from a pointer with a one-byte offset.


class Emitter:
    """The lanes take so many `registers` of `dtype`."""

    def __init__(self, graph: Graph, target: Target, dtype: np.dtype, registers: int) -> None:
        self._graph, self._target, self._dtype, self._registers = graph, target, dtype, registers
        self._width = target.register_bytes // dtype.itemsize
        self.lanes = registers * self._width
        self._definitions: dict[str, str] = {}

    def text(self) -> str:
        return "\n".join(self._definitions.values())

    def block(
        self, name: str, stores: Mapping[int, Node], flag: Node | None, stored: Mapping[Node, int]
    ) -> None:
        """Define `i64 name(tile)`: it fills the slots of `stores` and returns a bit of `flag` for
        each lane. Nodes in `stored` are loaded from their slots, not computed."""
        places = {Place("tile", slot): node for slot, node in stores.items()}
        lines, bits = [*self._lines(self._moves(places, flag, stored, {}))], "0"
        for r in range(self._registers if flag else 0):
            lines.append(f"%shifted{r} = shl i64 %flags{r}, {r * self._width}")
            lines.append(f"%all{r} = or i64 {bits}, %shifted{r}")
            bits = f"%all{r}"
        self._define(name, "i64", "ptr %tile", [*lines, f"ret i64 {bits}"])

    def routine(self, routine: Routine, stored: Mapping[Node, int]) -> None:
        arguments = {node: slot for slot, node in enumerate(routine.arguments)}
        places = {Place("frame", n): node for n, node in enumerate(routine.results, len(arguments))}
        lines = self._lines(self._moves(places, None, stored, arguments))
        self._define(routine.name, "void", "ptr %tile, ptr %frame", [*lines, "ret void"])

    def _define(self, name: str, result: str, parameters: str, lines: list[str]) -> None:
        # Unless it is told to, LLVM spills vectors across cache lines.
        header = f"define internal {result} @{name}({parameters}) noinline nounwind alignstack(64)"
        self._definitions[name] = "\n  ".join([f"{header} {{", *lines]) + "\n}"

    def _moves(
        self,
        stores: Mapping[Place, Node],
        flag: Node | None,
        stored: Mapping[Node, int],
        arguments: Mapping[Node, int],
    ) -> list[Move]:
        def home(node: Node) -> Place | None:
            if node in stored or node.op in ("input", "result"):
                return Place("tile", stored.get(node, node.detail))
            return Place("frame", arguments[node]) if node.op == "argument" else None

        capacity = self._target.vector_registers - 2  # Two are for operands on their way.
        listed, scratch = instructions(stores, flag, home), self._graph.slots
        moves, spilled = allocated(listed, home, self._registers, capacity, scratch)
        self._graph.reserve(spilled)
        return moves

    def _lines(self, moves: list[Move]) -> Iterator[str]:
        syntax, size = Syntax(self._width, self._dtype, self._definitions), 8 * self._width
        windows = {
            move: move.place and (move.place.base, move.place.slot * size // _WINDOW)
            for move in moves
            if move.place or move.kind == "call"
        }
        uses = pointer_uses([*windows.values()], self._target.spare_pointers)
        pointers: dict[object, str] = {}
        for n, move in enumerate(moves):
            node, syntax.register = move.value[0], move.register
            use = next(uses) if move in windows else None
            if move.place:
                base, offset = f"%{move.place.base}", move.place.slot * size
                middle = offset - offset % _WINDOW + _WINDOW // 2
                if use == "new":  # In assembly, or LLVM would fold it into a long offset again.
                    pointers[windows[move]] = f"%near{n}"
                    lea = f'asm sideeffect "lea {middle}($1), $0", "=r,r"'
                    yield f"%near{n} = call ptr {lea}(ptr {base})"
                if use:
                    base, offset = pointers[windows[move]], offset - middle
                yield f"%at{n} = getelementptr i8, ptr {base}, i64 {offset}"
                yield from (syntax.load if move.kind == "load" else syntax.store)(node, f"%at{n}")
            elif move.kind == "call":
                offset = 8 * self.lanes * node.detail.frame
                yield f"%frame{n} = getelementptr i8, ptr %tile, i64 {offset}"
                yield f"call void @{node.detail.routine.name}(ptr %tile, ptr %frame{n})"
            elif move.kind == "return":
                yield f"%bits{n} = bitcast {syntax.typed(node)} to i{self._width}"
                yield f"%flags{move.register} = zext i{self._width} %bits{n} to i64"
            else:
                for part in move.parts:
                    yield from syntax.operation(*part)
