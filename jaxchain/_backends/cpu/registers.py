"""Decides which values stay in registers, and where the others wait.

A step has no branches, so the value that is needed last is known, and that is the one to give up
(Belady, IBM Systems Journal 5 (1966) 78-101). LLVM's allocator moves more, and its longer
instructions overflow the core's cache of decoded ones sooner.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from jaxchain._backends.ir.graph import Node
from jaxchain._backends.ir.instructions import Home, Instruction, Operation, Place

Value = tuple[Node, int]
"""A node has a value in each of the registers that the lanes take. A constant has one for all."""


@dataclass(slots=True, eq=False)
class Move:
    """An instruction for one register, or a load. Its `place` counts in registers, not slots."""

    kind: str
    value: Value
    place: Place | None = None
    reads: Sequence[Value] = ()
    parts: Sequence[Operation] = ()
    register: int = 0


def value_of(node: Node, register: int) -> Value:
    return node, 0 if node.op == "constant" else register


class _Future:
    """When each thing is wanted. `take` is called for the entries of `wanted` in turn."""

    def __init__(self, wanted: Iterable[Sequence[Hashable]]) -> None:
        self._times = defaultdict[Hashable, list[float]](lambda: [math.inf, math.inf])
        for time, things in reversed(list(enumerate(wanted))):
            for thing in things:
                self._times[thing].append(time)

    def take(self, thing: Hashable) -> None:
        self._times[thing].pop()

    def next(self, thing: Hashable, skipped: int = 0) -> float:
        return self._times[thing][-1 - skipped]


def allocated(
    listed: list[Instruction], home: Home, registers: int, capacity: int, scratch: int
) -> tuple[list[Move], int]:
    """For lanes in so many `registers`, on a core that can hold `capacity` values. Spills take
    slots from `scratch` on, and the number of those is returned too."""

    def share(place: Place | None, register: int) -> Place | None:
        return place and Place(place.base, place.slot * registers + register)

    moves = [
        Move(
            each.kind,
            value_of(each.node, r),
            share(each.place, r),
            [value_of(node, r) for node in each.reads],
            each.parts,
            r,
        )
        for each in listed
        for r in range(1 if each.kind == "call" else registers)
    ]
    read = dict.fromkeys(value for move in moves for value in move.reads)
    homes = {value: place for value in read if (place := share(home(value[0]), value[1]))}
    moves = _with_loads(moves, homes, capacity)
    return moves, math.ceil(_place_spills(moves, scratch * registers) / registers)


def _with_loads(moves: list[Move], homes: dict[Value, Place], capacity: int) -> list[Move]:
    """The loads and stores of a spill are left without a place."""
    future = _Future(move.reads for move in moves)
    places: dict[Value, Place | None] = {**homes}
    tenants = {place: value for value, place in homes.items()}
    held: dict[Value, float] = {}  # With the time of the next use.
    sources: dict[Value, Move] = {}
    spills: dict[Move, Move] = {}
    result: list[Move] = []

    def hold(value: Value) -> None:
        if value not in held:
            sources[value] = Move("load", value, places[value], register=value[1])
            result.append(sources[value])
        held[value] = future.next(value)

    for move in moves:
        for value in move.reads:
            future.take(value)
            hold(value)
        if move.place:
            old = tenants.pop(move.place, None)
            if old and old != move.value and future.next(old) < math.inf:
                hold(old)
                del places[old]
            places.setdefault(move.value, move.place)
        result.append(move)
        for value in move.reads:
            if held[value] == math.inf:
                del held[value]
        if move.kind == "compute":
            held[move.value], sources[move.value] = future.next(move.value), move
        while len(held) > (0 if move.kind == "call" else capacity):
            value = max(held, key=held.__getitem__)
            if held.pop(value) < math.inf and value not in places:
                spills[sources[value]] = Move("store", value, register=value[1])
                places[value] = None
    return [each for move in result for each in (move, spills.get(move)) if each]


def _place_spills(moves: list[Move], first: int) -> int:
    unplaced = [move for move in moves if move.kind in ("load", "store") and not move.place]
    last = {move.value: move for move in unplaced}
    numbers, free, count = dict[Value, int](), list[int](), 0
    for move in unplaced:
        if move.kind == "store":
            numbers[move.value] = heapq.heappop(free) if free else count
            count = max(count, numbers[move.value] + 1)
        move.place = Place("tile", first + numbers[move.value])
        if last[move.value] is move:
            heapq.heappush(free, numbers[move.value])
    return count


def pointer_uses(windows: Sequence[Hashable | None], pointers: int) -> Iterator[str | None]:
    """For each move's window of memory: whether it is worth a "new" pointer, has a "held" one, or
    goes without. A move without a window is a call, which takes every register."""
    future, held = _Future([window] for window in windows), dict[Hashable, float]()
    for window in windows:
        future.take(window)
        if window is None:
            held.clear()
        use = "held" if window in held else None
        if window and not use and pointers and future.next(window) < math.inf:
            worst = max(held, key=held.__getitem__) if len(held) == pointers else None
            if not worst or held[worst] > future.next(window, 1) or held[worst] == math.inf:
                held.pop(worst, None)
                use = "new"
        if use:
            held[window] = future.next(window)
        yield use
