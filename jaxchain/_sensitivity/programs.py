"""The program that integrates an `AugmentedSystem`, built from the integrator's public parts.

Its `Member.params` are the `Inputs`' numbers, their sizes, and `OWN_TIMES` output times.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._integrate.attempt import Attempt, StiffStep
from jaxchain._integrate.events import Events
from jaxchain._integrate.loop import Carry, Loop
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.observer import Observer
from jaxchain._integrate.saltation import Transition
from jaxchain._integrate.steppers.base import Levels, Stepper
from jaxchain._integrate.switches import Switches, functions_in
from jaxchain._model.field import Field
from jaxchain._model.packing import joined
from jaxchain._model.structure.discontinuities import Discontinuities

from .inputs import Inputs
from .jumps import discontinuities_in, has_jumped
from .systems import AugmentedSystem, TrialStep

OWN_TIMES = 16
"""A member carries this many output times itself. Longer lists are one schedule, which only
members with the same times can share."""

_ROUNDING = 1e-14  # Of a row's largest entry: all that is left in an entry whose terms cancel.
_MOST_LOOSENING = 1e3  # Of an entry's tolerance by that, since the largest may be in other units.


def params_and_schedule(x: Inputs, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A member's `params`, and its schedule, in which the entry -k is its own k-th time."""
    count = len(times)
    own = jnp.pad(times, (0, OWN_TIMES - count)) if count <= OWN_TIMES else jnp.zeros(OWN_TIMES)
    schedule = -1.0 - jnp.arange(count) if count <= OWN_TIMES else times
    return jnp.concatenate([joined(x.parts), x.sizes, own]), schedule


def _inputs(field: Field, params: jax.Array) -> Inputs:
    return Inputs.of(field.layout, *jnp.split(params[:-OWN_TIMES], 2))


# Under jit, so that it is traced once for all the parts of a program.
@functools.partial(jax.jit, static_argnums=0)
def _system_rhs(
    system: AugmentedSystem, params: jax.Array, t: jax.Array, augmented: jax.Array
) -> jax.Array:
    return system.rhs(t, augmented, _inputs(system.orbit.field, params))


@dataclass(frozen=True)
class SystemODE:
    """A system as the integrator's `AugmentedODE`, with error control on every entry."""

    system: AugmentedSystem

    @property
    def field(self) -> Field:
        return self.system.orbit.field

    @property
    def positive(self) -> bool:
        return self.system.orbit.positive

    @property
    def discontinuities(self) -> Discontinuities | None:
        return discontinuities_in(self.system) or None

    def across(
        self, member: Member, transition: Transition, t: jax.Array, augmented: jax.Array
    ) -> Attempt:
        rows = self.system.reset(transition, t, augmented, _inputs(self.field, member.params))
        return Attempt(rows, jnp.zeros(0), jnp.zeros(()))

    def rhs(self, member: Member, t: jax.Array, augmented: jax.Array) -> jax.Array:
        system = self.system.orbit if len(augmented) == 1 else self.system
        return _system_rhs(system, member.params, t, augmented)

    def levels(self, member: Member) -> Levels:
        return self.system.levels

    def tolerance(
        self, member: Member, t: jax.Array, h: jax.Array, augmented: jax.Array, of_state: jax.Array
    ) -> jax.Array:
        step = TrialStep(t, h, augmented[0], of_state, member.rtol)
        atol = self.system.atol(step, _inputs(self.field, member.params))
        rounding = _ROUNDING * jnp.max(abs(augmented), axis=1, keepdims=True)
        rounding = jnp.minimum(rounding, _MOST_LOOSENING * atol)
        below = atol + member.rtol * abs(augmented) + rounding + np.finfo(float).tiny
        return jnp.concatenate([of_state[None], below[1:]])

    def finish_step(
        self,
        member: Member,
        new: jax.Array,
        error: jax.Array,
        tolerance: jax.Array,
        stiff: StiffStep | None,
    ) -> Attempt:
        allowed = jnp.maximum(tolerance[1:], member.rtol * abs(new[1:]))
        scaled = jnp.where(abs(new[1:]) < jnp.inf, abs(error[1:]) / allowed, jnp.inf)
        return Attempt(new[1:], jnp.zeros(0), jnp.max(scaled))


class _SystemSwitches(Switches):
    def arguments(self, member: Member) -> tuple[Any, jax.Array]:
        x = _inputs(field := self.functions[0], member.params)
        return x.start, joined(x.params(field.layout.dimension))


def switches_of(system: AugmentedSystem, *, brackets: bool = False) -> Switches:
    return _SystemSwitches(functions_in(system.orbit.field, system), brackets)


class _Carry(NamedTuple):
    loop: Carry
    jumps: jax.Array


@dataclass(frozen=True)
class SystemProgram:
    """A `Loop` whose rows are whole augmented states, at the member's own output times.

    If it `counts_jumps`, its ending's `events` are the jumps in the equations that it crossed, and
    that is for a system whose switches cannot all be located.
    """

    system: AugmentedSystem
    automatic: bool  # Whether `atol` was left to its default.
    counts_jumps: bool
    stepper: Stepper
    dtype = np.dtype(np.float64)
    open_ended = False

    @property
    def _loop(self) -> Loop:
        ode, events = SystemODE(self.system), Events(Observer())
        loop = self.system.orbit.loop(ode, self.automatic, events, self.stepper)
        brackets = bool(self.counts_jumps or ode.discontinuities or loop.events.limits_steps)
        return replace(loop, own_switches=switches_of(self.system, brackets=brackets))

    def start(self, member: Member) -> _Carry:
        return _Carry(self._loop.start(member), jnp.zeros(()))

    def begin_interval(self, member: Member, carry: _Carry, entry: jax.Array) -> _Carry:
        for number, time in enumerate(jnp.unstack(member.params[-OWN_TIMES:]), 1):
            entry = jnp.where(entry == -number, time, entry)
        return carry._replace(loop=self._loop.begin_interval(member, carry.loop, entry))

    def is_over(self, carry: _Carry) -> jax.Array:
        return self._loop.is_over(carry.loop)

    def busy(self, carry: _Carry) -> jax.Array:
        return self._loop.busy(carry.loop)

    def advance(self, member: Member, carry: _Carry) -> _Carry:
        return self.judged_step(member, carry)[0]

    def judged_step(self, member: Member, carry: _Carry) -> tuple[_Carry, jax.Array]:
        (old, jumps), (new, evidence) = carry, self._loop.judged_step(member, carry.loop)
        if self.counts_jumps:
            before, after = (old.t, old.augmented), (new.t, new.augmented)
            x = _inputs(self.system.orbit.field, member.params)
            jumps += has_jumped(self.system, x, before, after, member.duration)
        return _Carry(new, jumps), evidence

    def row(self, member: Member, carry: _Carry) -> jax.Array:
        below = jnp.where(self._loop.has_arrived(carry.loop), carry.loop.augmented[1:], jnp.nan)
        return jnp.concatenate([self._loop.row(member, carry.loop)[None], below])

    def summary(self, member: Member, carry: _Carry) -> Ending:
        return self._loop.summary(member, carry.loop)._replace(events=carry.jumps)

    def fraction_done(self, member: Member, carry: _Carry) -> jax.Array:
        return self._loop.fraction_done(member, carry.loop)
