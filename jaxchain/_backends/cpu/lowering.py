"""Lowers a program to one LLVM module: a vector function for each block, and the driver."""

from collections import Counter
from dataclasses import dataclass

from jaxchain._backends.arrays import Outputs
from jaxchain._backends.ir.blocks import trace_program
from jaxchain._backends.ir.graph import Node
from jaxchain._backends.ir.traced import TracedProgram
from jaxchain._backends.program import Program
from jaxchain._util.garbage import without_collection
from jaxchain._util.pytrees import PyTree

from .driver import driver_text
from .emit import Emitter
from .target import Target

# Operations in a step for each one on its critical path. Below this the core mostly waits for
# results, and a second register of lanes fills the gaps. Above it a second register only loses,
# by spills and by twice the code. The value is empirical.
_LATENCY_BOUND_PARALLELISM = 9


@dataclass(frozen=True)
class Lowered:
    """What Python must know of a module to call it. A tile is `slots` by `lanes` float64."""

    lanes: int
    slots: int
    outputs: Outputs
    operations: Counter[str]  # In one step of one lane.


@without_collection()
def lower(program: Program, member_spec: PyTree, target: Target) -> tuple[Lowered, str]:
    """The module's description, and its LLVM text."""
    # Predicated, since a block runs in every lane when one lane has a new member or interval.
    traced = trace_program(program, member_spec, predicated=True, is_pooled=_is_pooled)
    interleave = _interleave_count(target, traced)
    emitter = Emitter(target, program.dtype, interleave, traced.slots.count, traced.constants)
    emitter.block("start", traced.start)
    for routine, body in traced.routines.items():
        emitter.routine(routine.name, body)
    emitter.block("begin_interval", traced.begin_interval)
    emitter.block("advance", traced.advance)
    emitter.block("row", traced.row)
    emitter.block("summary", traced.summary)
    lowered = Lowered(emitter.lanes, emitter.slots, traced.outputs, traced.operations)
    return lowered, emitter.text() + driver_text(traced.slots, emitter.lanes, is_x86=target.is_x86)


def _is_pooled(constant: Node) -> bool:
    """Whether to keep a constant in the pool, where it can be an instruction's memory operand.
    LLVM does better with 0 and -1."""
    return constant.dtype.kind == "f" and constant.detail not in (0, -1)


def _interleave_count(target: Target, traced: TracedProgram) -> int:
    """How many vector registers the lanes of one value take: two for a latency-bound step, and
    where registers are narrower than AVX's."""
    if traced.has_loops:  # The turns of a loop overlap by themselves.
        return 1
    is_latency_bound = traced.operations.total() < _LATENCY_BOUND_PARALLELISM * traced.critical_path
    return 2 if is_latency_bound or target.register_bytes < 32 else 1
