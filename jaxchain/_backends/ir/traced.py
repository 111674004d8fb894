"""A program as instruction lists: what a back end prints."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from jaxchain._backends.arrays import Outputs

from .graph import Node
from .instructions import BasicBlock, Loops
from .routines import Routine
from .tables import Value


class Assignment(NamedTuple):
    """An array goes to the slots from `first` on. Entries that are still the `old` ones stay."""

    first: int
    value: Value
    old: Value | None = None


class Block(NamedTuple):
    """What a block computes: its assignments, which are parallel, and any boolean it returns."""

    assignments: list[Assignment]
    returned: Node | None = None


class Code(NamedTuple):
    """The instructions of a program's blocks, by name. The rest are as in `TracedProgram`."""

    blocks: dict[str, BasicBlock]
    routines: Mapping[Routine, BasicBlock | Loops]
    constants: tuple[Node, ...]
    operations: Counter[str]
    critical_path: int


@dataclass(frozen=True)
class Slots:
    """Where a back end writes a member's inputs and reads its outputs.

    These slots all hold float64, a flag is 0 or 1, and a pytree is flattened leaf by leaf. The
    others (the carry, loop invariants and frames) are the blocks' own, and must be preserved
    from one block to the next.
    """

    count: int  # Of the whole workspace.
    member: range  # Must not change while the member runs.
    carry: range
    entry: int  # The entry of the schedule that `begin_interval` reads.
    row: range
    summary: range
    fraction_done: int | None
    is_over: int | None  # Written by `row`, if the program is open-ended or may end early.
    open_ended: bool
    start_flag: int | None  # These two are read by predicated blocks.
    interval_flag: int | None


@dataclass(frozen=True)
class TracedProgram:
    """A `Program` as instruction lists. A back end runs one member like this:

        write slots.member; start()
        for each entry of the schedule:
            write slots.entry; busy = begin_interval()
            while busy:
                busy = advance()
            row(); read slots.row, and slots.is_over
        summary(); read slots.summary

    `start` also computes the loop invariants, which the other blocks and the routines load. If the
    program `has_loops`, each block only calls routines, which have no frames.
    """

    start: BasicBlock
    begin_interval: BasicBlock
    advance: BasicBlock
    row: BasicBlock
    summary: BasicBlock
    fraction_done: BasicBlock  # Empty, unless it was asked for. It may run between any two steps.
    routines: Mapping[Routine, BasicBlock | Loops]
    constants: tuple[Node, ...]  # The constant pool.
    slots: Slots
    outputs: Outputs
    operations: Counter[str]  # In one `advance`, with its calls.
    critical_path: int  # Of one `advance`, in additions.
    has_loops: bool
