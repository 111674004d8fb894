"""Augmented systems: the model's state in row 0, and whatever it drives in the rows below.

A derivative of a system is a larger system, so every order is integrated under error control.
Differentiating the solver's steps instead would be wrong wherever the state alone allows long
ones, as it does at rest.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxchain._backends.program import SPARSE
from jaxchain._integrate import saltation
from jaxchain._integrate.attempt import AugmentedODE
from jaxchain._integrate.error_control import ErrorControl, starts_at_rest
from jaxchain._integrate.events import Events
from jaxchain._integrate.fast_vectors import gram_schmidt
from jaxchain._integrate.loop import Loop
from jaxchain._integrate.loops import loop_for
from jaxchain._integrate.populations import Populations
from jaxchain._integrate.saltation import Transition
from jaxchain._integrate.steppers.base import STATE, Block, Levels, Stepper
from jaxchain._integrate.tangents import generic_frame
from jaxchain._integrate.tolerance import RANGE_FRACTION
from jaxchain._model.diagnosis import derivative_needed
from jaxchain._model.field import Field
from jaxchain._model.model import Model, field_of
from jaxchain._model.quantity import Function
from jaxchain._model.structure.signs import computable_relatively
from jaxchain._model.structure.siphons import Group, mask_of
from jaxchain._numerics.generic import generic_numbers

from .inputs import Active, Inputs


class TrialStep(NamedTuple):
    """The step for which tolerances are wanted."""

    t: jax.Array
    h: jax.Array
    state: jax.Array
    tolerance: jax.Array  # Of the state.
    rtol: jax.Array | float


class AugmentedSystem(Hashable, Protocol):
    """An ODE for an array (rows, component), whose times count from the run's start."""

    @property
    def orbit(self) -> "StateSystem": ...
    @property
    def rows(self) -> int: ...
    @property
    def levels(self) -> Levels: ...

    def start(self, x: Inputs) -> jax.Array: ...
    def rhs(self, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array: ...
    def atol(self, step: TrialStep, x: Inputs) -> jax.Array:
        """The absolute tolerance of each entry: the error allowed, however small the entry is."""

    def reset(self, change: Transition, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        """The rows after a transition."""


def _across(
    base: AugmentedSystem,
    change: Transition,
    t: jax.Array,
    rows: jax.Array,
    x: Inputs,
    active: Active,
) -> tuple[jax.Array, saltation.Linear]:
    """A system's rows after a transition, and their derivative in the rows and `active` inputs."""
    levels = change.levels

    def at(own: jax.Array | None) -> Inputs:
        return x if own is None else x.replaced(active, own)

    equations = saltation.Equations(
        lambda t, z, own: base.rhs(t, z, at(own)),
        lambda t, z, own: base.reset(change, t, z, at(own)),
        levels and (lambda t, z, own: base.orbit.evaluate(levels, t, z[0], at(own))),
    )
    return saltation.linearised(change, equations, t, rows, x.at(active) if active else None)


@dataclass(frozen=True)
class StateSystem:
    """The model's own ODE, as a system of one row.

    A run's values may be traced, so the rest is what holds at the model's default parameters.
    """

    field: Field
    positive: bool
    relative: Group  # The components that need no absolute tolerance.
    error_control: ErrorControl  # For the default `atol`.
    populations: Populations
    rows = 1
    levels = STATE

    @classmethod
    def of(cls, model: Model) -> "StateSystem":
        field, positive = field_of(model), model.positive
        params, ones = field.layout.flat_params(model.params), np.ones((1, field.layout.dimension))
        relative = positive | computable_relatively(field, ones, params[None])[0]
        state = field.layout.flat_state(model.state)
        [at_rest] = starts_at_rest(field, np.zeros(1), state[None], params[None], relative[None])
        return cls(
            field,
            positive,
            tuple(np.flatnonzero(relative).tolist()),
            ErrorControl.of(model, field, True, relative, bool(at_rest)),
            Populations.of(field, params[None], relative),
        )

    def loop(self, ode: AugmentedODE, automatic: bool, events: Events, stepper: Stepper) -> Loop:
        """The loop for an ODE whose state is this one, with or without the default `atol`."""
        if automatic:
            return loop_for(ode, self.error_control, self.populations, events, stepper)
        fed = self.relative if self.positive else ()
        control = ErrorControl(False, self.positive, self.field.time_dependent, fed=fed)
        populations = self.populations if self.positive else Populations()
        return loop_for(ode, control, populations, events, stepper)

    @property
    def orbit(self) -> "StateSystem":
        return self

    @property
    def dimension(self) -> int:
        return self.field.layout.dimension

    def evaluate(self, function: Function, t: jax.Array, state: jax.Array, x: Inputs) -> jax.Array:
        return function(t + x.start, state, x.params(self.dimension))

    def start(self, x: Inputs) -> jax.Array:
        return x.state(self.dimension)[None]

    def rhs(self, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        return self.evaluate(self.field, t, augmented[0], x)[None]

    def atol(self, step: TrialStep, x: Inputs) -> jax.Array:
        return step.tolerance[None]

    def reset(self, change: Transition, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        return self.evaluate(change.reset, t, augmented[0], x)[None]

    def packed(self, values: jax.Array) -> jax.Array:
        """Any number of values, padded to whole rows."""
        return jnp.pad(values, (0, -len(values) % self.dimension)).reshape(-1, self.dimension)


@dataclass(frozen=True)
class Integrals:
    """The state, with the integrals of `count` quantities along its orbit."""

    orbit: StateSystem
    quantities: Field
    count: int

    @property
    def rows(self) -> int:
        return 1 - (-self.count // self.orbit.dimension)

    @property
    def levels(self) -> Levels:
        return *STATE, Block.of_rows(range(1, self.rows), "zero")

    def start(self, x: Inputs) -> jax.Array:
        return jnp.pad(self.orbit.start(x), ((0, self.rows - 1), (0, 0)))

    def rhs(self, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        values = self.orbit.evaluate(self.quantities, t, augmented[0], x)
        return jnp.concatenate([self.orbit.rhs(t, augmented, x), self.orbit.packed(values)])

    def atol(self, step: TrialStep, x: Inputs) -> jax.Array:
        t, h, state, tolerance, rtol = step
        gradients = jax.jacfwd(lambda y: self.orbit.evaluate(self.quantities, t, y, x))(state)
        terms = abs(gradients) * tolerance
        errors = jnp.sum(jnp.where(terms < jnp.inf, terms, 0), axis=1)
        # A quantity that is constant for a while, such as a switch, has no size of its own.
        errors = jnp.where(errors > 0, h * errors, 1e-3 * rtol * (t + h))
        return jnp.concatenate([tolerance[None], self.orbit.packed(errors)])

    def reset(self, change: Transition, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        state, totals = self.orbit.reset(change, t, augmented, x), augmented[1:]
        if change.duration:
            values = self.orbit.evaluate(self.quantities, t + change.duration, state[0], x)
            totals += change.duration * self.orbit.packed(values)
        return jnp.concatenate([state, totals])


@dataclass(frozen=True)
class OrthonormalFrame:
    """The continuous QR method: the state, `count` tangent vectors that stay orthonormal, and a
    last row with the logarithm of each one's growth.

    Unlike steps that are renormalised in turn, it is a smooth system, so it can be differentiated.
    """

    orbit: StateSystem
    count: int

    @property
    def rows(self) -> int:
        return 2 + self.count

    @property
    def levels(self) -> Levels:
        vectors = (Block.of_rows([row], "own") for row in range(1, self.rows - 1))
        return *STATE, *vectors, Block.of_rows([self.rows - 1], "zero")

    def start(self, x: Inputs) -> jax.Array:
        state = self.orbit.start(x)
        vectors = generic_frame(self.orbit.dimension)[: self.count]
        return jnp.concatenate([state, vectors, jnp.zeros_like(state)])

    def rhs(self, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        vectors = list[jax.Array]()
        for vector in jnp.unstack(augmented[1:-1]):
            if vectors:  # They are nearly orthogonal, so classical Gram-Schmidt is accurate.
                earlier = jnp.stack(vectors)
                vector = vector - (earlier @ vector) @ earlier
            vectors.append(vector * jax.lax.rsqrt(jnp.sum(vector * vector)))
        frame = jnp.stack(vectors)
        with derivative_needed("Exponents"):
            rhs, linear = jax.linearize(lambda y: self.orbit.rhs(t, y[None], x)[0], augmented[0])
            images = jax.vmap(linear)(frame)
        rates = images @ frame.T
        turning = images - (jnp.tril(rates) + jnp.triu(rates, 1).T) @ frame
        growth = self.orbit.packed(jnp.sum(images * frame, axis=1))
        return jnp.concatenate([rhs[None], turning, growth])

    def atol(self, step: TrialStep, x: Inputs) -> jax.Array:
        return jnp.full((self.rows, self.orbit.dimension), step.rtol).at[0].set(step.tolerance)

    def reset(self, change: Transition, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        with derivative_needed("Exponents"):
            state, linear = _across(self.orbit, change, t, augmented[:1], x, ())
            images = jax.vmap(lambda v: linear(v[None], None)[0])(gram_schmidt(augmented[1:-1])[0])
        frame, lengths = gram_schmidt(images)
        growth = augmented[-1:] + self.orbit.packed(jnp.log(jnp.stack(lengths)))
        return jnp.concatenate([state, frame, growth])


@dataclass(frozen=True)
class Sensitivities:
    """The forward sensitivity equations: a system, followed by its derivative in each active input.

    If `mixed`, there is one derivative, in a direction that has some of each input. That is enough
    to set the steps and to see chaos.
    """

    base: AugmentedSystem
    active: Active
    mixed: bool = False

    @property
    def orbit(self) -> StateSystem:
        return self.base.orbit

    @property
    def rows(self) -> int:
        return self.base.rows * (1 + (1 if self.mixed else len(self.active)))

    @property
    def levels(self) -> Levels:
        """Each derivative drives itself as the base does."""
        starts = range(self.base.rows, self.rows, self.base.rows)

        def derived(block: Block) -> Block:
            return block._replace(rows=tuple(start + row for start in starts for row in block.rows))

        return *self.base.levels, *(tuple(map(derived, level)) for level in self.base.levels)

    def start(self, x: Inputs) -> jax.Array:
        value, linear = jax.linearize(
            lambda own: self.base.start(x.replaced(self.active, own)), x.at(self.active)
        )
        changes = jax.vmap(linear)(self.directions(x))
        return jnp.concatenate([value, changes.reshape(-1, value.shape[1])])

    def rhs(self, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        def rhs(rows: jax.Array, own: jax.Array) -> jax.Array:
            return self.base.rhs(t, rows, x.replaced(self.active, own))

        value, tangents = self.split(augmented)
        with derivative_needed("Gradients"):
            rate, linear = jax.linearize(rhs, value, x.at(self.active))
            rates = jax.vmap(linear)(tangents, self.directions(x))
        return jnp.concatenate([rate[None], rates]).reshape(augmented.shape)

    def atol(self, step: TrialStep, x: Inputs) -> jax.Array:
        own, size = self.base.atol(step, x), abs(step.state)
        if self.mixed:
            return jnp.concatenate([own, own])
        # A component that stays at zero but for rounding still has derivatives of its usual size.
        least = RANGE_FRACTION * x.sizes[: len(size)]
        is_zero = (size < least) & ~mask_of(self.orbit.relative, size)
        of_base = own.at[0].max(jnp.where(is_zero, step.rtol * least, 0))
        # On an offset, a large change in a component is of the size of its range.
        shares = jnp.where(
            step.tolerance < step.rtol * size, step.tolerance / (step.rtol * size), 1
        )
        scales = x.scales(self.active)
        if count := sum(place < len(size) for place in self.active):  # The state comes first.
            of_state = shares[np.array(self.active[:count])] if count < len(size) else shares
            scales = jnp.concatenate([scales[:count] * of_state, scales[count:]])
        of_rows = of_base * (1 / scales)[:, None, None]
        return jnp.concatenate([own, of_rows.reshape(-1, len(size))])

    def reset(self, change: Transition, t: jax.Array, augmented: jax.Array, x: Inputs) -> jax.Array:
        value, tangents = self.split(augmented)
        with derivative_needed("Gradients"):
            new, linear = _across(self.base, change, t, value, x, self.active)
            changes = jax.vmap(linear)(tangents, self.directions(x))
        return jnp.concatenate([new[None], changes]).reshape(augmented.shape)

    def split(self, augmented_states: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The base (..., row, component), and its derivatives (..., direction, row, component)."""
        blocks = augmented_states.reshape(
            *augmented_states.shape[:-2], -1, self.base.rows, augmented_states.shape[-1]
        )
        return blocks[..., 0, :, :], blocks[..., 1:, :, :]

    def directions(self, x: Inputs) -> jax.Array:
        """The changes (direction, active input) of which the rows are derivatives."""
        if self.mixed:
            return (generic_numbers(len(self.active)) * self.changes(x))[None]
        return checkpoint_name(jnp.eye(len(self.active)), SPARSE)

    def changes(self, x: Inputs) -> jax.Array:
        """A change in each active input by its own size. A rare species' is as small as it is."""
        own, scales = x.at(self.active), x.scales(self.active)
        is_rare = np.isin(self.active, self.orbit.relative)
        return jax.lax.stop_gradient(jnp.where(is_rare & (own > 0), own, scales))
