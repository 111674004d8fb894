"""Traces a `Program` into basic blocks over one member's workspace."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np

from jaxchain._backends.arrays import Outputs
from jaxchain._backends.program import Program
from jaxchain._util.pytrees import PyTree

from .arrays import flat_nodes, inputs, map_nodes
from .graph import FLOAT64, Graph, Node, dependencies
from .instructions import Address, BasicBlock
from .routines import Routine
from .scheduling import basic_block
from .translate import Translator
from .work import critical_path, operation_counts


@dataclass(frozen=True)
class Slots:
    """Where a back end writes a member's inputs and reads its outputs.

    These slots all hold float64, a flag is 0 or 1, and a pytree is flattened leaf by leaf. The
    others (the carry, loop invariants and frames) are the blocks' own, and must be preserved
    from one block to the next.
    """

    count: int  # Of the whole workspace.
    member: range  # Must not change while the member runs.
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

    `start` also computes the loop invariants, which the other blocks and the routines load.
    """

    start: BasicBlock
    begin_interval: BasicBlock
    advance: BasicBlock
    row: BasicBlock
    summary: BasicBlock
    fraction_done: BasicBlock  # Empty, unless it was asked for. It may run between any two steps.
    routines: Mapping[Routine, BasicBlock]
    constants: tuple[Node, ...]  # The constant pool.
    slots: Slots
    outputs: Outputs
    operations: Counter[str]  # In one `advance`, with its calls.
    critical_path: int  # Of one `advance`, in additions.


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
    graph = Graph()
    translate = Translator(graph).call
    scalar = jax.ShapeDtypeStruct((), FLOAT64)
    start_flag, interval_flag = inputs(graph, (scalar, scalar)) if predicated else (None, None)
    entry = inputs(graph, scalar)
    member = inputs(graph, member_spec, invariant=True)
    # JAX keeps a trace only while its function lives, and each access makes a new bound method.
    start_of, row_of, summary_of = program.start, program.row, program.summary
    carry_spec = jax.eval_shape(start_of, member_spec)
    carry = inputs(graph, carry_spec)
    specs, args = (member_spec, carry_spec), (member, carry)

    def only_if(flag: np.ndarray | None, new: PyTree) -> PyTree:
        if flag is None:
            return new
        return jax.tree.map(lambda a, b: map_nodes(flag.item().ne(0).select, a, b), new, carry)

    def outputs(tree: PyTree) -> dict[int, Node]:
        return {graph.reserve(): node.convert(FLOAT64) for node in flat_nodes(tree)}

    def busy(new: PyTree) -> Node:
        return translate(program.busy, (carry_spec,), new).item()

    started = only_if(start_flag, translate(start_of, (member_spec,), member))
    begun = only_if(
        interval_flag, translate(program.begin_interval, (*specs, scalar), (*args, entry))
    )
    advanced = translate(program.advance, specs, args)
    row = outputs(translate(row_of, specs, args))
    summary = outputs(translate(summary_of, specs, args))
    has_own_end = program.open_ended or getattr(program, "may_end_early", False)
    over = outputs(translate(program.is_over, (carry_spec,), carry)) if has_own_end else {}
    done = outputs(translate(program.fraction_done, specs, args)) if with_fraction_done else {}

    step = flat_nodes(advanced)
    routines, invariants = _routines_and_invariants(step, is_pooled)
    constants = tuple(node for node in invariants if node.op == "constant")
    hoisted = {graph.reserve(): node for node in invariants if node.op != "constant"}
    in_memory = {node: address for address, node in _in_workspace(hoisted).items()}
    in_memory |= {node: Address("constants", n) for n, node in enumerate(constants)}

    def block(stores: Mapping[int, Node], returned: Node | None = None) -> BasicBlock:
        return basic_block(_in_workspace(stores), returned, in_memory)

    return TracedProgram(
        start=basic_block(_in_workspace(_updates(carry, started) | hoisted), None, {}),
        routines={routine: _routine_block(routine, in_memory) for routine in routines},
        begin_interval=block(_updates(carry, begun), busy(begun)),
        advance=block(_updates(carry, advanced), busy(advanced)),
        row=block(row | over),
        summary=block(summary),
        fraction_done=block(done),
        constants=constants,
        slots=Slots(
            count=graph.slots,
            member=_span([node.detail for node in flat_nodes(member)]),
            entry=entry.item().detail,
            row=_span(list(row)),
            summary=_span(list(summary)),
            fraction_done=next(iter(done), None),
            is_over=next(iter(over), None),
            open_ended=program.open_ended,
            start_flag=_slot_of(start_flag),
            interval_flag=_slot_of(interval_flag),
        ),
        outputs=Outputs(jax.eval_shape(row_of, *specs), jax.eval_shape(summary_of, *specs)),
        operations=operation_counts(step),
        critical_path=critical_path(step),
    )


def _routines_and_invariants(
    step: list[Node], is_pooled: Callable[[Node], bool]
) -> tuple[list[Routine], list[Node]]:
    """The routines that a step calls, and the values that loop-invariant code motion takes out of
    it and of them: whatever they compute from the member's inputs alone, and pooled constants."""
    nodes = dependencies(step, lambda node: node.invariant)
    routines = list(dict.fromkeys(node.detail.routine for node in nodes if node.op == "call"))
    results = [node for routine in routines for node in routine.results]
    nodes += dependencies(results, lambda node: node.invariant)
    return routines, [
        node
        for node in dict.fromkeys(nodes)
        if (is_pooled(node) if node.op == "constant" else node.invariant and node.args)
    ]


def _routine_block(routine: Routine, in_memory: Mapping[Node, Address]) -> BasicBlock:
    """The body of a routine. Its frame holds the arguments, and then the results."""
    arguments = {node: Address("frame", n) for n, node in enumerate(routine.arguments)}
    stores = {Address("frame", n): node for n, node in enumerate(routine.results, len(arguments))}
    return basic_block(stores, None, {**in_memory, **arguments})


def _updates(carry: PyTree, new: PyTree) -> dict[int, Node]:
    """The new values of those entries of the carry that change, by their slots."""
    pairs = list(zip(flat_nodes(carry), flat_nodes(new), strict=True))
    assert all(old.dtype == node.dtype for old, node in pairs), "the carry changed its type"
    return {old.detail: node for old, node in pairs if node is not old}


def _in_workspace(stores: Mapping[int, Node]) -> dict[Address, Node]:
    return {Address("workspace", slot): node for slot, node in stores.items()}


def _slot_of(scalar: np.ndarray | None) -> int | None:
    return None if scalar is None else scalar.item().detail


def _span(slots: list[int]) -> range:
    return range(slots[0], slots[-1] + 1) if slots else range(0)
