"""The choice of the solver and the engine. No other module makes either."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np

from jaxchain._backends.devices.machine import members_to_fill
from jaxchain._backends.devices.sharing import helpful_devices, shared
from jaxchain._backends.ir.graph import Untranslatable
from jaxchain._backends.ir.work import work_of
from jaxchain._backends.program import Program, Runner
from jaxchain._model.field import Field
from jaxchain._util.cache import cached
from jaxchain._util.errors import InputError, warn
from jaxchain._util.flags import Status
from jaxchain._util.jit import on_host
from jaxchain._util.pytrees import PyTree

from .engines import DIFFRAX_ON_HOST, FUSED, Engine, compiled
from .handover import JudgingProgram, Segment, SwitchingRunner, with_any_length
from .member import Ending
from .settings import Settings
from .size import array_work_of
from .solvers import RODAS, TAYLOR, Solver
from .steppers.base import STATE, Stepper
from .steppers.taylor import TaylorStepper
from .steppers.verner import VERNER

ProgramWith = Callable[[Stepper], Program]
"""Builds a program around a stepper, which is known only once the engine is."""

# For each order: the Taylor steps that replace one of dopri8's, at the tolerance that chooses it.
_STEPS_PER_DOPRI8_STEP = {8: 1.1, 10: 0.9, 12: 0.7, 14: 0.55, 16: 0.45}
# Operations in a Taylor step, which is written out in full. Once it overflows the instruction
# caches, it pays only at tight tolerances, and in the end it is too slow to compile.
_MAX_CACHED_WORK, _MAX_WORK, _TIGHT_ORDER = 4000, 30_000, 14
# A dopri8 step evaluates the field 13 times, and sums its stages for each component.
_DOPRI8_STAGES, _DOPRI8_WORK_PER_COMPONENT = 13, 150
_VERNER_RTOL = 1e-10  # From here on, its order makes up for its three further stages.
_SUCCESSES = Status.OK, Status.STOPPED


class Method:
    """The `solver` and the `engine` that integrate a verb's members.

    Both change if the engine was left to "auto" and cannot translate the model. `solver` is the
    first choice; by default it is `general_solver(settings)`.
    """

    def __init__(self, settings: Settings, solver: Solver = None, may_switch: bool = True) -> None:
        self._settings, self._has_warned = settings, False
        self.switches = may_switch and settings.solver is None
        """Whether stiff members are handed over to the rodas solver."""
        self._first_choice = general_solver(settings) if solver is None else solver
        self.required_engine: Engine | None = settings.engine
        """The engine that the user's options demand, if any."""
        if self.required_engine is None and _is_taylor(settings.solver):
            self.required_engine = FUSED
        if self.required_engine is None:
            self.engine = FUSED if FUSED.supports(general_solver(settings)) else DIFFRAX_ON_HOST
        elif self.required_engine.supports(self._first_choice):
            self.engine = self.required_engine
        else:
            raise self.required_engine.refusal(self._first_choice)

    @classmethod
    def for_ensemble(cls, settings: Settings, field: Field, *, prefers_taylor: bool) -> "Method":
        """The user's solver; or else one of a high order, if the verb prefers that and it is the
        quicker."""
        if field.is_map and settings.solver is not None:
            raise InputError("A map is iterated, and needs no solver. Leave it out.")
        if field.is_map:
            return cls(settings, may_switch=False)
        if field.noise and _is_taylor(settings.solver):
            raise InputError("The taylor solver does not take noise. Leave out solver.")
        if field.noise and settings.solver is None:  # Its steps are short in any case.
            return cls(settings, "tsit5")
        method = cls(settings, settings.solver)
        if not (prefers_taylor and settings.solver is None and method.engine.supports(TAYLOR)):
            return method
        if _taylor_wins(field, settings):
            return cls(settings, TAYLOR)
        is_smooth = not (field.time_dependent or field.may_be_non_smooth)
        return cls(settings, VERNER) if is_smooth and settings.rtol <= _VERNER_RTOL else method

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's worker chooses the engine again, and so warns if it must fall back."""
        return Method, (self._settings, self._first_choice, self.switches)

    @property
    def solver(self) -> Solver:
        is_supported = self.engine.supports(self._first_choice)
        return self._first_choice if is_supported else general_solver(self._settings)

    @property
    def is_implicit(self) -> bool:
        return self.engine.stepper(self.solver, self._settings.rtol).implicit

    def for_failures(self) -> Iterator[tuple["Method", Callable[[Ending], np.ndarray]]]:
        """The methods with which to try members again, in turn, each with a test of who needs it.

        A Taylor series can fail where the field does not, as in 1 / (1 + K / x) at x = 0. And only
        an explicit solver follows the deepest dips of populations that vanish together.
        """
        if _is_taylor(self.solver):
            yield Method(self._settings), lambda end: ~np.isin(end.status, _SUCCESSES)
        if self.switches:
            explicit = Method(self._settings, may_switch=False)
            yield explicit, lambda end: (end.status == Status.UNDERFLOW) & (end.stiff_steps > 0)

    def members_to_fill(self) -> int:
        """How many members at once keep the accelerators busy that are in use by now, if any."""
        if self._may_share:
            return members_to_fill(helpful_devices(self._settings.dtype, self._settings.threads))
        return self.engine.members_to_fill()

    @property
    def _may_share(self) -> bool:
        return self.engine == FUSED and self._settings.engine is None

    def runner(self, program_with: ProgramWith, member_spec: PyTree, intervals: int) -> Runner:
        """The compiled program, for a schedule of so many output times."""
        kernel = self.kernel(program_with, member_spec, intervals)
        return kernel or self._compile(program_with, member_spec, intervals)

    def kernel(
        self, program_with: ProgramWith, member_spec: PyTree, intervals: int
    ) -> Runner | None:
        """The same from an engine that compiles outside JAX, or None if JAX is to trace it."""
        if self.engine.is_traceable:
            return None
        try:
            return self._compile(program_with, member_spec, intervals)
        except Untranslatable as lack:
            cause = f"The {self.engine.name} engine cannot translate {lack} in this model"
            if self.required_engine:
                is_taylor = _is_taylor(self.solver)
                remedy = "another solver" if is_taylor else "engine='diffrax' or 'auto'"
                raise InputError(f"{cause}. Use {remedy}.") from None
            warn(f"{cause}, so the slower diffrax engine runs it.")
            self.engine = DIFFRAX_ON_HOST
            return None

    def _compile(self, program_with: ProgramWith, member_spec: PyTree, intervals: int) -> Runner:
        program = program_with(self.engine.stepper(self.solver, self._settings.rtol))
        if not (self.switches and hasattr(program, "judged_step")):
            return self._runner_of(self.engine, program, member_spec, intervals)
        explicit, engine = cast(JudgingProgram, program), self.engine

        def resumer(is_implicit: bool, spec: PyTree, *, may_use_xla: bool = True) -> Runner | None:
            if is_implicit:
                return self._implicit_runner(program_with, spec, intervals, may_use_xla)
            return self._runner_of(engine, Segment(explicit, resumes=True), spec, intervals)

        first = self._runner_of(engine, Segment(explicit, resumes=False), member_spec, intervals)
        return SwitchingRunner(first, resumer, program.open_ended)

    def _implicit_runner(
        self, program_with: ProgramWith, spec: PyTree, intervals: int, may_use_xla: bool
    ) -> Runner | None:
        """That of the stiff members. XLA runs them if their Jacobian is too much for a kernel, and
        nothing does if the field has none."""
        for engine in (self.engine, *[DIFFRAX_ON_HOST] * (may_use_xla and self._may_share)):
            program = cast(JudgingProgram, program_with(engine.stepper(RODAS, self._settings.rtol)))
            segment = Segment(program, resumes=True)
            if (obstacle := _obstacle(engine, segment, spec, intervals)) is None:
                return self._runner_of(engine, segment, spec, intervals)
            if isinstance(obstacle, InputError):
                break
            if may_use_xla and self._may_share and not self._has_warned:
                self._has_warned = True
                warn(
                    f"The {engine.name} engine cannot translate {obstacle} in this model, so the "
                    "slower diffrax engine runs its stiff members."
                )
        return None

    def _runner_of(self, engine: Engine, program: Program, spec: PyTree, intervals: int) -> Runner:
        runner = compiled(engine, program, spec, intervals)
        if engine.is_traceable:
            return with_any_length(runner, intervals)
        return shared(runner, program, spec) if self._may_share else runner


@cached
def _obstacle(engine: Engine, program: Program, spec: PyTree, intervals: int) -> Exception | None:
    """What keeps the program from being compiled: the translator, or a missing derivative."""
    try:
        compiled(engine, program, spec, intervals)
    except (Untranslatable, InputError) as error:
        return error.with_traceback(None)
    return None


def general_solver(settings: Settings) -> Solver:
    """The solver for wherever Taylor's does not run: the user's, or a Runge-Kutta pair whose order
    suits the tolerances that the float type allows."""
    if settings.solver is None or _is_taylor(settings.solver):
        return "tsit5" if settings.dtype == np.float32 else "dopri8"
    return settings.solver


def _is_taylor(solver: Solver) -> bool:
    return isinstance(solver, str) and solver == TAYLOR


def _taylor_wins(field: Field, settings: Settings) -> bool:
    """Whether the Taylor method is as safe as dopri8 for this field, and takes fewer operations.

    Runge-Kutta looks at the field a dozen times in a step, so it is less apt to miss a pulse.
    """
    if field.time_dependent or field.may_be_non_smooth or field.dtype != np.float64:
        return False
    if array_work_of(field) > _MAX_CACHED_WORK:  # Hopeless, and slow to count.
        return False
    taylor = TaylorStepper.for_tolerance(settings.rtol)
    limit = _MAX_WORK if taylor.order >= _TIGHT_ORDER else _MAX_CACHED_WORK
    of_field = _work(field, None)
    if of_field * taylor.order > 2 * limit:
        return False
    of_dopri8 = _DOPRI8_STAGES * of_field + _DOPRI8_WORK_PER_COMPONENT * field.layout.dimension
    return _work(field, taylor) < min(limit, of_dopri8 / _STEPS_PER_DOPRI8_STEP[taylor.order])


@cached
def _work(field: Field, taylor: TaylorStepper | None) -> float:
    """The operations in one Taylor step, or with None in one evaluation of the field."""

    def step(params: jax.Array, t: jax.Array, h: jax.Array, y: jax.Array) -> PyTree:
        rhs = functools.partial(field, params=params)
        return taylor.attempt(rhs, t, h, y, y, STATE)[:2] if taylor else rhs(t, y)

    shapes = (field.layout.dimension,), (field.layout.parameter_count,), ()
    state, params, time = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
    try:
        with on_host():
            return work_of(step, params, time, time, state)
    except Untranslatable:
        return math.inf
