"""The engines. Each pairs a back end with the steppers that it can compile."""

from dataclasses import dataclass
from typing import Protocol

import jax

from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.program import Program, Runner
from jaxchain._backends.xla.runner import XlaRunner
from jaxchain._util.cache import Cache
from jaxchain._util.errors import InputError
from jaxchain._util.pytrees import PyTree

from .solvers import TAYLOR, Solver
from .steppers.base import DIFFRAX_SOLVERS, Stepper
from .steppers.runge_kutta import TableauStepper
from .steppers.taylor import TaylorStepper

_compiled = Cache[Runner]()


class Engine(Protocol):
    """A way to run a `Program` for many members. A new one needs only a row in `ENGINES`."""

    @property
    def name(self) -> str:
        """What `engine=` takes, and a result records."""

    @property
    def is_traceable(self) -> bool:
        """Whether its programs can run inside a user's own JAX computation, with no callback."""

    def suits_machine(self) -> bool:
        """Whether "auto" may choose it here."""

    def supports(self, solver: Solver) -> bool: ...

    def refusal(self, solver: Solver) -> InputError:
        """The error for a solver that it does not support."""

    def stepper(self, solver: Solver, rtol: float) -> Stepper: ...

    def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
        """The program's runner for a schedule of so many output times, compiled or cached.

        Raises `Untranslatable` if the program has an operation that the back end lacks.
        """


@dataclass(frozen=True)
class FusedEngine:
    """jaxchain's own compiler: the whole program as one vector kernel for the CPU."""

    name = "fused"
    is_traceable = False
    _SOLVERS = (TAYLOR, "tsit5", "dopri5", "dopri8")

    def suits_machine(self) -> bool:
        return jax.default_backend() == "cpu"

    def supports(self, solver: Solver) -> bool:
        return isinstance(solver, str) and solver in self._SOLVERS

    def refusal(self, solver: Solver) -> InputError:
        kind = DIFFRAX_SOLVERS[solver] if isinstance(solver, str) else type(solver).__name__
        return InputError(
            f"The fused engine has {', '.join(self._SOLVERS[:-1])} and {self._SOLVERS[-1]}, not "
            f"{kind}. Use engine='diffrax' or 'auto' for that solver."
        )

    def stepper(self, solver: Solver, rtol: float) -> Stepper:
        return TaylorStepper.for_tolerance(rtol) if solver == TAYLOR else TableauStepper(solver)

    def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
        # The schedule's length is data to a kernel.
        return _compiled.get((self, program, member_spec), lambda: Kernel(program, member_spec))


@dataclass(frozen=True)
class DiffraxEngine:
    """diffrax's solvers under XLA: slower on a CPU, but it runs any JAX function on any device."""

    name = "diffrax"
    is_traceable = True

    def suits_machine(self) -> bool:
        return True

    def supports(self, solver: Solver) -> bool:
        return not (isinstance(solver, str) and solver == TAYLOR)

    def refusal(self, solver: Solver) -> InputError:
        return InputError("Only the fused engine has the taylor solver. Leave out engine.")

    def stepper(self, solver: Solver, rtol: float) -> Stepper:
        from .steppers.with_diffrax import DiffraxStepper  # diffrax is slow to import.

        return DiffraxStepper.of(solver)

    def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
        key = self, program, member_spec, intervals
        return _compiled.get(key, lambda: XlaRunner(program, member_spec, intervals))


FUSED: Engine = FusedEngine()
DIFFRAX: Engine = DiffraxEngine()
ENGINES = {engine.name: engine for engine in (FUSED, DIFFRAX)}
"""In the order in which "auto" prefers them."""
