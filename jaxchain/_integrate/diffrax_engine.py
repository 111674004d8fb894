"""The engine that XLA compiles."""

from dataclasses import dataclass
from typing import Any

from jaxchain._backends.program import Program, Runner
from jaxchain._backends.xla.compacting import CompactingRunner
from jaxchain._backends.xla.devices import default_devices, host_devices, members_to_fill
from jaxchain._backends.xla.lockstep import LockstepRunner
from jaxchain._util.errors import InputError
from jaxchain._util.pytrees import PyTree

from .solvers import RODAS, TAYLOR, Solver, is_own
from .steppers.base import Stepper
from .steppers.linear_systems import DenseLU
from .steppers.rosenbrock import RosenbrockStepper
from .steppers.runge_kutta import TableauStepper


@dataclass(frozen=True)
class DiffraxEngine:
    """diffrax's solvers under XLA: slower on a CPU, but it runs any JAX function on any device.

    It runs on JAX's default devices, or with `on_host` on the CPU whatever else there is.
    """

    on_host: bool = False
    name = "diffrax"
    is_traceable = True

    def supports(self, solver: Solver) -> bool:
        return not (isinstance(solver, str) and solver == TAYLOR)

    def refusal(self, solver: Solver) -> InputError:
        return InputError("The diffrax engine has no taylor solver. Leave out engine.")

    def stepper(self, solver: Solver, rtol: float) -> Stepper:
        if is_own(solver):
            return RosenbrockStepper(DenseLU()) if solver == RODAS else TableauStepper(solver)
        # diffrax is slow to import.
        from .steppers.with_diffrax import DiffraxStepper, has_plain_tableau

        if self.is_accelerated() and has_plain_tableau(solver):
            return TableauStepper(solver)
        return DiffraxStepper.of(solver)

    def compile(self, program: Program, member_spec: PyTree, intervals: int) -> Runner:
        runner = CompactingRunner if self.is_accelerated() else LockstepRunner
        return runner(program, member_spec, intervals, self.devices())

    def members_to_fill(self) -> int:
        """How many members at once keep its accelerators busy, or 0 if it runs on a CPU."""
        return sum(map(members_to_fill, self.devices())) if self.is_accelerated() else 0

    def devices(self) -> list[Any]:
        return host_devices() if self.on_host else default_devices()

    def is_accelerated(self) -> bool:
        return self.devices()[0].platform != "cpu"
