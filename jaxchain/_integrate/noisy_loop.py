"""The programs for models with noise.

A step of length dt is Strang's splitting: the noise acts for half of it, the field for all of it,
and the noise for the other half. The field's part is an ordinary adaptive run, so it keeps its
error control, its switches and its stiff solver. It usually takes one step.

The Brownian increment from k dt to (k + 1) dt is drawn with the counter k. A step that must end
between those times divides that increment as a Brownian bridge does. So a path does not depend on
the output times, nor on dt being halved, beyond the error of the scheme.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._model.structure.noises import noises_of
from jaxchain._numerics.random import gaussians
from jaxchain._util.pytrees import select

from .attempt import Attempt
from .bridge import Bridge, Stream
from .control import SAME_TIME
from .events import Events, EventState
from .jumping_loop import JumpingLoop
from .loop import Carry, Loop
from .map_loop import MapLoop
from .member import Member
from .narrowing import narrowed
from .noise_step import after_noise, at_least, summed
from .observer import Observation, Observer, Step
from .saltation import Transition


class NoiseState(NamedTuple):
    """The noise's part of the carry. Increments have an entry for each noise."""

    left: jax.Array  # The increments from the end of the present step to the next multiple of dt.
    second: jax.Array  # Those of the present step's second half.
    start: jax.Array  # The times at which that step starts and ends.
    end: jax.Array
    before: jax.Array  # The state at its start.
    events: EventState  # Those of the field's run, which only adds up the growth.


@dataclass(frozen=True)
class _TotalGrowth(Observer):
    def begin_interval(self, state: Any, augmented: jax.Array, t: Any, t_out: Any) -> jax.Array:
        return jnp.zeros(len(augmented) - 1, augmented.dtype)

    def observe(self, state: jax.Array, step: Step) -> Observation:
        return Observation(state + step.growth)


@dataclass(frozen=True)
class NoisyLoop(Loop):
    """A `Loop` whose observers see each whole step, as a jump that has a `Bridge`."""

    @property
    def _field_alone(self) -> Loop:
        events = Events(_TotalGrowth())
        return Loop(self.ode, self.error_control, self.populations, events, self.stepper)

    def start(self, member: Member) -> Carry:
        inner, t, dt = self._field_alone.start(member), member.t, member.stochastic.dt
        cell = jnp.floor(t / dt * (1 + SAME_TIME))
        whole = jnp.sqrt(dt).astype(self.dtype) * self._draws(member, cell, Stream.GRID)[0]
        past = t - cell * dt
        gone = self._part_of(whole, past, dt, self._draws(member, t, Stream.BETWEEN)[0])
        left = jnp.where(past > SAME_TIME * t, whole - gone, whole)
        outer = super().start(member)
        noise = NoiseState(left, 0 * left, t, t, inner.augmented[0], inner.events)
        return inner._replace(
            events=outer.events, halted=outer.halted, fault=outer.fault, noise=noise
        )

    def judged_step(self, member: Member, carry: Carry) -> tuple[Carry, jax.Array]:
        begun = select(carry.t >= carry.noise.end, self._begun(member, carry), carry)
        noise = begun.noise
        inner = begun._replace(events=noise.events, t_out=noise.end)
        inner, evidence = self._field_alone.judged_step(member, inner)
        noise = noise._replace(events=inner.events)
        stepped = inner._replace(events=carry.events, t_out=carry.t_out, noise=noise)
        return select(inner.t >= noise.end, self._finished(member, stepped), stepped), evidence

    def _begun(self, member: Member, carry: Carry) -> Carry:
        """The carry once the next step is planned, and the noise has had its first half."""
        t, (_, dt, parts, _) = carry.t, member.stochastic
        count = jnp.floor(t * (parts / dt * (1 + SAME_TIME))) + 1
        end, cell = count * (dt / parts), jnp.ceil(count * (1 / parts))
        end = jnp.where(carry.t_out < end * (1 + SAME_TIME), carry.t_out, end)
        is_whole = end >= cell * (dt * (1 - SAME_TIME))
        counter = jnp.where(is_whole, cell, end)
        stream = jnp.where(is_whole, jnp.uint64(Stream.GRID), jnp.uint64(Stream.BETWEEN))
        # Either the next increments or the bridge's are needed, so one draw serves.
        draws, tilt = self._draws(member, counter, stream)
        left, size = carry.noise.left, narrowed(end - t, self.dtype)
        increments = jnp.where(is_whole, left, self._part_of(left, end - t, cell * dt - t, draws))
        left = jnp.where(is_whole, jnp.sqrt(dt).astype(self.dtype) * draws, left - increments)
        first = 0.5 * (increments + jnp.sqrt(size) * tilt)
        new = self._after_noise(member, carry, first, size, backwards=False)
        before = self._observed(carry.depth, carry.augmented[0])
        events = carry.noise.events._replace(observer=new.growth)
        noise = NoiseState(left, increments - first, t, end, before, events)
        return carry._replace(augmented=new.rows, noise=noise)

    def _finished(self, member: Member, carry: Carry) -> Carry:
        """The carry after the noise's second half."""
        noise, size = carry.noise, narrowed(carry.t - carry.noise.start, self.dtype)
        new = self._after_noise(member, carry, noise.second, size, backwards=True)
        new = new._replace(growth=new.growth + noise.events.observer)
        states = noise.before, self._observed(carry.depth, new.rows[0])
        first, last = (
            _amplitudes(self, member, t, y)
            for t, y in zip((noise.start, carry.t), states, strict=True)
        )
        # The count of half steps, which rounding in the output times does not change.
        steps = carry.t * (2 / member.stochastic.dt)
        whole = jnp.floor(steps + 0.5)
        counter = jnp.where(abs(steps - whole) <= SAME_TIME * steps, whole, steps)
        key, least = member.stochastic.key, member.stochastic.least.astype(self.dtype)
        bridge = Bridge(states, (first, last), size, key, counter, least)
        return self.after_jump(member, carry, new, (noise.start, noise.before), bridge)

    def _after_noise(
        self, member: Member, carry: Carry, increments: jax.Array, size: Any, *, backwards: bool
    ) -> Attempt:
        field, augmented = self.ode.field, carry.augmented
        least = member.stochastic.least.astype(self.dtype)

        def reset(t: jax.Array, y: jax.Array, params: jax.Array) -> jax.Array:
            def amplitudes(state: jax.Array) -> jax.Array:
                return _amplitudes(self, member, t, state)

            given = field, amplitudes, y, increments, 0.5 * size, least
            return after_noise(*given, backwards=backwards)

        if noises_of(field).reads_state or self.ode.positive:
            return self.ode.across(member, Transition(reset), carry.t, augmented)
        rows = augmented.at[0].set(reset(carry.t, augmented[0], member.params))
        return Attempt(rows, jnp.zeros(len(rows) - 1, self.dtype), jnp.zeros(()))

    def _draws(self, member: Member, counter: jax.Array, stream: Any) -> jax.Array:
        count = len(noises_of(self.ode.field).columns)
        return gaussians(member.stochastic.key, counter, stream, count, self.dtype)

    def _part_of(self, whole: jax.Array, h: jax.Array, length: jax.Array, draws: jax.Array) -> Any:
        """The increments in the first `h` of a `length` of time, given those in all of it."""
        h, length = (narrowed(jnp.where(x > 0, x, 0), self.dtype) for x in (h, length))
        fraction = h / length
        return fraction * whole + jnp.sqrt(h * jnp.where(fraction < 1, 1 - fraction, 0)) * draws


@dataclass(frozen=True)
class NoisyJumpingLoop(JumpingLoop, NoisyLoop):
    """The noise's steps end at each jump."""


@dataclass(frozen=True)
class NoisyMapLoop(MapLoop):
    """Adds the amplitudes times standard normal numbers to each iterate."""

    def _iterate(self, member: Member, t: jax.Array) -> Transition:
        noises, plain = noises_of(self.ode.field), super()._iterate(member, t)
        count, least = len(noises.columns), member.stochastic.least.astype(self.dtype)
        draws = gaussians(member.stochastic.key, t, int(Stream.GRID), -(-count // 2), self.dtype)

        def reset(t: jax.Array, y: jax.Array, params: jax.Array) -> jax.Array:
            change = summed(noises, _amplitudes(self, member, t, y), draws.ravel()[:count])
            return at_least(plain.reset(t, y, params) + change, least)

        return plain._replace(reset=reset)


def _amplitudes(loop: Loop, member: Member, t: jax.Array, y: jax.Array) -> jax.Array:
    """G, with zeros for the populations that `extinct` has removed."""
    assert loop.ode.field.noise
    found = loop.ode.field.noise(t, y, member.params.astype(loop.dtype))
    if member.per_threshold is None:
        return found
    is_removed = (y == 0) & (member.per_threshold > 0)
    return jnp.where(is_removed if found.ndim == 1 else is_removed[:, None], 0, found)
