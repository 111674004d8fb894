"""Traces a `Program` into basic blocks over one member's workspace."""

import itertools
from collections.abc import Callable

import jax
import numpy as np

from jaxchain._backends.arrays import Outputs
from jaxchain._backends.program import Program
from jaxchain._util.pytrees import PyTree

from .graph import FLOAT64, Graph, Node
from .loops.choice import needs_loops
from .loops.code import code_with_loops
from .loops.graph import ArrayGraph, check_size
from .loops.translate import LoopTranslator
from .traced import Assignment, Block, Slots, TracedProgram
from .translate import Translator
from .unrolled import unrolled_code

_LEAST_COPIES = 16  # Of the state, in a step's stages and results.


def trace_program(
    program: Program,
    member_spec: PyTree,
    *,
    predicated: bool = False,
    is_pooled: Callable[[Node], bool] = lambda constant: False,
    with_fraction_done: bool = False,
) -> TracedProgram:
    """The blocks of `program`. Raises `Untranslatable` if it has something with no rule here.

    The options are for the back end's convenience, and do not change a step's arithmetic:

    With `predicated`, `start` and `begin_interval` leave the carry as it is unless their flag is
    set. That is for a back end that can only run a block for several members at once. A constant
    of the step that `is_pooled` is loaded from the constant pool, and is not an immediate. A back
    end that reports on members before they end asks for it `with_fraction_done`.
    """
    # JAX keeps a trace only while its function lives, and each access makes a new bound method.
    start_of, step_of = program.start, program.advance
    row_of, summary_of = program.row, program.summary
    specs = member_spec, (carry_spec := jax.eval_shape(start_of, member_spec))
    largest = max((leaf.size for leaf in jax.tree.leaves(carry_spec)), default=0)
    check_size(_LEAST_COPIES * largest)  # Before the wait for the translation.
    has_loops = needs_loops(jax.make_jaxpr(step_of)(*specs), len(jax.tree.leaves(member_spec)))
    translator = LoopTranslator(ArrayGraph()) if has_loops else Translator(Graph())
    graph, translate, scalar = translator.graph, translator.call, jax.ShapeDtypeStruct((), FLOAT64)

    def inputs(spec: PyTree, *, invariant: bool = False) -> tuple[PyTree, range]:
        first = graph.slots
        return translator.inputs(spec, invariant=invariant), range(first, graph.slots)

    def outputs(tree: PyTree) -> tuple[list[Assignment], range]:
        first, leaves = graph.slots, jax.tree.leaves(tree)
        values = [translator.elementwise(lambda x: x.convert(FLOAT64), leaf) for leaf in leaves]
        return [Assignment(graph.reserve(x.size), x) for x in values], range(first, graph.slots)

    (start_flag, interval_flag), flags = inputs((scalar, scalar) if predicated else (None, None))
    entry, entry_slots = inputs(scalar)
    member, member_slots = inputs(member_spec, invariant=True)
    carry, carry_slots = inputs(carry_spec)
    args = member, carry

    def only_if(flag: np.ndarray | None, new: PyTree) -> PyTree:
        if flag is None:
            return new
        select = flag.item().ne(0).select
        return jax.tree.map(lambda a, b: translator.elementwise(select, a, b), new, carry)

    def updates(new: PyTree) -> list[Assignment]:
        olds = jax.tree.leaves(carry)
        firsts = itertools.accumulate((old.size for old in olds), initial=carry_slots.start)
        return [*map(Assignment, firsts, jax.tree.leaves(new), olds)]

    def busy(new: PyTree) -> Node:
        return translate(program.busy, (carry_spec,), new).item()

    started = only_if(start_flag, translate(start_of, (member_spec,), member))
    begun = only_if(
        interval_flag, translate(program.begin_interval, (*specs, scalar), (*args, entry))
    )
    advanced = translate(step_of, specs, args)
    row, row_slots = outputs(translate(row_of, specs, args))
    summary, summary_slots = outputs(translate(summary_of, specs, args))
    has_own_end = program.open_ended or getattr(program, "may_end_early", False)
    over, _ = outputs(translate(program.is_over, (carry_spec,), carry) if has_own_end else None)
    done, _ = outputs(translate(program.fraction_done, specs, args) if with_fraction_done else None)

    blocks = {
        "start": Block(updates(started)),
        "begin_interval": Block(updates(begun), busy(begun)),
        "advance": Block(updates(advanced), busy(advanced)),
        "row": Block(row + over),
        "summary": Block(summary),
        "fraction_done": Block(done),
    }
    if isinstance(translator, LoopTranslator):
        code = code_with_loops(translator, blocks)
    else:
        code = unrolled_code(graph, blocks, is_pooled)
    return TracedProgram(
        **code.blocks,
        routines=code.routines,
        constants=code.constants,
        slots=Slots(
            count=graph.slots,
            member=member_slots,
            carry=carry_slots,
            entry=entry_slots.start,
            row=row_slots,
            summary=summary_slots,
            fraction_done=done[0].first if done else None,
            is_over=over[0].first if over else None,
            open_ended=program.open_ended,
            start_flag=flags[0] if flags else None,
            interval_flag=flags[1] if flags else None,
        ),
        outputs=Outputs(jax.eval_shape(row_of, *specs), jax.eval_shape(summary_of, *specs)),
        operations=code.operations,
        critical_path=code.critical_path,
        has_loops=has_loops,
    )
