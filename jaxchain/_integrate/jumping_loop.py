"""The program for a model with jumps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import TracedJump
from jaxchain._model.packing import as_vector
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import select

from .control import SAME_TIME
from .loop import Carry, Loop, with_fault
from .member import Member
from .saltation import Transition

_SIDE = 4 * float(np.finfo(np.float64).eps)  # Of the time: beyond the blur of a switch in time.


class JumpState(NamedTuple):
    """The jumps' part of the carry."""

    due: tuple[jax.Array | None, ...]  # The model's time at the next of each that is timed.
    pending: jax.Array  # (jump,): those that are to happen at this instant.


@dataclass(frozen=True)
class JumpingLoop(Loop):
    """A `Loop` whose steps end at each jump. It then makes the jumps of that instant, one at a
    time, before any output."""

    def start(self, member: Member) -> Carry:
        carry, (origin, params) = super().start(member), self.switches.arguments(member)
        now = member.t + origin
        # What is given for time 0 is the state before any jump, and for a later time that after.
        since = jnp.where(now == 0, -1.0, now)
        due = tuple(_next(jump, params, since if jump.times else now) for jump in self._jumps)
        return carry._replace(jumps=JumpState(due, jnp.stack(_are_due(due, now))))

    def is_over(self, carry: Carry) -> jax.Array:
        return super().is_over(carry._replace(t=self._time_or_less(carry)))

    def busy(self, carry: Carry) -> jax.Array:
        return super().busy(carry) | self._can_jump(carry)

    def has_arrived(self, carry: Carry) -> jax.Array:
        return super().has_arrived(carry) & ~carry.jumps.pending.any()

    def judged_step(self, member: Member, carry: Carry) -> tuple[Carry, jax.Array]:
        origin, (due, pending) = self.switches.arguments(member)[0], carry.jumps
        end = carry.t_out
        for time in (time - origin for time in due if time is not None):
            # An output that is due within rounding of a jump stands for its instant.
            end = jnp.where(time < end - SAME_TIME * abs(end + origin), time, end)
        stepped, evidence = super().judged_step(member, carry._replace(t_out=end))
        found = _are_due(due, stepped.t + origin)
        if triggers := self.events.triggers:
            state = stepped.events.triggers
            found = [a | b for a, b in zip(found, triggers.of_jumps(state), strict=True)]
            stepped = with_fault(stepped, Status.CHATTERING, state.chatters.any())
        stepped = stepped._replace(t_out=carry.t_out, jumps=JumpState(due, jnp.stack(found)))
        carry = select(pending.any(), carry, stepped)
        following = select(self._can_jump(carry), self._jumped(member, carry), carry)
        return following, jnp.where(pending.any(), 0, evidence)

    @property
    def _jumps(self) -> tuple[TracedJump, ...]:
        return self.ode.field.jumps

    def _time_or_less(self, carry: Carry) -> jax.Array:
        """Less, if something is still to happen at this instant."""
        return jnp.where(carry.jumps.pending.any(), -jnp.inf, carry.t)

    def _can_jump(self, carry: Carry) -> jax.Array:
        is_free = self.events.observer.can_see_jump(carry.events.observer)
        return carry.jumps.pending.any() & ~carry.halted & is_free

    def _jumped(self, member: Member, carry: Carry) -> Carry:
        """The carry after the first of the pending jumps."""
        (origin, params), (due, pending) = self.switches.arguments(member), carry.jumps
        chosen = jnp.stack([own & ~pending[:n].any() for n, own in enumerate(pending)])
        t = carry.t
        for is_chosen, time in zip(chosen, due, strict=True):
            t = t if time is None else jnp.where(is_chosen, time - origin, t)

        def reset(t: jax.Array, y: jax.Array, p: Any) -> jax.Array:
            new = self._jumps[0].reset(t, y, p)
            for is_chosen, jump in zip(chosen[1:], self._jumps[1:], strict=True):
                new = jnp.where(is_chosen, jump.reset(t, y, p), new)
            return new

        def levels(t: jax.Array, y: jax.Array, p: Any) -> jax.Array:
            vector = as_vector(p)

            def level(jump: TracedJump, time: Any) -> jax.Array:
                if jump.when:
                    return jump.when(t, y, p)[0]
                if jump.period_place is not None:  # So many periods, whose length may change.
                    time = time / jump.period_at(params) * jump.period_at(vector)
                return (t - time).astype(y.dtype)

            return jnp.stack([*map(level, self._jumps, due)])

        side = _SIDE * abs(t + origin)
        reads_state = any(jump.when for jump in self._jumps)
        transition = Transition(reset, levels, chosen, None, reads_state, (-side, 0.0), side)
        new = self.ode.across(member, transition, t, carry.augmented)
        due = tuple(
            None if time is None else select(is_chosen, _next(jump, params, time), time)
            for is_chosen, jump, time in zip(chosen, self._jumps, due, strict=True)
        )
        carry = carry._replace(jumps=JumpState(due, pending & ~chosen))
        return self.after_jump(member, carry, new)


def _are_due(due: tuple[jax.Array | None, ...], now: jax.Array) -> list[Any]:
    return [jnp.asarray(time is not None and time <= now + SAME_TIME * abs(now)) for time in due]


def _next(jump: TracedJump, params: jax.Array, now: jax.Array) -> jax.Array | None:
    """The first of a timed jump's instants that is clearly after `now`."""
    if jump.when:
        return None
    now = now + 2 * SAME_TIME * abs(now)
    if jump.times:
        times = jnp.array([*jump.times, np.inf])
        return times[jnp.searchsorted(times[:-1], now, side="right")]
    period = jump.period_at(params)
    following = (jnp.floor(now / period - jump.phase) + 1 + jump.phase) * period
    return jnp.where(period > 0, following, now)
