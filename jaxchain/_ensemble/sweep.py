"""A verb's integration of an ensemble."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxchain._backends.program import Progress, one_member
from jaxchain._integrate.engines import Engine
from jaxchain._integrate.loop import Ending, Loop, Member
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.settings import Options, settings_of
from jaxchain._integrate.steppers import TAYLOR, name_of
from jaxchain._integrate.stop import stop_of
from jaxchain._integrate.tangents import initial_augmented_states
from jaxchain._integrate.taylor import TaylorStepper, series_for
from jaxchain._model.field import Field
from jaxchain._model.model import Model, check_model, field_of
from jaxchain._model.quantity import label_of
from jaxchain._model.record import record
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import PyTree, put, take

from .collect import collect
from .job import Job, Part, Variable
from .members import Over, members_of
from .placement import EnsembleOptions, placed

_CHUNK_BYTES = 2**26

_COMMON = {
    "status": Variable((), np.int8, "how the run ended", Status.attrs()),
    "time_reached": Variable((), np.float64, "time at which the run ended"),
    "steps": Variable((), np.int64, "steps attempted"),
}


class Sweep:
    def __init__(
        self,
        verb: str,
        model: Model,
        over: Over,
        options: EnsembleOptions | Options,
        default_rtol: float,
        *,
        prefers_series: bool = False,
    ) -> None:
        check_model(verb, model)
        self.verb, self.model = verb, model
        self.members = members_of(model, over)
        options, self.placement = placed(options)
        named = options.get("solver")
        wants_series = isinstance(named, str) and named.lower() == TAYLOR
        if wants_series:
            if options.get("engine") == "diffrax":
                raise InputError("Only the fused engine has the taylor solver. Leave out engine.")
            options = {**options, "solver": None, "engine": "fused"}
        self.settings = settings_of(options, default_rtol, model.dt_max)
        self.field = field_of(model, self.settings.dtype)
        self._stop = stop_of(model, self.settings.stop, self.settings.dtype)
        self._engine = Engine(self.settings)
        if wants_series:
            self._engine.series = TaylorStepper.for_tolerance(self.settings.rtol)
        elif prefers_series and named is None and self._engine.name == "fused":
            size = len(model.state), len(model.params)
            self._engine.series = series_for(self.field, size, self.settings)

    def run(
        self, observer: Observer, members: Member, schedule: np.ndarray, progress: Progress
    ) -> tuple[PyTree, Ending]:
        duration = members.span * schedule[-1]
        members = members.lasting(duration, self.field.time_dependent)
        loop_with = functools.partial(
            Loop, self.field, self.model.positive, observer=observer, stop=self._stop
        )

        def run_on(engine: Engine, some: Member, progress: Progress) -> tuple[PyTree, Ending]:
            with jax.enable_x64(True):
                runner = engine.runner(loop_with, one_member(some), len(schedule))
                return runner(some, schedule, self.settings.threads, progress)

        rows, end = run_on(self._engine, members, progress)
        failed = np.flatnonzero((end.status != Status.OK) & (end.status != Status.STOPPED))
        if self._engine.series and self._engine.name == "fused" and len(failed):
            # A series can fail where the field does not, as in 1 / (1 + K / x) at x = 0.
            again = run_on(Engine(self.settings), take(members, failed), lambda share: None)
            put((rows, end), failed, again)
        return rows, end

    def collect(
        self,
        work: Callable[[Member, Progress], Mapping[str, np.ndarray]],
        variables: Mapping[str, Variable],
        coords: Mapping[str, Any],
        *,
        attrs: Mapping[str, Any],
        functions: Sequence[Field] = (),
        tangents: int = 0,
        floats_per_member: int,
        expected: tuple[Status, ...] = (),
        passes: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Call `work` on each chunk. It returns `variables` and those that every verb has.

        A store knows its run by `attrs`, and by the `functions` that the verb has traced.
        `passes` is a dimension of runs that depend on one another. Every variable gets it, and
        all members are one chunk.
        """
        passes = passes or {}
        every = {
            n: replace(v, dims=(*passes, *v.dims)) for n, v in {**variables, **_COMMON}.items()
        }
        inputs = len(Member._fields) + len(self.model.params) + 5 * len(self.model.state)
        fitting = _CHUNK_BYTES * jax.local_device_count() // (8 * (floats_per_member + inputs))
        stops = [self._stop.excesses] if self._stop else []
        job = Job(
            lambda numbers, progress: Part(
                work(self.inputs(numbers, tangents), progress), self._engine.name
            ),
            every,
            {**passes, **coords},
            {**self._record(), **attrs},
            [self.field, self.settings.solver, *stops, *functions],
            chunk=max(self.settings.threads, fitting),
            joined=bool(passes),
        )
        return collect(
            self.members, job, self.settings, self.placement, (Status.STOPPED, *expected)
        )

    def inputs(self, numbers: np.ndarray, tangents: int = 0) -> Member:
        state, params = self.members.rows(numbers)
        largest = functools.reduce(np.maximum, abs(state).T)
        largest = np.where(largest > 0, largest, 1.0)
        smallest = functools.reduce(np.minimum, np.where(state.T == 0, largest, abs(state.T)))

        def shared(value: float) -> np.ndarray:
            return np.broadcast_to(float(value), len(state))

        return Member(
            augmented=initial_augmented_states(state, tangents),
            underflowed=np.zeros_like(state),
            params=params,
            t=shared(0),
            span=shared(1),
            duration=shared(1),
            size=largest,
            longest=shared(0),
            rtol=shared(self.settings.rtol),
            atol=self.settings.atol_for(smallest, largest),
            max_steps=shared(self.settings.max_steps),
            dt_max=shared(self.settings.dt_max),
        )

    def _record(self) -> dict[str, Any]:
        settings = self.settings
        return {
            **record(self.verb, self.model),
            "engine": self._engine.name,
            "solver": TAYLOR if self._engine.series else name_of(settings.solver),
            "rtol": settings.rtol,
            "atol": "auto" if settings.atol is None else settings.atol,
            "dtype": settings.dtype.name,
            "threads": settings.threads,
            "max_steps": float(settings.max_steps),
            "dt_max": settings.dt_max,
            "stop": " or ".join(map(label_of, settings.stop)) or "none",
        }
