"""A sweep: one verb's run of a program over an ensemble."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxchain._backends.devices.sharing import sharing_chunk
from jaxchain._backends.program import Progress, no_progress, one_member
from jaxchain._integrate.collapse import warn_if_collapsed
from jaxchain._integrate.engines import CUDA
from jaxchain._integrate.error_control import ErrorControl, starts_at_rest
from jaxchain._integrate.events import Events
from jaxchain._integrate.extinction import extinction_of
from jaxchain._integrate.growing_modes import warn_if_left_unstable
from jaxchain._integrate.handover import first_patience
from jaxchain._integrate.loops import loop_for
from jaxchain._integrate.member import Ending, Member, Outcomes, initial_sizes
from jaxchain._integrate.method import Method, ProgramWith, general_solver
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.populations import Populations
from jaxchain._integrate.settings import Options, settings_of
from jaxchain._integrate.solvers import RODAS, name_of
from jaxchain._integrate.switches import Switches, functions_in
from jaxchain._integrate.tangents import VariationalODE, initial_augmented_states
from jaxchain._integrate.terminal import terminal_event_of
from jaxchain._model.constant_arrays import with_constant_arrays
from jaxchain._model.field import Field
from jaxchain._model.model import Model, check_model, field_of
from jaxchain._model.quantity import label_of
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._model.structure.periodicity import angles_of, period_of
from jaxchain._model.structure.signs import computable_relatively
from jaxchain._model.structure.siphons import is_singular_at_zero
from jaxchain._results.record import record
from jaxchain._util.errors import InputError, warn
from jaxchain._util.flags import Status
from jaxchain._util.jit import on_host
from jaxchain._util.pytrees import PyTree, put, take

from .collect import collect, free_memory
from .job import Job, Part, Variable, all_engines, all_solvers
from .members import Over, members_of
from .noisy_run import NoisyRun
from .placement import EnsembleOptions, split_placement
from .stochastic import split_stochastic

_CHUNK_BYTES = 2**26  # The members that are in the engine at once, unless a GPU needs more.
_MEMORY_FOR_GPUS = 0.1  # Of what is free: the most that they then take. A verb makes a few copies.
# The default rtol of a map, which only says what counts as rest; and that under noise.
_MAP_RTOL, _NOISY_RTOL = 1e-9, 1e-6

_COMMON = {
    "status": Variable((), np.int8, "how the run ended", Status.attributes()),
    "time_reached": Variable((), np.float64, "time at which the run ended"),
    "steps": Variable((), np.int64, "steps attempted"),
    "stiff_steps": Variable((), np.int64, "steps attempted by an implicit solver", is_new=True),
}

# Not the sweep's own, since a worker's threads share one sweep.
_solvers_used = ContextVar[list[str]]("solvers_used")


class Sweep:
    """A verb's checked arguments, and the means to compute with them.

    A verb gives `collect` a function of a chunk of members. That function calls `integrate` with
    an observer, or `run` with a program of its own, as often as it needs. With `hands_over_late`,
    a stiff member waits for `first_patience` steps before it goes to the implicit solver.

    Its `model` has large shared arrays as constants, unless the verb needs `all_inputs`.
    """

    def __init__(
        self,
        verb: str,
        model: Model,
        over: Over,
        options: EnsembleOptions | Options,
        default_rtol: float,
        *,
        prefers_taylor: bool = False,
        hands_over_late: bool = False,
        all_inputs: bool = False,
    ) -> None:
        check_model(verb, model)
        self.verb, self._given_model, self._hands_over_late = verb, model, hands_over_late
        members = members_of(model, over)
        self.model = model = model if all_inputs else with_constant_arrays(model, members.varied)
        options, self.placement = split_placement(options)
        options, stochastic = split_stochastic(options, model, self.placement.store)
        distinct = replace(members, model=model)
        self.members = distinct.replicated(stochastic and stochastic.replicates)
        default_rtol = _MAP_RTOL if model.discrete else _NOISY_RTOL if model.noise else default_rtol
        self.settings = settings_of(options, default_rtol, model.dt_max, allows_taylor=True)
        self.field = field_of(model, self.settings.dtype)
        self.layout = self.field.layout
        self._terminal = terminal_event_of(model, self.settings.stop, self.settings.dtype)
        self._extinction, self._per_threshold = None, None
        if self.settings.extinct:
            given = self.members.least_params(), self.settings.extinct
            # The noise does not act on a population that has been removed.
            field = (
                field_of(model.without_noise(), self.settings.dtype) if model.noise else self.field
            )
            found = extinction_of(field, *given, positive=model.positive)
            self._extinction, self._per_threshold = found
        stop = self._terminal.functions if self._terminal else None
        has_events = bool(self._terminal or self._extinction)
        self._noise = stochastic and NoisyRun(stochastic, distinct, stop, has_events)
        self._method = Method.for_ensemble(self.settings, self.field, prefers_taylor=prefers_taylor)
        self._has_warned = self._has_warned_of_growth = False

    def check_times(self, **given: Any) -> None:
        """Refuses times between a map's iterates."""
        for name, times in given.items() if self.field.is_map else ():
            if times is not None and len(wrong := np.extract(np.mod(times, 1), times)):
                raise InputError(
                    f"{name} counts a map's iterates, so it must be whole, not {wrong[0]:g}."
                )

    def warn_of_unseen_switches(self) -> None:
        """For a verb whose tangent vectors must cross every jump in the field."""
        surfaces = Discontinuities((self.field,))
        if self.field.is_map or (surfaces.is_complete and not (surfaces and self.field.noise)):
            return
        where = "under noise" if surfaces else "that are too many, or inside a loop or a callback"
        warn(
            f"Exponents leave out the effect of switches {where}. They are wrong if the field "
            "jumps there: smooth it, as with tanh, or write a mere corner with maximum or abs."
        )

    def run(
        self,
        program_with: ProgramWith,
        members: PyTree,
        schedule: np.ndarray,
        progress: Progress = no_progress,
        method: Method | None = None,
    ) -> tuple[PyTree, PyTree]:
        """The rows (member, interval, ...) and summaries (member, ...) of any `Program`."""
        with on_host():
            spec = one_member(members)
            runner = (method or self._method).runner(program_with, spec, len(schedule))
            return runner(members, schedule, self.settings.threads, progress)

    def integrate(
        self,
        observer: Observer,
        members: Member,
        schedule: np.ndarray,
        progress: Progress = no_progress,
    ) -> tuple[PyTree, Ending]:
        """`run` for the model's ODE: the observer's rows, and how each member ended."""
        switches = Switches(functions_in(self.field, observer, self._terminal))
        if switches.timing.is_opaque and not (self._has_warned or self.field.is_map):
            self._has_warned = True
            switches.warn_if_opaque(self.settings.dt_max)
        members = self._extinction.at_start(members) if self._extinction else members
        members = members.with_duration(members.span * schedule[-1], switches.may_miss_pulses)
        # The engines take tangent vectors in the model's own units.
        augmented = _with_tangents_times(members.augmented, members.tangent_scale)
        members = self._classified(members._replace(augmented=augmented))
        earlier, outcomes = members.stiff_steps, members.outcomes
        members = members._replace(stiff_steps=None, outcomes=Outcomes())
        if self._method.switches and members.patience is None and self._hands_over_late:
            patience = first_patience(earlier, has_tangents=augmented.shape[1] > 1)
            members = members._replace(patience=patience)
        loop_with, is_singular = self._loop_with(observer, members)
        if is_singular:
            singular = is_singular_at_zero(self.field, members.params)
            members = members._replace(singular=1.0 * singular)

        def run(method: Method, some: Member, progress: Progress) -> tuple[PyTree, Ending]:
            rows, end = self.run(loop_with, some, schedule, progress, method)
            was_handed_over = method.switches and end.stiff_steps.any()
            _solvers_used.get([]).extend([self._name_of(method), RODAS * bool(was_handed_over)])
            if not method.switches:
                end = end._replace(stiff_steps=end.steps * method.is_implicit)
            return rows, end

        rows, end = run(self._method, members, progress)
        for method, needs_it in self._method.for_failures():
            if len(failed := np.flatnonzero(needs_it(end))):
                put((rows, end), failed, run(method, take(members, failed), no_progress))
        if not self._has_warned_of_growth:
            check = warn_if_collapsed if self.field.is_map else warn_if_left_unstable
            self._has_warned_of_growth = check(self.field, members, end)
        return rows, end._replace(
            augmented=_with_tangents_times(end.augmented, 1 / members.tangent_scale),
            stiff_steps=earlier + end.stiff_steps,
            outcomes=outcomes.then(end.outcomes),
        )

    def _name_of(self, method: Method) -> str:
        return "iteration" if self.field.is_map else name_of(method.solver)

    @functools.cached_property
    def full_turns(self) -> np.ndarray:
        """Each angle's full turn at the model's own parameters, and infinity for the others."""
        angles = angles_of(self.model, self.field)
        return np.array([angles.get(name, np.inf) for name in self.layout.components])

    def relative(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        """A mask (member, component) of those whose error is relative alone."""
        if self.model.positive or self.settings.atol is not None:
            return np.full(states.shape, self.model.positive)
        return computable_relatively(self.field, states, params)

    @functools.cached_property
    def _relative_by_default(self) -> np.ndarray:
        params = self.layout.flat_params(self.model.params)
        return self.relative(np.ones((1, self.layout.dimension)), params[None])[0]

    def _classified(self, members: Member) -> Member:
        """The members, with `relative` and `at_rest` for the states that they have now."""
        start = members.augmented[:, 0], members.params
        relative, at_rest = self.relative(*start), members.at_rest
        if not self.model.positive and self.settings.atol is None:
            at_rest = np.maximum(at_rest, starts_at_rest(self.field, members.t, *start, relative))
        return members._replace(relative=1.0 * relative, at_rest=at_rest)

    def _loop_with(self, observer: Observer, members: Member) -> tuple[ProgramWith, bool]:
        """The loop that has what any of these members needs, and whether any may be singular."""
        relative, at_rest = members.relative.any(axis=0), bool(members.at_rest.any())
        params, positive = self.layout.flat_params(self.model.params), self.model.positive
        # With those of the defaults, so that nearly all chunks of members get the same program.
        relative = relative | self._relative_by_default
        least = abs(members.params).min(axis=0)  # A half-saturation of zero makes a ratio.
        populations = Populations.of(self.field, np.array([params, least]), relative)
        is_flow = not (self.field.is_map or self.field.noise)
        surfaces = is_flow and members.augmented.shape[1] > 1 and Discontinuities((self.field,))
        loop_with = functools.partial(
            loop_for,
            VariationalODE(self.field, positive, surfaces or None),
            ErrorControl.of(
                self.model,
                self.field,
                self.settings.atol is None,
                relative,
                at_rest,
                self.full_turns,
            ),
            populations,
            Events(observer, self._terminal, self._extinction),
        )
        return loop_with, populations.is_singular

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
        depends_on_chunks: bool = False,
        has_long_tail: bool = False,
    ) -> xr.Dataset:
        """The verb's result, from `work` on each chunk of members.

        `work` returns `variables`, and those that every verb has. A store knows its run by
        `attrs`, and by the `functions` that the verb has traced. `passes` is a dimension of runs
        that depend on one another. Every variable gets it, and all members are one chunk. If
        the result `depends_on_chunks`, they are the same whatever the machine has. A chunk is
        larger if it `has_long_tail`, in which a few members run on alone.
        """
        passes = passes or {}
        outcomes, coords = self._outcome_variables(coords)
        given = {**variables, **outcomes, **_COMMON}
        every = {
            self._name_for(name, variable): replace(variable, dims=(*passes, *variable.dims))
            for name, variable in given.items()
        }
        inputs = len(Member._fields) + self.layout.parameter_count + 15 * self.layout.dimension
        member_bytes, total = 8 * (floats_per_member + inputs), self.members.count
        chunk_bytes = _CHUNK_BYTES * (3 if has_long_tail else 1)
        stops = [self._terminal.functions] if self._terminal else []
        required = self._method.required_engine

        def part(numbers: np.ndarray, progress: Progress) -> Part:
            later = total - int(numbers[-1]) - 1
            with _noting_solvers() as others, sharing_chunk(len(numbers), later, total) as chunk:
                values = work(self.inputs(numbers, tangents), progress)
            values = {kept: values[name] for kept, name in zip(every, given, strict=True)}
            solver = all_solvers([self._name_of(self._method), *others])
            engine = all_engines([self._method.engine.name, CUDA.name * chunk.used_gpus])
            return Part(values, engine, solver)

        def members_to_fill() -> int:
            wanted = 0 if depends_on_chunks else self._method.members_to_fill()
            return wanted and min(wanted, int(_MEMORY_FOR_GPUS * free_memory()) // member_bytes)

        job = Job(
            part,
            every,
            {**passes, **coords},
            {**self._record(), **attrs},
            [self.field, general_solver(self.settings), *stops, *functions],
            chunk=max(self.settings.threads, chunk_bytes // member_bytes),
            coupled=bool(passes),
            required_engine=required.name if required else None,
            members_to_fill=members_to_fill,
        )
        expected = (Status.STOPPED, *expected)
        members = self.members
        if self._noise:
            members, job = self._noise.prepared(self, job, work, tangents)
        return collect(members, job, self.placement, self.settings.progress, expected)

    def _outcome_variables(self, coords: Mapping[str, Any]) -> tuple[dict[str, Variable], Any]:
        """Those of `extinct` and `stop`, and the coordinates with their components among them."""
        components = list(self.layout.components)
        dim = "component" if coords.get("component") == components else "state_component"
        found = {}
        if self._extinction:
            found["extinction_time"] = Variable((dim,), np.float64, "time at which it was removed")
        if self._terminal:
            stop = functools.partial(Variable, is_new=True)
            found["stop_time"] = stop((), np.float64, "time at which it was stopped")
            found["stop_state"] = stop((dim,), self.settings.dtype, "state when it was stopped")
        return found, {**coords, dim: components} if found else coords

    def _name_for(self, name: str, variable: Variable) -> str:
        """A variable that earlier versions lacked gives way to a varied name of the model's."""
        return f"{name}_found" if variable.is_new and name in self.members.varied else name

    def forcing_periods(self, params: np.ndarray) -> np.ndarray:
        """The period of the forcing for each row of `params`, or NaN."""
        # A trace in float32 would round the period.
        return period_of(self.model, params, self.field if self.field.dtype == np.float64 else None)

    def inputs(self, numbers: np.ndarray, tangents: int = 0) -> Member:
        """The members with these numbers at time 0, each with so many tangent vectors."""
        members = self.members_at(*self.members.rows(numbers), tangents)
        return self._noise.with_inputs(self, members, numbers) if self._noise else members

    def members_at(self, state: np.ndarray, params: np.ndarray, tangents: int = 0) -> Member:
        """The same from any rows of states and parameters."""

        def shared(value: float) -> np.ndarray:
            return np.broadcast_to(float(value), len(state))

        members = Member(
            augmented=initial_augmented_states(state, tangents),
            underflowed=np.zeros_like(state),
            lost=np.zeros_like(state),
            low=state.copy(),
            high=state.copy(),
            relative=np.zeros_like(state),  # `integrate` sets it, for the state that it is given.
            at_rest=shared(0),
            tangent_scale=np.ones_like(state),
            params=params,
            t=shared(0),
            span=shared(1),
            duration=shared(1),
            initial_size=initial_sizes(state),
            longest_step=shared(0),
            rtol=shared(self.settings.rtol),
            atol=shared(self.settings.member_atol),
            automatic=shared(self.settings.atol is None),
            max_steps=shared(self.settings.max_steps),
            dt_max=shared(self.settings.dt_max),
            stiff_steps=shared(0),
        )
        never, blank = shared(np.nan), np.broadcast_to(np.nan, state.shape)
        if self._terminal:
            members = members._replace(outcomes=Outcomes(None, never, blank))
        if self._extinction and self._per_threshold is not None:
            members = members._replace(
                per_threshold=np.broadcast_to(self._per_threshold, state.shape),
                outcomes=members.outcomes._replace(extinction_time=blank),
            )
            members = self._extinction.at_start(members)
            if ((left := members.augmented[:, 0]) != state).any():
                return self.members_at(left, params, tangents)
        return members if state.all() else self._classified(members)

    def _record(self) -> dict[str, Any]:
        """The attributes that say how the result was computed."""
        settings = self.settings
        return {
            **record(self.verb, self._given_model),
            "engine": self._method.engine.name,
            "solver": self._name_of(self._method),
            "rtol": settings.rtol,
            "atol": "auto" if settings.atol is None else settings.atol,
            "dtype": settings.dtype.name,
            "threads": settings.threads,
            "max_steps": float(settings.max_steps),
            "dt_max": settings.dt_max,
            "stop": " or ".join(map(label_of, settings.stop)) or "none",
            **({"extinct": json.dumps(settings.extinct)} if settings.extinct else {}),
        }


@contextlib.contextmanager
def _noting_solvers() -> Iterator[list[str]]:
    """A context that lists the solvers that runs have used."""
    token = _solvers_used.set(solvers := list[str]())
    try:
        yield solvers
    finally:
        _solvers_used.reset(token)


def _with_tangents_times(augmented: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The augmented states, with each component of their tangent vectors times its factor."""
    if augmented.shape[1] == 1:
        return augmented
    scaled = augmented.copy()
    scaled[:, 1:] *= factors[:, None]
    return scaled
