"""Steps that end on each switch in time, and see only their own side of it.

Rounding blurs a switch over a few ticks of the clock. A step ends in the middle of the blur, but
evaluates the field only before it, and the next step only after it.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._model.field import Field
from jaxchain._model.structure.switches import Timing, clock_rates, timing_of
from jaxchain._util.errors import warn

from .member import Member
from .steppers.base import RightHandSide

_TICKS = 2 * float(np.finfo(np.float64).eps)  # Of the time: just enough to change it.
_AFTER_ZERO = 1e-100


class Span(NamedTuple):
    """The time from `t` to the next switch, in which the field is smooth."""

    t: jax.Array
    first: jax.Array  # The field may be evaluated from this time,
    last: jax.Array  # and until this.
    end: jax.Array  # Where a step must end, at the latest.
    beyond: jax.Array  # The first time that is certainly past the switch.
    is_blur: jax.Array  # Whether it is only the blur of a switch.

    def within(self, t: jax.Array) -> jax.Array:
        """The nearest time at which the field may be evaluated."""
        return t + _held(jnp.where(t > self.last, self.last - t, jnp.maximum(self.first - t, 0)))

    def cleared_after(self, cleared: jax.Array, reached: jax.Array) -> jax.Array:
        """The time up to which switches are behind a run that has `reached` this time."""
        return jnp.where((reached >= self.last) & (reached > self.t), self.beyond, cleared)


class Clocks(NamedTuple):
    """The clock components that switches read. They are set from the time, since adding up steps
    would round them, and would leave one that is far from zero standing still in short steps."""

    places: tuple[int, ...]
    t: jax.Array
    state: jax.Array  # At that time.
    rates: list[jax.Array]

    def set(self, augmented: jax.Array, t: jax.Array) -> jax.Array:
        """The augmented state, with the clocks as they are at the time `t`."""
        state = list(jnp.unstack(augmented[0]))
        for place, rate in zip(self.places, self.rates, strict=True):
            state[place] = (self.state[place] + rate * (t - self.t)).astype(augmented.dtype)
        return (
            jnp.concatenate([jnp.stack(state)[None], augmented[1:]]) if self.places else augmented
        )


def one_sided(rhs: RightHandSide, span: Span, clocks: Clocks) -> RightHandSide:
    """The right-hand side, as it is within the span."""
    return lambda t, augmented: rhs(inside := span.within(t), clocks.set(augmented, inside))


@dataclass(frozen=True)
class Switches:
    """The switches of a field, which comes first in `functions`, and of the quantities after it.

    If it `brackets`, the blur of each switch is a step of its own. An observer then finds both ends
    of every other step on one side, and a jump only in a step that is tiny.
    """

    functions: tuple[Field, ...]
    brackets: bool = False

    @property
    def timing(self) -> Timing:
        return timing_of(*self.functions)

    @property
    def limits_steps(self) -> bool:
        return self.timing.next_switch is not None

    @property
    def may_miss_pulses(self) -> bool:
        """Whether time enters the functions in some way that sets no limit on the steps."""
        return self.timing.is_opaque or self.timing.meets_state

    def warn_if_opaque(self, dt_max: float) -> None:
        if self.timing.is_opaque and dt_max == math.inf:
            warn(
                "Time enters this model through something that cannot be searched for switches, "
                "such as a callback, a while loop or a sort. Steps may pass over a brief pulse. "
                "Set dt_max below the width of the briefest."
            )

    def arguments(self, member: Member) -> tuple[Any, jax.Array]:
        """The model's time when the loop's is zero, and its parameters."""
        return 0.0, member.params

    def span(
        self,
        arguments: tuple[Any, jax.Array],
        t: jax.Array,
        cleared: jax.Array,
        t_out: jax.Array,
        h: jax.Array,
        state: jax.Array,
    ) -> Span:
        """The span from `t`, for a run that has the switches up to `cleared` behind it, and would
        take a step of `h`."""
        timing, (origin, params) = self.timing, arguments
        assert timing.next_switch
        tick = _TICKS * (abs(t) + abs(origin)) + _AFTER_ZERO
        first, params = jnp.maximum(cleared, t + tick), params.astype(state.dtype)
        least, most = timing.next_switch(t + origin, first - t, h, state, params)
        blur = jnp.where(most > least, tick + _TICKS * most, 0)
        last, beyond = first + (least - blur), first + (most + blur)
        end = last if self.brackets else first + 0.5 * (least + most)
        is_blur = last <= first
        if self.brackets:
            is_behind = cleared > t
            is_blur, beyond = is_blur | is_behind, jnp.where(is_behind, cleared, beyond)
        else:
            end = jnp.where((t_out >= last) & (t_out <= beyond), t_out, end)
        last, end = jnp.where(is_blur, first, last), jnp.where(is_blur, beyond, end)

        return Span(t, first, last, end, beyond, is_blur)

    def clocks(self, member: Member) -> Clocks:
        field, places = self.functions[0], self.timing.clocks
        state, params = member.augmented[0], self.arguments(member)[1]
        rates = clock_rates(field, places, state.astype(field.dtype), params.astype(field.dtype))
        return Clocks(places, member.t, state, rates)


def functions_in(*parts: Any) -> tuple[Field, ...]:
    """The traced functions that these parts of a program hold, at any depth, each once."""
    found: list[Field] = []
    for part in parts:
        if isinstance(part, Field):
            found += [part, *(jump.when for jump in part.jumps if jump.when)]
        elif dataclasses.is_dataclass(part):
            found += functions_in(*(getattr(part, own.name) for own in dataclasses.fields(part)))
    return tuple(dict.fromkeys(found))


def _held(time: jax.Array) -> jax.Array:
    """The same number, which a Taylor series takes for a constant."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(time, jnp.int64), jnp.float64)
