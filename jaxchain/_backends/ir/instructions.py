"""Puts a part of the scalar graph in the order in which it is to run."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .graph import COMPARISONS, Node, needed_by

_ABREAST = 4  # Results of a routine. Rows of a matrix then share the loads of their vector.


class Place(NamedTuple):
    base: Literal["tile", "frame"]
    slot: int


Home = Callable[[Node], Place | None]
"""Where a node is read from, if it is not to be computed."""


class Operation(NamedTuple):
    node: Node
    op: str
    args: Sequence[Node]


@dataclass(slots=True, eq=False)
class Instruction:
    """The `parts` of a compute are one instruction of the processor, as a product and its sum
    are. Constants that are written into the code are not among the `reads`."""

    kind: Literal["compute", "call", "store", "return"]
    node: Node
    reads: Sequence[Node]
    place: Place | None = None
    parts: Sequence[Operation] = ()


def instructions(stores: Mapping[Place, Node], flag: Node | None, home: Home) -> list[Instruction]:
    outputs = [*stores.values(), *([flag] if flag else [])]
    nodes = needed_by(outputs, lambda node: node.fixed and home(node) is not None)
    calls, available = [node for node in nodes if node.op == "call"], set(nodes)
    operations = {n: _operation(n, available) for n in nodes if n.args and not home(n)}

    def operands(node: Node) -> Sequence[Node]:
        return operations[node].args if node in operations else node.args * (node.op == "result")

    def read(some: Iterable[Node]) -> list[Node]:
        return [node for node in dict.fromkeys(some) if node.op != "constant" or home(node)]

    # What goes to memory is best finished a few values at a time. Otherwise the source's order
    # keeps more of the core busy.
    if any(place.base == "frame" for place in stores):
        order = _abreast(outputs, operands)
    else:
        order = _in_order([*calls, *outputs] if calls else nodes, operands, set())
    listed = [
        Instruction("call", node, (), None, parts)
        if node.op == "call"
        else Instruction("compute", node, read(_outside(parts)), None, parts)
        for node, parts in _fused([operations[n] for n in order if n in operations], outputs)
    ]

    # A value is stored once it exists, and once no operation will read what it overwrites.
    made = {each.node: n for n, each in enumerate(listed)}
    last_read = {home(node): n for n, each in enumerate(listed) for node in each.reads}
    frames = {
        Place("tile", slot): arg
        for call in calls
        for slot, arg in enumerate(call.args, call.detail.frame)
    }
    timed = [*enumerate(listed)]
    for place, node in {**frames, **stores}.items():
        ready = made.get(node.args[0] if node.op == "result" else node, -1)
        store = Instruction("store", node, read([node]), place)
        timed.append((max(ready, last_read.get(place, -1)), store))
    ending = [Instruction("return", flag, read([flag]))] if flag else []
    return [each for _, each in sorted(timed, key=lambda pair: pair[0])] + ending


def _operation(node: Node, available: set[Node]) -> Operation:
    """a / b is a product if 1 / b is computed anyway. The divider is the slowest unit of the core,
    and a quotient's derivative divides by b once for each tangent vector."""
    if node.op == "div" and node.dtype.kind == "f" and not node.args[0].holds(1):
        reciprocal = node.graph.known_reciprocal(node.args[1])
        if reciprocal and reciprocal in available:
            return Operation(node, "mul", (node.args[0], reciprocal))
    return Operation(node, node.op, node.args)


def _fused(
    operations: list[Operation], outputs: list[Node]
) -> Iterable[tuple[Node, list[Operation]]]:
    uses = Counter([*outputs, *(arg for each in operations for arg in each.args)])
    groups: dict[Node, list[Operation]] = {}
    for own in operations:
        parts, has_product = list[Operation](), False
        for arg in own.args:
            inner = groups[arg][-1].op if uses[arg] == 1 and arg in groups else None
            if (
                (inner == "mul" and own.op in ("add", "sub") and not has_product)
                or (inner == "neg" and own.op in ("add", "sub", "mul", "fma"))
                or (inner in COMPARISONS and own.op == "select")
            ):
                parts += groups.pop(arg)
                has_product |= inner == "mul"
        groups[own.node] = [*parts, own]
    return groups.items()


def _outside(parts: list[Operation]) -> list[Node]:
    inside = [part.node for part in parts]
    return [arg for part in parts for arg in part.args if arg not in inside]


def _in_order(
    roots: list[Node], operands: Callable[[Node], Sequence[Node]], done: set[Node]
) -> Iterator[Node]:
    """Each root in turn, just after whatever it still needs."""
    seen, stack = set[Node](), [(root, False) for root in reversed(roots)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen and node not in done:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(operands(node)))


def _abreast(roots: list[Node], operands: Callable[[Node], Sequence[Node]]) -> Iterator[Node]:
    done = set[Node]()
    for first in range(0, len(roots), _ABREAST):
        lines = [[*_in_order([root], operands, done)] for root in roots[first : first + _ABREAST]]
        paced = [(n / len(line), node) for line in lines for n, node in enumerate(line)]
        for _, node in sorted(paced, key=lambda pair: pair[0]):
            if node not in done:
                done.add(node)
                yield node
