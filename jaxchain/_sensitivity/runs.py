"""One run of a system, from inside a JAX computation, on either engine.

The fused engine is called back with all the members of any enclosing `vmap` at once.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._backends.program import Runner
from jaxchain._backends.xla.runner import run_leg
from jaxchain._integrate.engines import Engine
from jaxchain._integrate.loop import Carry, Ending, Loop, Member
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.settings import Settings
from jaxchain._integrate.with_diffrax import DiffraxStepper
from jaxchain._util.pytrees import PyTree, take
from jaxchain._util.threads import run_on_threads

from .host import called_back
from .inputs import Inputs
from .jumps import JUMPED, has_jumped, may_jump
from .notices import with_warning
from .systems import AugmentedSystem, StateSystem, TrialStep

OWN_TIMES = 16
"""A member carries this many output times itself. Longer lists are one schedule, which only
members with the same times can share."""

_MOST_FUSED = 200  # Entries of a bundle. Beyond that, scalar code takes too long to compile.


@dataclass(frozen=True)
class RunSpec:
    """All that is fixed in a run. One that is `quiet` leaves it to its caller to warn."""

    system: AugmentedSystem
    settings: Settings
    adjoint: bool | None = None
    quiet: bool = False

    def of(self, system: AugmentedSystem) -> "RunSpec":
        return dataclasses.replace(self, system=system)

    def silenced(self) -> "RunSpec":
        return dataclasses.replace(self, quiet=True)

    def in_xla(self) -> "RunSpec":
        return dataclasses.replace(
            self, settings=dataclasses.replace(self.settings, engine="diffrax")
        )


@dataclass(frozen=True, kw_only=True)
class _SystemLoop(Loop):
    """A member's `params` are its inputs, their sizes and its own times. The goal -k is the k-th
    of those times."""

    system: AugmentedSystem
    watches: bool  # For a jump, which then counts as an event.

    def start(self, member: Member) -> Carry:
        return super().start(member)._replace(events=jnp.zeros(()))

    def advance(self, member: Member, carry: Carry) -> Carry:
        new, events = super().advance(member, carry), carry.events
        if self.watches:
            ends = (carry.t, carry.augmented), (new.t, new.augmented)
            events += has_jumped(self.system, _inputs(member), *ends, member.duration)
        return new._replace(events=events)

    def aim(self, member: Member, carry: Carry, goal: jax.Array) -> Carry:
        for number, time in enumerate(jnp.unstack(member.params[-OWN_TIMES:]), 1):
            goal = jnp.where(goal == -number, time, goal)
        return super().aim(member, carry, goal)

    def row(self, member: Member, carry: Carry) -> jax.Array:
        below = jnp.where(self._arrived(carry), carry.augmented[1:], jnp.nan)
        return jnp.concatenate([super().row(member, carry)[None], below])

    def _slope(self, member: Member, t: jax.Array, augmented: jax.Array) -> jax.Array:
        system = self.system.orbit if len(augmented) == 1 else self.system
        return system.slope(t, augmented, _inputs(member))

    def _tolerance(
        self, member: Member, t: jax.Array, h: jax.Array, augmented: jax.Array, of_state: jax.Array
    ) -> jax.Array:
        slack = self.system.slack(
            TrialStep(t, h, augmented[0], of_state, member.rtol), _inputs(member)
        )
        # An entry whose terms cancel holds nothing but the rounding of the others.
        rounding = 1e-14 * jnp.max(abs(augmented), axis=1, keepdims=True)
        below = slack + member.rtol * abs(augmented) + rounding + np.finfo(float).tiny
        return jnp.concatenate([of_state[None], below[1:]])

    def _below(
        self, member: Member, new: jax.Array, error: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        allowed = jnp.maximum(tolerance[1:], member.rtol * abs(new[1:]))
        excess = jnp.where(abs(new[1:]) < jnp.inf, abs(error[1:]) / allowed, jnp.inf)
        return new[1:], jnp.zeros(0), jnp.max(excess)


def _inputs(member: Member) -> Inputs:
    scalars, sizes = jnp.split(member.params[:-OWN_TIMES], 2)
    return Inputs(jnp.unstack(scalars), sizes)


@dataclass(frozen=True, kw_only=True)
class _UntilEvent(Loop):
    count: int

    def is_over(self, carry: Carry) -> jax.Array:
        return super().is_over(carry) | (carry.events >= self.count)


def augmented_states_at(run: RunSpec, x: Inputs, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    """At times since the start that do not decrease; and the run's status."""
    system, count = run.system, len(times)
    own = jnp.pad(times, (0, OWN_TIMES - count)) if count <= OWN_TIMES else jnp.zeros(OWN_TIMES)
    params = jnp.concatenate([jnp.stack(x.scalars), x.sizes, own])
    member = _member(run, x, params, jnp.zeros(()), times[-1])
    orbit, watches = system.orbit, may_jump(system, len(x.scalars))
    loop_with = functools.partial(
        _SystemLoop,
        orbit.field,
        orbit.positive,
        observer=Observer(),
        system=system,
        watches=watches,
    )
    schedule = -1.0 - jnp.arange(count) if count <= OWN_TIMES else times
    augmented_states, end = _ran(run, loop_with, member, schedule)
    return with_warning(
        augmented_states, end.events > 0, {1: JUMPED}
    ) if watches else augmented_states, end.status


def time_of_event(
    run: RunSpec, observer: Observer, count: int, x: Inputs, within: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Since the start, or NaN if there were too few; and the status, which is then OK unless the
    run failed."""
    orbit = run.system.orbit
    member = _member(run, x, jnp.array(x.params(orbit.count), float), x.start, within)
    member = member._replace(span=within)
    loop_with = functools.partial(
        _UntilEvent, orbit.field, orbit.positive, observer=observer, count=count
    )
    events, end = _ran(run, loop_with, member, jnp.ones(1))
    found = end.events >= count
    return jnp.where(found, events.time[0] - x.start, jnp.nan), jnp.where(found, 0, end.status)


def absolute_tolerance(settings: Settings, state: jax.Array) -> jax.Array:
    largest = _size(state)
    return settings.atol_for(jnp.min(jnp.where(state == 0, largest, abs(state))), largest)


def _size(state: jax.Array) -> jax.Array:
    largest = jnp.max(abs(state))
    return jnp.where(largest > 0, largest, 1.0)


def _member(
    run: RunSpec, x: Inputs, params: jax.Array, t: jax.Array, duration: jax.Array
) -> Member:
    settings, augmented, zero = run.settings, run.system.start(x), jnp.zeros(())
    is_sound = _can_start(run.system.orbit, augmented[0]) & jnp.isfinite(params).all()
    return Member(
        augmented=jnp.where(is_sound, augmented, jnp.nan),
        underflowed=jnp.zeros_like(augmented[0]),
        params=params,
        t=t,
        span=zero + 1,
        duration=duration,
        size=_size(augmented[0]),
        longest=zero,
        rtol=zero + settings.rtol,
        atol=absolute_tolerance(settings, augmented[0]),
        # One step shows NaN for what it is. More would only hold up the other members.
        max_steps=jnp.where(is_sound, float(settings.max_steps), 1.0),
        dt_max=zero + settings.dt_max,
    ).lasting(duration, run.system.is_forced)


def _can_start(orbit: StateSystem, state: jax.Array) -> jax.Array:
    return (jnp.isfinite(state) & ((state >= 0) | (not orbit.positive))).all()


def _ran(
    run: RunSpec, loop_with: Any, member: Member, schedule: jax.Array
) -> tuple[PyTree, Ending]:
    settings = run.settings
    spec = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, np.float64), member)

    def compiled() -> Runner | None:
        with jax.enable_x64(True):
            return Engine(settings).kernel(loop_with, spec)

    is_small = member.augmented.size <= _MOST_FUSED or settings.engine == "fused"
    [kernel] = run_on_threads([compiled]) if is_small else [None]  # Outside the caller's trace.
    loop = loop_with(DiffraxStepper.of(settings.solver))
    if kernel is None:
        return _in_xla(loop, member, schedule)

    def one_row(member: Member) -> tuple[PyTree, Ending]:
        carry = loop.start(member)
        return loop.row(member, carry), loop.summary(member, carry)

    row, end = jax.eval_shape(one_row, spec)
    rows = jax.tree.map(lambda r: jax.ShapeDtypeStruct((len(schedule), *r.shape), r.dtype), row)
    flat = jnp.concatenate([*map(jnp.ravel, member), schedule])
    call = functools.partial(_on_the_kernel, kernel, spec, settings.threads)
    shapes = rows, Ending(None, None, None, None, end.status, end.events, None)
    return called_back(call, shapes, flat)


def _on_the_kernel(kernel: Runner, spec: Member, threads: int, flat: Any) -> tuple[PyTree, Ending]:
    batch, flat = flat.shape[:-1], flat.reshape(-1, flat.shape[-1])
    *parts, schedules = np.split(flat, np.cumsum([leaf.size for leaf in spec]), axis=1)
    members = Member(*(a.reshape(len(a), *b.shape) for a, b in zip(parts, spec, strict=True)))

    def run(chosen: slice) -> tuple[PyTree, Ending]:
        rows, end = kernel(take(members, chosen), schedules[chosen][0], threads, lambda _: None)
        return rows, Ending(None, None, None, None, end.status, end.events, None)

    if (schedules == schedules[0]).all():
        results = run(slice(None))
    else:
        each = [run(slice(k, k + 1)) for k in range(len(flat))]
        results = jax.tree.map(lambda *leaves: np.concatenate(leaves), *each)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _in_xla(loop: Loop, member: Member, schedule: jax.Array) -> tuple[PyTree, Ending]:
    leg, carry = functools.partial(run_leg, loop, member), loop.start(member)
    if loop.open_ended:
        carry = loop.aim(member, carry, schedule[0])
        carry = lax.while_loop(lambda c: ~loop.is_over(c), lambda c: leg(c, schedule[0])[0], carry)
        rows = jax.tree.map(lambda leaf: leaf[None], loop.row(member, carry))
    else:
        carry, rows = lax.scan(leg, carry, schedule)
    return rows, loop.summary(member, carry)
