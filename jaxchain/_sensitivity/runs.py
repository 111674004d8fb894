"""One run of a system, from inside a JAX computation."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxchain._integrate.events import Events
from jaxchain._integrate.member import Member, initial_sizes
from jaxchain._integrate.method import general_solver
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.settings import Settings
from jaxchain._integrate.solvers import Solver
from jaxchain._integrate.tangents import VariationalODE
from jaxchain._model.packing import joined
from jaxchain._model.structure.siphons import mask_of

from .inputs import Inputs
from .jumps import JUMPED, may_miss_jumps
from .notices import with_warning
from .programs import SystemProgram, params_and_schedule, switches_of
from .systems import AugmentedSystem, StateSystem
from .traced import engine_in_line, run_traced

# Of a model, and of an augmented state. Below both, a kernel takes the implicit solver too.
_MANY_COMPONENTS, _MANY_ENTRIES = 100, 200


@dataclass(frozen=True)
class RunSpec:
    """All that is static in a run, so that it can be a static argument of `jit`.

    `adjoint` is None if the number of inputs decides. A `quiet` run leaves its caller to warn.
    """

    system: AugmentedSystem
    settings: Settings
    adjoint: bool | None = None
    quiet: bool = False

    @property
    def solver(self) -> Solver:
        return general_solver(self.settings)

    @property
    def is_automatic(self) -> bool:
        return self.settings.atol is None

    def of(self, system: AugmentedSystem) -> "RunSpec":
        return dataclasses.replace(self, system=system)

    def silenced(self) -> "RunSpec":
        return dataclasses.replace(self, quiet=True)

    def in_xla(self) -> "RunSpec":
        settings = dataclasses.replace(self.settings, engine=engine_in_line(self.settings))
        return dataclasses.replace(self, settings=settings)


def augmented_states_at(run: RunSpec, x: Inputs, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution (time, row, component) at nondecreasing times from the start, and its status."""
    params, schedule = params_and_schedule(x, times)
    member = _member(run, x, params, jnp.zeros(()), times[-1])
    counts_jumps = may_miss_jumps(run.system)
    program_with = functools.partial(SystemProgram, run.system, run.is_automatic, counts_jumps)
    is_large = _is_large(run.system)
    rows, end = run_traced(run.settings, program_with, member, schedule, is_large=is_large)
    return with_warning(rows, end.events > 0, {1: JUMPED}) if counts_jumps else rows, end.status


def time_of_event(
    run: RunSpec, observer: Observer, count: int, x: Inputs, within: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The time from the start to the observer's `count`-th event, and the run's status.

    The time is NaN if there were too few. The status is then OK, unless the run failed.
    """
    orbit = run.system.orbit
    member = _member(run, x, joined(x.params(orbit.dimension)), x.start, within)
    ode = VariationalODE(orbit.field, orbit.positive)
    loop_with = functools.partial(
        orbit.loop, ode, run.is_automatic, Events(observer, max_count=count)
    )
    member, is_large = member._replace(span=within), _is_large(orbit)
    events, end = run_traced(run.settings, loop_with, member, jnp.ones(1), is_large=is_large)
    found = end.events >= count
    return jnp.where(found, events.time[0] - x.start, jnp.nan), jnp.where(found, 0, end.status)


def _is_large(system: AugmentedSystem) -> bool:
    """Whether the implicit solver may be too much for a kernel, and XLA a way out."""
    dimension, blocks = system.orbit.dimension, itertools.chain(*system.levels)
    # Many rows with Jacobians of their own take XLA minutes to compile.
    has_own = any(block.jacobian == "own" for block in blocks)
    return dimension > _MANY_COMPONENTS or (system.rows * dimension > _MANY_ENTRIES and not has_own)


def _member(
    run: RunSpec, x: Inputs, params: jax.Array, t: jax.Array, duration: jax.Array
) -> Member:
    """The run's inputs. Traced values cannot be refused, so bad ones start from NaN."""
    settings, augmented, zero = run.settings, run.system.start(x), jnp.zeros(())
    state, switches = augmented[0], switches_of(run.system)
    switches.warn_if_opaque(settings.dt_max)
    is_valid = _can_start(run.system.orbit, state) & jnp.isfinite(params).all()
    return Member(
        augmented=jnp.where(is_valid, augmented, jnp.nan),
        underflowed=jnp.zeros_like(state),
        lost=jnp.zeros_like(state),
        low=state,
        high=state,
        relative=jnp.asarray(mask_of(run.system.orbit.relative, state), float),
        at_rest=zero + 1,
        tangent_scale=jnp.ones_like(state),
        params=params,
        t=t,
        span=zero + 1,
        duration=duration,
        initial_size=initial_sizes(state),
        longest_step=zero,
        rtol=zero + settings.rtol,
        atol=zero + settings.member_atol,
        automatic=zero + run.is_automatic,
        # One step shows NaN for what it is. More would only hold up the other members.
        max_steps=jnp.where(is_valid, float(settings.max_steps), 1.0),
        dt_max=zero + settings.dt_max,
    ).with_duration(duration, switches.may_miss_pulses)


def _can_start(orbit: StateSystem, state: jax.Array) -> jax.Array:
    return (jnp.isfinite(state) & ((state >= 0) | (not orbit.positive))).all()
