"""Makes a program one LLVM module: a vector block for each of its functions, and the driver."""

import itertools
from dataclasses import dataclass

import jax
import numpy as np

from .._program import Program, PyTree
from .arrays import each
from .driver import Layout, driver_text
from .emit import Emitter
from .graph import FLOAT64, Graph, Node, needed_by
from .target import Target
from .translate import Translator


@dataclass(frozen=True)
class Lowered:
    text: str
    lanes: int
    slots: int
    row_spec: PyTree
    summary_spec: PyTree


def _flat(tree: PyTree) -> list[Node]:
    return [node for leaf in jax.tree.leaves(tree) for node in leaf.flat]


def lower(program: Program, member_spec: PyTree, target: Target) -> Lowered:
    graph, slots = Graph(), itertools.count()
    translate = Translator(graph).call

    def inputs(spec: PyTree, *, fixed: bool = False) -> PyTree:
        def array(leaf: jax.ShapeDtypeStruct) -> np.ndarray:
            blank = np.empty(leaf.shape, dtype=object)
            return each(lambda _: graph.input(next(slots), leaf.dtype, fixed=fixed), blank)

        return jax.tree.map(array, spec)

    def outputs(tree: PyTree) -> dict[int, Node]:
        return {next(slots): node.convert(FLOAT64) for node in _flat(tree)}

    scalar = jax.ShapeDtypeStruct((), FLOAT64)
    fresh, turning, goal = inputs((scalar, scalar, scalar))
    member = inputs(member_spec, fixed=True)
    carry_spec = jax.eval_shape(program.start, member_spec)
    carry = inputs(carry_spec)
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
    hoisted = {node: next(slots) for node in step if node.fixed and node.args}
    lanes = _lanes(target, program.dtype, len(_flat(carry)))

    emitter = Emitter(lanes)
    emitter.block("start", updates(started) | {s: n for n, s in hoisted.items()}, None, {})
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
        text=emitter.text() + driver_text(layout, lanes, is_x86=target.is_x86),
        lanes=lanes,
        slots=next(slots),
        row_spec=jax.eval_shape(program.row, *specs),
        summary_spec=jax.eval_shape(program.summary, *specs),
    )


def _lanes(target: Target, dtype: np.dtype, carried: int) -> int:
    """A small step waits on its own results, which a second register of lanes hides. A large one
    has work enough to overlap, and would only spill more."""
    registers = 2 if carried * target.register_bytes <= 2560 else 1
    return max(4, registers * target.register_bytes // dtype.itemsize)
