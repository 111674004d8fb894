"""Lowers a program to PTX, the portable assembly that NVIDIA's driver compiles for its device."""

from dataclasses import dataclass, replace

from jaxchain._backends.arrays import Outputs
from jaxchain._backends.ir.blocks import trace_program
from jaxchain._backends.ir.llvm import in_source_order, parsed, target_machine
from jaxchain._backends.program import Program
from jaxchain._util.pytrees import PyTree

from .emit import Emitter
from .pressure import with_early_sums
from .syntax import Subnormals
from .thread import entry_text

OLDEST_CAPABILITY = (6, 0)
"""The PTX is for this compute capability, Pascal's, and so runs on every later one too."""

_HEADER_END = ".address_size 64"


@dataclass(frozen=True)
class Lowered:
    """A kernel, and what Python must know of it."""

    ptx: str
    slots: int  # In a member's workspace.
    outputs: Outputs
    operations: int  # In one step of one member.


def lower(program: Program, member_spec: PyTree, subnormals: Subnormals) -> Lowered:
    """Raises `Untranslatable` if the program has something that the translator lacks."""
    traced = trace_program(program, member_spec, with_fraction_done=True)
    traced = replace(traced, advance=with_early_sums(traced.advance))
    emitter = Emitter(traced, program.dtype, subnormals)
    entry = entry_text(traced, emitter)
    ptx = ptx_of("\n".join([*emitter.definitions.values(), entry]))
    if traced.has_loops:  # NVIDIA's assembler would unroll them, and take 30 times as long.
        ptx = ptx.replace(_HEADER_END, f'{_HEADER_END}\n.pragma "nounroll";', 1)
    return Lowered(ptx, emitter.workspace.size, traced.outputs, traced.operations.total())


def ptx_of(text: str) -> str:
    """The PTX of an LLVM module, in the dialect of CUDA 10."""
    architecture = "sm_{}{}".format(*OLDEST_CAPABILITY)
    machine = target_machine("nvptx64-nvidia-cuda", architecture, "+ptx63", opt=2)
    with parsed(text, machine) as module, in_source_order():
        return str(machine.emit_assembly(module))
