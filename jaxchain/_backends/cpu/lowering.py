"""Makes a program one LLVM module: a vector block for each of its functions, and the driver."""

from collections import Counter
from dataclasses import dataclass

import jax
import numpy as np

from jaxchain._backends.ir.arrays import each, inputs
from jaxchain._backends.ir.graph import FLOAT64, Graph, Node, needed_by
from jaxchain._backends.ir.translate import Translator
from jaxchain._backends.ir.work import longest_wait, operations
from jaxchain._backends.program import Program
from jaxchain._util.pytrees import PyTree

from .driver import Layout, driver_text
from .emit import Emitter
from .target import Target


@dataclass(frozen=True)
class Lowered:
    text: str
    lanes: int
    slots: int
    row_spec: PyTree
    summary_spec: PyTree
    operations: Counter[str]  # In one step of one lane.


def _flat(tree: PyTree) -> list[Node]:
    return [node for leaf in jax.tree.leaves(tree) for node in leaf.flat]


def lower(program: Program, member_spec: PyTree, target: Target) -> Lowered:
    graph = Graph()
    translate = Translator(graph).call

    def outputs(tree: PyTree) -> dict[int, Node]:
        return {graph.reserve(): node.convert(FLOAT64) for node in _flat(tree)}

    scalar = jax.ShapeDtypeStruct((), FLOAT64)
    fresh, turning, goal = inputs(graph, (scalar, scalar, scalar))
    member = inputs(graph, member_spec, fixed=True)
    carry_spec = jax.eval_shape(program.start, member_spec)
    carry = inputs(graph, carry_spec)
    specs, args = (member_spec, carry_spec), (member, carry)

    def updates(new: PyTree) -> dict[int, Node]:
        pairs = list(zip(_flat(carry), _flat(new), strict=True))
        assert all(old.dtype == node.dtype for old, node in pairs), "the carry changed its type"
        return {old.detail: node for old, node in pairs if node is not old}

    def only_where(flag: np.ndarray, new: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: each(flag.item().ne(0).select, a, b), new, carry)

    def busy(state: PyTree) -> Node:
        return translate(program.busy, (carry_spec,), state).item()

    started = only_where(fresh, translate(program.start, (member_spec,), member))
    aimed = only_where(turning, translate(program.aim, (*specs, scalar), (*args, goal)))
    advanced = translate(program.advance, specs, args)
    row = outputs(translate(program.row, specs, args))
    summary = outputs(translate(program.summary, specs, args))
    over = outputs(translate(program.is_over, (carry_spec,), carry)) if program.open_ended else {}

    # What a step computes from the member's inputs alone is computed once, when it starts.
    step = needed_by(_flat(advanced), lambda node: node.fixed)
    routines = list(dict.fromkeys(node.detail.routine for node in step if node.op == "call"))
    work = step + needed_by([n for each in routines for n in each.results], lambda node: node.fixed)
    hoisted = {node: graph.reserve() for node in dict.fromkeys(work) if _is_hoisted(node)}
    counts = operations(_flat(advanced))
    registers = _registers(target, counts.total(), longest_wait(_flat(advanced)))

    emitter = Emitter(graph, target, program.dtype, registers)
    emitter.block("start", updates(started) | {s: n for n, s in hoisted.items()}, None, {})
    for routine in routines:
        emitter.routine(routine, hoisted)
    emitter.block("aim", updates(aimed), busy(aimed), hoisted)
    emitter.block("advance", updates(advanced), busy(advanced), hoisted)
    emitter.block("row", row | over, None, hoisted)
    emitter.block("summary", summary, None, hoisted)

    def span(numbers: list[int]) -> range:
        return range(numbers[0], numbers[-1] + 1) if numbers else range(0)

    layout = Layout(
        fresh=fresh.item().detail,
        turning=turning.item().detail,
        goal=goal.item().detail,
        member=span([node.detail for node in _flat(member)]),
        row=span(list(row)),
        summary=span(list(summary)),
        over=next(iter(over), None),
    )
    return Lowered(
        text=emitter.text() + driver_text(layout, emitter.lanes, is_x86=target.is_x86),
        lanes=emitter.lanes,
        slots=graph.slots,
        row_spec=jax.eval_shape(program.row, *specs),
        summary_spec=jax.eval_shape(program.summary, *specs),
        operations=counts,
    )


def _is_hoisted(node: Node) -> bool:
    """A constant in the tile can be an instruction's operand. LLVM does better with 0 and -1."""
    if node.op == "constant":
        return node.dtype.kind == "f" and node.detail not in (0, -1)
    return node.fixed and bool(node.args)


def _registers(target: Target, work: int, wait: int) -> int:
    """A step that mostly waits on its own results gains from a second register of lanes. One with
    enough to do meanwhile only loses, by spills and by twice the code."""
    return 2 if work < 9 * wait or target.register_bytes < 32 else 1
