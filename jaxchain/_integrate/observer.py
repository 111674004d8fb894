"""What the member's loop shows its observers, and what they may ask of it."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._model.field import Field
from jaxchain._model.quantity import rate_of
from jaxchain._util.pytrees import PyTree

from . import control


class Jet(NamedTuple):
    """Quantities and their first two time derivatives."""

    value: jax.Array
    rate: jax.Array
    second: jax.Array


class MemberODE(NamedTuple):
    """One member's equations, and how closely they are followed."""

    field: Field
    params: jax.Array
    rtol: jax.Array
    atol: jax.Array
    positive: bool
    stiff: bool

    def slope(self, t: jax.Array, state: jax.Array) -> jax.Array:
        return self.field(t, state, self.params)

    def jet(self, quantities: Field, t: jax.Array, state: jax.Array) -> Jet:
        rate = rate_of(quantities, self.field)
        derivatives = (of(t, state, self.params) for of in (rate, rate_of(rate, self.field)))
        return Jet(quantities(t, state, self.params), *map(_finite, derivatives))

    def tolerance(self, quantities: Field, t: jax.Array, state: jax.Array) -> jax.Array:
        """The error that a step may make in each quantity."""
        # A population that waits at the floor has a slope, but does not follow it.
        least = control.floor(state.dtype) ** 0.9 if self.positive else self.atol
        gradients = jax.jacfwd(quantities, 1)(t, state, self.params)
        errors = _finite(jnp.sum(abs(gradients) * (least + self.rtol * abs(state)), axis=1))
        if not quantities.time_dependent:
            return errors
        # A function of time alone has no error but its rounding.
        rounding = jnp.finfo(state.dtype).eps * (1 + abs(quantities(t, state, self.params)))
        return jnp.where(errors > 0, errors, _finite(rounding))


def _finite(values: jax.Array) -> jax.Array:
    """A root or a power has no derivative at zero, where an absent species sits."""
    return jnp.where(abs(values) < jnp.inf, values, 0)


class Step(NamedTuple):
    flow: MemberODE
    t: jax.Array
    h: jax.Array
    before: jax.Array
    after: jax.Array
    growth: jax.Array  # The logarithm of the factor by which each tangent vector grew.
    is_tiny: jax.Array  # No shorter step could tell more.


class Observation(NamedTuple):
    """An observer that steers may refuse a step, and limits the length of the next attempt."""

    memory: PyTree
    accepts: jax.Array | bool = True
    limit: jax.Array | float = jnp.inf


@dataclass(frozen=True)
class Observer:
    """Keeps a fixed-size memory, and makes a row of it at each leg's end. This one remembers
    nothing, and reports the state at each goal."""

    steers: ClassVar[bool] = False
    open_ended: ClassVar[bool] = False  # Its legs end at events, however many there are.

    def start(self, flow: MemberODE, t: jax.Array, augmented: jax.Array) -> PyTree:
        return self.begin_leg(None, augmented, t, t)

    def begin_leg(
        self, memory: PyTree, augmented: jax.Array, t: jax.Array, goal: jax.Array
    ) -> PyTree:
        return memory

    def observe(self, memory: PyTree, step: Step) -> Observation:
        return Observation(memory)

    def has_event(self, memory: PyTree) -> jax.Array:
        return jnp.zeros((), bool)

    def row(self, memory: PyTree, state: jax.Array) -> PyTree:
        return state
