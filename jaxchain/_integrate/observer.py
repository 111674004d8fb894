"""Observers: what an analysis sees of each step, and how it may limit the next."""

import contextlib
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxchain._model.field import Field
from jaxchain._model.quantity import Function, rate_of
from jaxchain._util.pytrees import PyTree

from .bridge import Bridge
from .narrowing import narrowed
from .populations import negligible
from .size import FEW_COMPONENTS
from .tolerance import RANGE_FRACTION, Tolerance


class Jet(NamedTuple):
    """Quantities g(t, y(t)) and their first two time derivatives, each (quantity,)."""

    value: jax.Array
    rate: jax.Array
    second_derivative: jax.Array


class Traced(Protocol):
    """Quantities, as a function of the time, the state and the parameters."""

    @property
    def time_dependent(self) -> bool: ...
    def __call__(self, t: jax.Array, state: jax.Array, params: Any, /) -> jax.Array: ...


class MemberODE(NamedTuple):
    """One member's differential equation, with the tolerances to which it is solved."""

    field: Field
    params: jax.Array
    rtol: jax.Array
    allowed: Tolerance  # The error in the state, in this step.
    positive: bool
    stiff: bool  # Whether the solver is implicit.
    relative: PyTree  # This and the rest are as in `Member`.
    duration: PyTree
    per_threshold: PyTree
    strobe: PyTree
    origin: Any = 0.0  # The model's time when the loop's is zero.

    def rhs(self, t: jax.Array, state: jax.Array) -> jax.Array:
        return self.field(t + self.origin, state, self.params)

    def jet(self, quantities: Function, t: jax.Array, state: jax.Array) -> Jet:
        """The quantities and their derivatives along the orbit through `state`, if it has any."""
        t = t + self.origin
        if self.field.is_map or self.field.noise:
            value = quantities(t, state, self.params)
            return Jet(value, jnp.zeros_like(value), jnp.zeros_like(value))
        rate = rate_of(quantities, self.field)
        derivatives = (of(t, state, self.params) for of in (rate, rate_of(rate, self.field)))
        return Jet(quantities(t, state, self.params), *map(_finite, derivatives))

    def tolerance(self, quantities: Traced, t: jax.Array, state: jax.Array) -> jax.Array:
        """The error that a step may make in each quantity: the state's, through its gradient."""
        # A population at the end of the float range has a derivative, but does not follow it.
        allowed, extent = self.allowed.at(abs(state)) + negligible(state.dtype), self.allowed.extent
        if not (self.positive or extent is None):
            # A spiral into the origin is followed for ever, but comes to rest as any other does.
            least = extent * ((1 - self.relative) * RANGE_FRACTION * self.rtol).astype(state.dtype)
            allowed = jnp.where(allowed < least, least, allowed)
        gradients = self._gradients(quantities, t, state)
        errors = _finite(jnp.sum(abs(gradients) * allowed, axis=1))
        if not quantities.time_dependent:
            return errors
        # A function of time alone has no error but its rounding.
        rounding = jnp.finfo(state.dtype).eps * (
            1 + abs(quantities(t + self.origin, state, self.params))
        )
        return jnp.where(errors > 0, errors, _finite(rounding))

    def rounding(self, quantities: Traced, t: jax.Array, state: jax.Array) -> jax.Array:
        """The change in each quantity that the state's last few bits make. A small motion on an
        offset has a tolerance that is far below rtol times the state, and so is no guide."""
        gradients = self._gradients(quantities, t, state)
        sizes = _finite(jnp.sum(abs(gradients) * abs(state), axis=1))
        by_tolerance = self.tolerance(quantities, t, state) * (1 / self.rtol)
        return 4 * jnp.finfo(state.dtype).eps * jnp.where(sizes > by_tolerance, sizes, by_tolerance)

    def _gradients(self, quantities: Traced, t: jax.Array, state: jax.Array) -> jax.Array:
        """(quantity, component), in reverse mode if there are many components."""
        t = t + self.origin
        if len(state) > FEW_COMPONENTS:
            with contextlib.suppress(ValueError, NotImplementedError):  # As for a `while_loop`.
                return jax.jacrev(quantities, 1)(t, state, self.params)
        return jax.jacfwd(quantities, 1)(t, state, self.params)


def _finite(values: jax.Array) -> jax.Array:
    """With zero for NaN and infinity: a root or a power has no derivative at an absent species."""
    return jnp.where(abs(values) < jnp.inf, values, 0)


class Step(NamedTuple):
    """An attempted step, from the state `before` at time `t` to the state `after` at `t + h`."""

    ode: MemberODE
    t: jax.Array  # This and `h` are float64, and are for computing times.
    h: jax.Array
    before: jax.Array
    after: jax.Array
    growth: jax.Array  # The logarithm of the factor by which each tangent vector grew.
    is_tiny: jax.Array  # No shorter step could place an event better.
    doubt: jax.Array | None = None  # The error of each growth: see `fast_vectors.py`.
    is_steep: jax.Array | None = None  # Too much so for interpolation: see `logarithms.py`.
    bridge: Bridge | None = None  # Between its ends, if there is noise.

    @property
    def size(self) -> jax.Array:
        """`h` in the state's type, for computing anything but a time."""
        return narrowed(self.h, self.before.dtype)


class Observation(NamedTuple):
    """An observer's response to a step. The other fields count only if it `limits_steps`."""

    state: PyTree  # Its new state, which is kept if the step is accepted.
    accepts: jax.Array | bool = True
    limit: jax.Array | float = jnp.inf  # On the size of the next attempt.


@dataclass(frozen=True)
class Observer:
    """An analysis that runs beside the integration, with a state of fixed size.

    It sees every step, and gives one row of output at the end of each output interval. This base
    class has no state, and its row is the model's state.
    """

    limits_steps: ClassVar[bool] = False  # Whether it may reject a step, and limit the next.
    open_ended: ClassVar[bool] = False  # Whether its intervals end at events, however many.

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> PyTree:
        """Its state at the start of the run."""
        return self.begin_interval(None, augmented, t, t)

    def begin_interval(
        self, state: PyTree, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> PyTree:
        """Its state at the start of the output interval from `t` to `t_out`."""
        return state

    def observe(self, state: PyTree, step: Step) -> Observation:
        return Observation(state)

    def observe_jump(self, state: PyTree, step: Step) -> PyTree:
        """Its new state after a step within which nothing can be interpolated, and which it cannot
        reject: a jump, whose length is zero, an iterate of a map, or a step with noise."""
        return self.observe(state, step).state

    def can_see_jump(self, state: PyTree) -> jax.Array:
        """Whether it is free to. Otherwise the jump waits for the next output interval."""
        return ~self.has_event(state)

    def has_event(self, state: PyTree) -> jax.Array:
        """Whether an event ends this interval."""
        return jnp.zeros((), bool)

    def row(self, state: PyTree, y: jax.Array) -> PyTree:
        """Its output for an interval at whose end the model's state is `y`."""
        return y
