"""Instruction selection and scheduling: from a part of the scalar graph to a basic block.

The only liberties taken with the arithmetic are multiply-adds and shared reciprocals.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from .graph import COMPARISONS, Node, dependencies
from .instructions import Address, BasicBlock, Instruction, Operation

# Results of a routine that are computed together. The rows of a matrix-vector product then share
# their loads.
_INTERLEAVED_RESULTS = 4

_Operands = Callable[[Node], Sequence[Node]]


def basic_block(
    stores: Mapping[Address, Node], returned: Node | None, in_memory: Mapping[Node, Address]
) -> BasicBlock:
    """The instructions that perform `stores`, and return `returned` if there is one.

    The nodes of `in_memory` are loaded and not computed, as are inputs and the results of calls.
    The stores act as one parallel assignment: a load sees what its slot held before them.
    """

    def source(node: Node) -> Address | None:
        if node.op in ("input", "result"):
            return Address("workspace", node.detail)
        return in_memory.get(node)

    outputs = [*stores.values(), *([returned] if returned else [])]
    nodes = dependencies(outputs, lambda node: node.invariant and source(node) is not None)
    calls, available = [node for node in nodes if node.op == "call"], set(nodes)
    operations = {n: _selected(n, available) for n in nodes if n.args and not source(n)}

    def operands(node: Node) -> Sequence[Node]:
        return operations[node].args if node in operations else node.args * (node.op == "result")

    def reads(used: Iterable[Node]) -> list[Node]:
        return [node for node in dict.fromkeys(used) if node.op != "constant" or source(node)]

    # A routine's results go to memory, and are best finished a few at a time. Otherwise the
    # source's order has more instruction-level parallelism.
    if any(address.base == "frame" for address in stores):
        order = _interleaved(outputs, operands)
    else:
        order = _postorder([*calls, *outputs] if calls else nodes, operands, set())
    body = [
        Instruction("call", node)
        if node.op == "call"
        else Instruction("compute", node, reads(_external_operands(group)), operations=group)
        for node, group in _fused([operations[n] for n in order if n in operations], outputs)
    ]

    # A value is stored once it exists, and once no operation will read what it overwrites.
    defined_at = {each.node: n for n, each in enumerate(body)}
    last_read = {source(node): n for n, each in enumerate(body) for node in each.reads}
    arguments = {
        Address("workspace", slot): arg
        for call in calls
        for slot, arg in enumerate(call.args, call.detail.frame)
    }
    timed = [*enumerate(body)]
    for address, node in {**arguments, **stores}.items():
        ready = defined_at.get(node.args[0] if node.op == "result" else node, -1)
        store = Instruction("store", node, reads([node]), address)
        timed.append((max(ready, last_read.get(address, -1)), store))
    ending = [Instruction("return", returned, reads([returned]))] if returned else []
    body = [each for _, each in sorted(timed, key=lambda pair: pair[0])] + ending
    return [*_with_loads(body, source)]


def _with_loads(
    body: list[Instruction], source: Callable[[Node], Address | None]
) -> Iterator[Instruction]:
    """`body` with each load as late as it can be: before the value's first use, or before the
    store that overwrites it."""
    addresses = {node: source(node) for each in body for node in each.reads}
    unloaded = {address: node for node, address in addresses.items() if address}
    for each in body:
        for address in (*map(addresses.get, each.reads), each.address):
            if address and address in unloaded:
                yield Instruction("load", unloaded.pop(address), address=address)
        yield each


def _selected(node: Node, available: set[Node]) -> Operation:
    """The operation that computes `node`: its own, or for a / b a product if 1 / b is `available`.

    Division is the slowest arithmetic, and a quotient's derivative divides by b once for each
    tangent vector.
    """
    if node.op == "div" and node.dtype.kind == "f" and not node.args[0].is_constant(1):
        reciprocal = node.graph.known_reciprocal(node.args[1])
        if reciprocal and reciprocal in available:
            return Operation(node, "mul", (node.args[0], reciprocal))
    return Operation(node, node.op, node.args)


def _fused(
    operations: list[Operation], outputs: list[Node]
) -> Iterable[tuple[Node, list[Operation]]]:
    """The operations in groups, each with its result. A product, a negation or a comparison that
    has one use joins the sum, the product or the select that uses it."""
    uses = Counter([*outputs, *(arg for each in operations for arg in each.args)])
    groups: dict[Node, list[Operation]] = {}
    for outer in operations:
        group, has_product = list[Operation](), False
        for arg in outer.args:
            inner = groups[arg][-1].op if uses[arg] == 1 and arg in groups else None
            if (
                (inner == "mul" and outer.op in ("add", "sub") and not has_product)
                or (inner == "neg" and outer.op in ("add", "sub", "mul", "fma"))
                or (inner in COMPARISONS and outer.op == "select")
            ):
                group += groups.pop(arg)
                has_product |= inner == "mul"
        groups[outer.node] = [*group, outer]
    return groups.items()


def _external_operands(group: list[Operation]) -> list[Node]:
    internal = [operation.node for operation in group]
    return [arg for operation in group for arg in operation.args if arg not in internal]


def _postorder(roots: list[Node], operands: _Operands, done: set[Node]) -> Iterator[Node]:
    """Depth-first postorder: each root in turn, just after whatever it needs that is not `done`."""
    seen, stack = set[Node](), [(root, False) for root in reversed(roots)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen and node not in done:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(operands(node)))


def _interleaved(roots: list[Node], operands: _Operands) -> Iterator[Node]:
    """The postorders of a few roots at a time, merged so that they advance at equal rates."""
    done = set[Node]()
    for first in range(0, len(roots), _INTERLEAVED_RESULTS):
        batch = roots[first : first + _INTERLEAVED_RESULTS]
        orders = [[*_postorder([root], operands, done)] for root in batch]
        by_fraction = [(n / len(order), node) for order in orders for n, node in enumerate(order)]
        for _, node in sorted(by_fraction, key=lambda pair: pair[0]):
            if node not in done:
                done.add(node)
                yield node
