"""The engines. Each pairs a back end with the steppers that it can compile."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.devices import machine
from jaxchain._backends.devices.gpus_alone import GpuRunner
from jaxchain._backends.program import Program, Runner
from jaxchain._util.cache import Cache
from jaxchain._util.errors import InputError
from jaxchain._util.progress import compiling
from jaxchain._util.pytrees import PyTree

from .diffrax_engine import DiffraxEngine
from .solvers import RODAS, TAYLOR, Solver
from .steppers.base import DIFFRAX_SOLVERS, Stepper
from .steppers.linear_systems import SparseLU
from .steppers.rosenbrock import RosenbrockStepper
from .steppers.runge_kutta import TableauStepper
from .steppers.taylor import TaylorStepper
from .steppers.verner import VERNER

_compiled = Cache[Runner]()


class Engine(Hashable, Protocol):
    """A way to run a `Program` for many members. A new one needs only a row in `ENGINES`."""

    @property
    def name(self) -> str:
        """What `engine=` takes, and a result records."""

    @property
    def is_traceable(self) -> bool:
        """Whether its programs can run inside a user's own JAX computation, with no callback."""

    def supports(self, solver: Solver) -> bool: ...

    def refusal(self, solver: Solver) -> InputError:
        """The error for a solver that it does not support."""

    def stepper(self, solver: Solver, rtol: float) -> Stepper: ...

    def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
        """The program's runner for a schedule of so many output times.

        Raises `Untranslatable` if the program has an operation that the back end lacks.
        """

    def members_to_fill(self) -> int:
        """How many members at once keep its accelerators busy, or 0 if it runs on a CPU."""


@dataclass(frozen=True)
class FusedEngine:
    """jaxchain's own compiler: the whole program as one vector kernel for the CPU."""

    name: ClassVar[str] = "fused"
    is_traceable = False
    _SOLVERS = (TAYLOR, "tsit5", "dopri5", "dopri8", VERNER, RODAS)

    def supports(self, solver: Solver) -> bool:
        return isinstance(solver, str) and solver in self._SOLVERS

    def refusal(self, solver: Solver) -> InputError:
        kind = DIFFRAX_SOLVERS[solver] if isinstance(solver, str) else type(solver).__name__
        return InputError(
            f"The {self.name} engine has {', '.join(self._SOLVERS[:-1])} and {self._SOLVERS[-1]}, "
            f"not {kind}. Use engine='diffrax' or 'auto' for that solver."
        )

    def stepper(self, solver: Solver, rtol: float) -> Stepper:
        if solver == RODAS:
            return RosenbrockStepper(SparseLU())
        return TaylorStepper.for_tolerance(rtol) if solver == TAYLOR else TableauStepper(solver)

    def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
        return Kernel(program, member_spec)

    def members_to_fill(self) -> int:
        return 0


@dataclass(frozen=True)
class CudaEngine(FusedEngine):
    """The same instructions as one kernel for NVIDIA's GPUs, with the same results."""

    name: ClassVar[str] = "cuda"

    def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
        machine.MACHINE.required()  # Before the wait for the compiler.
        return GpuRunner(program, member_spec)

    def members_to_fill(self) -> int:
        return machine.members_to_fill(machine.MACHINE.required())


FUSED: Engine = FusedEngine()
CUDA: Engine = CudaEngine()
DIFFRAX: Engine = DiffraxEngine()
ENGINES = {engine.name: engine for engine in (FUSED, CUDA, DIFFRAX)}
"""Those that `engine=` names."""
DIFFRAX_ON_HOST: Engine = DiffraxEngine(on_host=True)
"""What "auto" runs where the fused engine cannot. XLA rounds differently on an accelerator."""


def round_alike(first: str, second: str) -> bool:
    """Whether the engines that two results record, such as "fused and cuda", give the same bits."""
    names = {*first.split(" and "), *second.split(" and ")}
    return len(names) == 1 or names <= {FUSED.name, CUDA.name}


def compiled(engine: Engine, program: Program, member_spec: PyTree, intervals: int) -> Runner:
    """`engine.compile`, cached. The schedule's length is data to a kernel, and a shape to XLA."""
    key = engine, program, member_spec, intervals if engine.is_traceable else None
    return _compiled.get(key, compiling()(lambda: engine.compile(program, member_spec, intervals)))


def first_program(verb: Callable[..., object]) -> tuple[Program, PyTree]:
    """The program that `verb(engine="cuda")` would compile first, and its member's shapes.

    It needs no GPU, and the verb runs no further.
    """

    class Found(Exception):
        pass

    class Finder(CudaEngine):
        def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
            raise Found(program, member_spec)

        def members_to_fill(self) -> int:
            return 0

    try:
        verb(engine=Finder())
    except Found as found:
        return found.args[0], found.args[1]
    raise AssertionError("the verb compiled nothing")
