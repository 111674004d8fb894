"""Register allocation for a basic block: which values stay in registers, and which are spilled.

A block has no branches, so the value whose next use is furthest away is known, and that is the one
to evict (Belady, IBM Systems Journal 5 (1966) 78-101). LLVM's allocator moves more, and its longer
instructions overflow the core's cache of decoded ones sooner.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from jaxchain._backends.ir.graph import Node
from jaxchain._backends.ir.instructions import Address, BasicBlock, Operation

Value = tuple[Node, int]
"""A virtual register: a node, and which part of the lanes. All parts share one for a constant."""


@dataclass(slots=True, eq=False)
class MachineInstruction:
    """An `Instruction` for one `part` of the lanes, which fills one vector register.

    Its `address` counts in registers, not in slots.
    """

    kind: str
    value: Value
    address: Address | None = None
    reads: Sequence[Value] = ()
    operations: Sequence[Operation] = ()
    part: int = 0


def value_of(node: Node, part: int) -> Value:
    """The virtual register that holds a node for one part of the lanes."""
    return node, 0 if node.op == "constant" else part


class _NextUses:
    """The times at which each item is still to be used, given the items that each time uses."""

    def __init__(self, uses: Iterable[Sequence[Hashable]]) -> None:
        self._times = defaultdict[Hashable, list[float]](lambda: [math.inf, math.inf])
        for time, items in reversed(list(enumerate(uses))):
            for item in items:
                self._times[item].append(time)

    def consume(self, item: Hashable) -> None:
        """To be called at each use, in order."""
        self._times[item].pop()

    def next(self, item: Hashable, skipped: int = 0) -> float:
        """The time of the next use, or of the one after it. It is infinite for a dead item."""
        return self._times[item][-1 - skipped]


def allocate_registers(
    body: BasicBlock, interleave: int, capacity: int, first_spill_slot: int
) -> tuple[list[MachineInstruction], int]:
    """`body` with at most `capacity` values in registers, and how many slots its spills take.

    Each instruction is repeated for the `interleave` parts of the lanes. The block's own loads
    give only the addresses: a value is loaded whenever it is needed and is not in a register.
    """

    def of_part(address: Address | None, part: int) -> Address | None:
        return address and Address(address.base, address.slot * interleave + part)

    code = [
        MachineInstruction(
            each.kind,
            value_of(each.node, part),
            of_part(each.address, part),
            [value_of(node, part) for node in each.reads],
            each.operations,
            part,
        )
        for each in body
        if each.kind != "load"
        for part in range(1 if each.kind == "call" else interleave)
    ]
    sources = {each.node: each.address for each in body if each.kind == "load"}
    in_memory = {
        (node, part): address
        for node, part in dict.fromkeys(value for each in code for value in each.reads)
        if (address := of_part(sources.get(node), part))
    }
    code = _with_loads_and_spills(code, in_memory, capacity)
    return code, math.ceil(_assign_spill_slots(code, first_spill_slot * interleave) / interleave)


def _with_loads_and_spills(
    code: list[MachineInstruction], in_memory: dict[Value, Address], capacity: int
) -> list[MachineInstruction]:
    """`code` with the loads and spills of Belady's algorithm.

    A value is spilled just after its definition, and a call clobbers every register. The stores
    and loads of a spill are left without an address.
    """
    uses = _NextUses(each.reads for each in code)
    addresses: dict[Value, Address | None] = {**in_memory}
    contents = {address: value for value, address in in_memory.items()}
    in_registers: dict[Value, float] = {}  # With the time of the next use.
    definitions: dict[Value, MachineInstruction] = {}
    spill_after: dict[MachineInstruction, MachineInstruction] = {}
    result: list[MachineInstruction] = []

    def ensure_loaded(value: Value) -> None:
        if value not in in_registers:
            definitions[value] = MachineInstruction("load", value, addresses[value], part=value[1])
            result.append(definitions[value])
        in_registers[value] = uses.next(value)

    for each in code:
        for value in each.reads:
            uses.consume(value)
            ensure_loaded(value)
        if each.address:
            overwritten = contents.pop(each.address, None)
            if overwritten and overwritten != each.value and uses.next(overwritten) < math.inf:
                ensure_loaded(overwritten)
                del addresses[overwritten]
            addresses.setdefault(each.value, each.address)
        result.append(each)
        for value in each.reads:
            if in_registers[value] == math.inf:
                del in_registers[value]
        if each.kind == "compute":
            in_registers[each.value], definitions[each.value] = uses.next(each.value), each
        while len(in_registers) > (0 if each.kind == "call" else capacity):
            value = max(in_registers, key=in_registers.__getitem__)
            if in_registers.pop(value) < math.inf and value not in addresses:
                spill_after[definitions[value]] = MachineInstruction("store", value, part=value[1])
                addresses[value] = None
    return [one for each in result for one in (each, spill_after.get(each)) if one]


def _assign_spill_slots(code: list[MachineInstruction], first: int) -> int:
    """Give the spills addresses from `first` on, and return how many they take. An address is
    used again after its value's last load."""
    spills = [each for each in code if each.kind in ("load", "store") and not each.address]
    last = {each.value: each for each in spills}
    offsets, free, count = dict[Value, int](), list[int](), 0
    for each in spills:
        if each.kind == "store":
            offsets[each.value] = heapq.heappop(free) if free else count
            count = max(count, offsets[each.value] + 1)
        each.address = Address("workspace", first + offsets[each.value])
        if last[each.value] is each:
            heapq.heappush(free, offsets[each.value])
    return count


def allocate_pointers(windows: Sequence[Hashable | None], pointers: int) -> Iterator[str | None]:
    """For each access's window of memory: whether it gets a "new" pointer register, has a "held"
    one, or goes without.

    This is Belady's algorithm again, for so many `pointers`. Setting one costs an instruction, so
    it evicts only a window that is dead, or is not used before the new one's next two uses. A
    window of None is a call, which clobbers every register.
    """
    uses, held = _NextUses([window] for window in windows), dict[Hashable, float]()
    for window in windows:
        uses.consume(window)
        if window is None:
            held.clear()
        use = "held" if window in held else None
        if window and not use and pointers and uses.next(window) < math.inf:
            victim = max(held, key=held.__getitem__) if len(held) == pointers else None
            if not victim or held[victim] > uses.next(window, 1) or held[victim] == math.inf:
                held.pop(victim, None)
                use = "new"
        if use:
            held[window] = uses.next(window)
        yield use
