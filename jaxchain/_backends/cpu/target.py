"""The processor that code is generated for, and the calls to LLVM that generate and load it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

from jaxchain._backends.ir.llvm import in_source_order, parsed, target_machine

FLUSH_TO_ZERO = 0x9FC0
"""x86's default floating-point mode, with flush-to-zero and denormals-are-zero. Subnormal numbers
cost such a core a hundred cycles each, and XLA flushes them too."""


@dataclass(frozen=True)
class Target:
    """A processor in LLVM's terms. `features` is a list such as "+avx,+avx2,+fma"."""

    triple: str
    cpu: str
    features: str
    emulates_fma: bool = False  # Where it has no multiply-add. That is exact, and very slow.

    @staticmethod
    @functools.cache
    def host() -> Target:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # Not every system tells; the processor's name then has to do.
            features = ""
        return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def fuses(self) -> bool:
        """Whether a product and a sum are rounded once, as they are on a GPU."""
        return self.emulates_fma or not self.is_x86 or "+fma" in self.features.split(",")

    @property
    def register_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx" in features else 16

    @property
    def vector_registers(self) -> int:
        return 16 if self.is_x86 and self.register_bytes < 64 else 32

    @property
    def spare_pointers(self) -> int:
        """The number of general registers for pointers that shorten addresses. AVX-512 and Arm
        reach far without them, and setting one takes an assembler, which LLVM has only for the
        host."""
        return 11 if self.vector_registers == 16 and Target.host().is_x86 else 0

    def _machine(self) -> Any:
        return target_machine(self.triple, self.cpu, self.features, opt=1, jit=True)

    def assembly(self, text: str) -> str:
        machine = self._machine()
        with parsed(text, machine) as module, in_source_order():
            return str(machine.emit_assembly(module))

    def compile(self, text: str, *, optimise: bool = False) -> bytes:
        """The object code of an LLVM module. Only one with loops and variables needs `optimise`."""
        machine = self._machine()
        with parsed(text, machine) as module, in_source_order():
            if optimise:
                options = llvm.create_pipeline_tuning_options(speed_level=2)
                # The loops are short, and unrolling them triples the time to compile.
                options.loop_unrolling = options.loop_interleaving = False
                options.loop_vectorization = False
                passes = llvm.create_pass_builder(machine, options)
                passes.getModulePassManager().run(module, passes)
            return bytes(machine.emit_object(module))

    def load(self, code: bytes, name: str) -> tuple[int, object]:
        """A compiled function's address, and the object that keeps its code alive."""
        # In LLVM's global context, which the garbage collector cannot free before the engine.
        empty = llvm.parse_assembly("", llvm.get_global_context())
        empty.triple = self.triple
        engine = llvm.create_mcjit_compiler(empty, self._machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine.get_function_address(name), engine
