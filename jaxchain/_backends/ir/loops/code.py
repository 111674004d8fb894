"""The instructions of a program with loops: each block calls its parts in turn."""

from collections import Counter
from collections.abc import Mapping

from jaxchain._backends.ir.graph import BOOL, FLOAT64, Graph
from jaxchain._backends.ir.instructions import (
    Address,
    BasicBlock,
    Instruction,
    Loops,
    Nest,
    Recurrence,
)
from jaxchain._backends.ir.routines import Call, Routine
from jaxchain._backends.ir.traced import Assignment, Block, Code
from jaxchain._backends.ir.unrolled import changed_nodes

from .arrays import MIN_ENTRIES
from .graph import squeezed
from .lowering import Lowering, Store
from .translate import LoopTranslator


def code_with_loops(translator: LoopTranslator, blocks: Mapping[str, Block]) -> Code:
    flag = translator.graph.reserve()  # For what a block returns.
    stores = {
        name: [store for each in assignments for store in _stores(translator, each)]
        + ([Store(flag, (), returned)] if returned else [])
        for name, (assignments, returned) in blocks.items()
    }
    lowering = Lowering(translator.graph, [store.node for store in stores["advance"]])
    parts = {
        name: lowering.first_block(own) if name == "start" else lowering.block(name, own)
        for name, own in stores.items()
    }
    code = {name: _calls(parts[name], flag if blocks[name].returned else None) for name in blocks}
    counts = sum((_operations(lowering.parts[part]) for part in parts["advance"]), Counter[str]())
    return Code(code, lowering.parts, (), counts, critical_path=0)


def _stores(translator: LoopTranslator, assignment: Assignment) -> list[Store]:
    first, value, old = assignment
    if value.size < MIN_ENTRIES:
        return [Store(slot, (), node) for slot, node in changed_nodes(assignment).items()]
    entry = translator.array_of(value).entry
    is_old = old is not None and entry is translator.array_of(old).entry
    return [] if is_old else [Store(first, squeezed(value.shape), entry)]


def _calls(parts: list[Routine], flag: int | None) -> BasicBlock:
    graph = Graph()
    body = [Instruction("call", graph.node("call", FLOAT64, (), Call(part, 0))) for part in parts]
    if flag is None:
        return body
    value = graph.node("input", BOOL, (), flag)
    load = Instruction("load", value, address=Address("workspace", flag))
    return [*body, load, Instruction("return", value, [value])]


def _operations(part: BasicBlock | Loops) -> Counter[str]:
    if isinstance(part, Recurrence):
        terms, steps = (part.vectors * len(x.values) for x in (part.steps.lefts, part.steps.ends))
        return Counter(mul=terms, sub=terms, div=steps)
    body, turns = (part.body, part.rows * part.length) if isinstance(part, Nest) else (part, 1)
    counts = Counter(operation.op for each in body for operation in each.operations)
    return Counter({op: turns * count for op, count in counts.items()})
