"""The program that iterates a map."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.structure.siphons import mask_of
from jaxchain._util.flags import Status

from .control import SAME_TIME
from .loop import Carry, Loop, with_fault
from .member import Member
from .populations import Depth, floor
from .saltation import Transition

_OVERFLOW_POWER = 0.45  # Of the largest float. Beyond it a product of two nearly overflows.
_DEEP = 0.5  # A power of the floor. Nothing but underflow takes a population from there to zero.
_FAR = 1e15  # Times its size at first: a state that then gives NaN has overflowed on the way.


@dataclass(frozen=True)
class MapLoop(Loop):
    """A `Loop` each of whose steps is one iterate, which its observers see as a jump that lasts
    one unit of time. An output time between two iterates gets the earlier. It has no step control,
    and its stepper is not used."""

    def start(self, member: Member) -> Carry:
        return super().start(member)._replace(control=None, guards=None, cleared=None)

    def begin_interval(self, member: Member, carry: Carry, entry: jax.Array) -> Carry:
        t_out = member.t + jnp.floor(entry * member.span * (1 + SAME_TIME))
        events = self.events.begin_interval(carry.events, carry.augmented, carry.t, t_out)
        return carry._replace(t_out=t_out, events=events)

    def judged_step(self, member: Member, carry: Carry) -> tuple[Carry, jax.Array]:
        before = carry.augmented[0]
        new = self.ode.across(member, self._iterate(member, carry.t), carry.t, carry.augmented)
        size = abs(reached := new.rows[0])
        is_far = abs(before) > (_FAR * member.initial_size).astype(self.dtype)
        is_huge = size > float(np.finfo(self.dtype).max) ** _OVERFLOW_POWER
        carry = with_fault(
            carry, Status.DIVERGED, is_huge.any() | (is_far.any() & jnp.isnan(size).any())
        )

        rows, depth = self._held(carry.depth, before, new.rows)
        rows, depth = self.populations.rescaled(depth, before, rows, ())
        rates, one = self._rates(member, carry.t), jnp.ones((), self.dtype)
        depth = self.populations.checked(depth, rates, reached, rows[0], one, member.rtol)
        start = carry.t, self._observed(carry.depth, before)
        carry = carry._replace(t=carry.t + 1, depth=depth)
        carry = self.after_jump(member, carry, new._replace(rows=rows), start)
        halts = (carry.t >= member.t + member.max_steps) | self._has_recovered(carry)
        return carry._replace(halted=carry.halted | halts), jnp.zeros((), self.dtype)

    def _iterate(self, member: Member, t: jax.Array) -> Transition:
        assert self.ode.field.next_state
        return Transition(self.ode.field.next_state, duration=1.0)

    def _held(self, depth: Depth, before: jax.Array, rows: jax.Array) -> tuple[jax.Array, Depth]:
        """With the populations that one iterate took out of the range of floats held at the floor,
        where they still show whether they would recover."""
        if not self.populations.growing:
            return rows, depth
        field, least = self.ode.field, floor(self.dtype)
        may_underflow = field.uses({"exp", "pow"}) and not field.may_be_non_smooth
        is_held = (rows[0] == 0) & (before != 0) & (may_underflow or abs(before) < least**_DEEP)
        is_held &= mask_of(self.populations.growing, before)
        powers = jnp.where(is_held, depth.powers + 1, depth.powers)
        rows = rows.at[0].set(jnp.where(is_held, least, rows[0]))
        return rows, Depth(powers, depth.lost | is_held)

    def _has_recovered(self, carry: Carry) -> jax.Array:
        return self.populations.has_recovered(carry.depth, carry.augmented[0], implicit=True)

    def _step_size(self, carry: Carry) -> jax.Array:
        return jnp.ones((), self.dtype)

    def _failures(self, member: Member, carry: Carry) -> dict[Status, Any]:
        return {}

    def _effort(self, member: Member, carry: Carry) -> tuple[jax.Array, jax.Array]:
        return carry.t - member.t, jnp.ones(())
