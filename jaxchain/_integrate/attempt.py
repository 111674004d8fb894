"""One attempted step of the augmented state: its tolerances, its solution and its error norm."""

import functools
from collections.abc import Hashable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxchain._model.field import Field
from jaxchain._model.structure.discontinuities import Discontinuities

from . import stiffness
from .conservation import conserving
from .control import error_norm, error_weights
from .growing_modes import has_growing_mode
from .logarithms import Logarithms
from .member import Member
from .saltation import Transition
from .size import has_looped_jacobian
from .steppers.base import Levels, RightHandSide, Stepper
from .steppers.linear_systems import LinearAlgebra, LoopedLU, SparseLU
from .steppers.rosenbrock import RosenbrockStepper
from .switches import Clocks, Span, one_sided
from .tolerance import Tolerance

_WITHIN = 30  # Tolerances. Events are located at the ends of steps, so this error does not last.


class StiffStep(NamedTuple):
    """What a Rosenbrock step began from, for rows that need its Jacobian."""

    algebra: LinearAlgebra
    rhs: RightHandSide
    times: tuple[jax.Array, jax.Array]  # Of its start and its end.
    h: jax.Array  # In the state's type.
    before: jax.Array


class AugmentedODE(Hashable, Protocol):
    """The equations of an augmented state (row, component).

    Row 0 is the model's state, which follows `field`. The rows below it are driven by that one:
    tangent vectors, sensitivities or integrals. Each kind has its own error control.
    """

    @property
    def field(self) -> Field: ...
    @property
    def positive(self) -> bool:
        """Whether the state is populations."""

    @property
    def discontinuities(self) -> Discontinuities | None:
        """The surfaces at which the rows below the state jump, if there are any."""

    def across(
        self, member: Member, transition: Transition, t: jax.Array, augmented: jax.Array
    ) -> "Attempt":
        """All the rows after a transition at the time `t`, with the growth that it brings."""

    def rhs(self, member: Member, t: jax.Array, augmented: jax.Array) -> jax.Array:
        """The time derivative of every row. It may also be given row 0 alone."""

    def levels(self, member: Member) -> Levels:
        """Which rows drive which."""

    def tolerance(
        self, member: Member, t: jax.Array, h: jax.Array, augmented: jax.Array, of_state: jax.Array
    ) -> jax.Array:
        """The error that a step may make in each entry, given that for row 0."""

    def finish_step(
        self,
        member: Member,
        new: jax.Array,
        error: jax.Array,
        tolerance: jax.Array,
        stiff: StiffStep | None,
    ) -> "Attempt":
        """The rows below the state as they are to be kept, with their growth and error norm."""


class Attempt(NamedTuple):
    """The outcome of a step, which is accurate enough if `error` is at most 1."""

    rows: jax.Array
    growth: jax.Array  # The logarithm of the factor by which each tangent vector grew.
    error: jax.Array  # The scaled error norm.
    doubt: jax.Array | None = None  # The error of each growth, if some are estimates.
    ratios: jax.Array | None = None  # The scaled error of each component of the state.
    powers: jax.Array | None = None  # Of the populations' `Depth`, if the step changed them.
    suits_other: jax.Array | None = None  # See `stiffness.py`. None if the stepper cannot tell.
    is_damping: jax.Array | None = None  # Whether it is refused for damping a growing mode.
    stiffness: jax.Array | None = None  # A Rosenbrock step over the fastest time scale.


def attempt_step(
    ode: AugmentedODE,
    stepper: Stepper,
    member: Member,
    t: jax.Array,
    h: jax.Array,
    augmented: jax.Array,
    of_state: Tolerance,
    between: tuple[Span, Clocks] | None = None,
    logarithms: Logarithms | None = None,
    *,
    is_observed: bool = False,
) -> Attempt:
    """One step from `t` to `t + h`, with all the rows of the augmented state. If the field has
    switches in time, it lies in a span `between` two. If nothing reads the stages' times, `h` may
    have the state's type. A step that `is_observed` must also show the motion within it."""
    before, levels, powers = augmented[0], ode.levels(member), None
    tolerance = ode.tolerance(member, t, h, augmented, of_state.at(abs(before)))
    rhs: RightHandSide = functools.partial(ode.rhs, member)
    rhs = one_sided(rhs, *between) if between else rhs
    stiff = doubt = None
    if isinstance(stepper, RosenbrockStepper):
        if isinstance(stepper.algebra, SparseLU) and has_looped_jacobian(augmented):
            stepper = RosenbrockStepper(LoopedLU(ode.field))
        stiff = StiffStep(stepper.algebra, rhs, (t, t + h), h.astype(before.dtype), augmented)
        rhs = conserving(ode.field, rhs, t, before)
    if logarithms:
        start = logarithms.start(augmented)
        solution = stepper.attempt(logarithms.rhs(rhs), t, h, start, tolerance, levels)
        solution, powers = logarithms.finish(solution)
    else:
        solution = stepper.attempt(rhs, t, h, augmented, tolerance, levels)
    new, error = solution.value, solution.error
    new = between[1].set(new, t + h) if between else new
    after = new[0]
    if ode.positive and stepper.implicit and not stiff:
        after = _kept_on_faces(rhs, t + 0.5 * h, before, after)
    judged = after if solution.predicted is None else solution.predicted[0]
    judged = jnp.where(logarithms.is_used, before, judged) if logarithms else judged
    weights = error_weights(before, judged, of_state.after(judged - before), positive=ode.positive)
    norm = error_norm(after, error[0], weights, positive=ode.positive)
    if is_observed and solution.error_within is not None:
        norm = jnp.maximum(norm, jnp.max(abs(solution.error_within * weights)) * (1 / _WITHIN))

    rows, growth = (jnp.where(after < 0, 0, after) if ode.positive else after)[None], after[:0]
    if len(augmented) > 1:
        below = ode.finish_step(member, new, error, tolerance, stiff)
        rows, growth, doubt = jnp.concatenate([rows, below.rows]), below.growth, below.doubt
        norm = jnp.maximum(norm, below.error)
    verdict = None if solution.stiffness is None else stiffness.is_mild(solution.stiffness)
    if solution.terms:
        of_rows = jnp.concatenate([weights[None], 1 / tolerance[1:]])
        verdict = stiffness.is_stiff(solution.terms, norm, of_rows, levels, member.rtol)
    is_damping = None
    if solution.jacobian is not None and stiff:
        is_damping = (norm <= 1) & has_growing_mode(ode.field, solution.jacobian, before, stiff.h)
        norm = jnp.where(is_damping, jnp.inf, norm)
    ratios = abs(error[0] * weights)
    return Attempt(
        rows, growth, norm, doubt, ratios, powers, verdict, is_damping, solution.stiffness
    )


def _kept_on_faces(
    rhs: RightHandSide, t: jax.Array, before: jax.Array, after: jax.Array
) -> jax.Array:
    """`after`, with exact zeros for the species that were absent and cannot arise. The rounding
    of a linear solve that swaps rows would otherwise seed them."""
    absent = before == 0
    rate = rhs(t, jnp.where(absent, 0, after)[None])[0]
    return jnp.where(absent & (rate == 0), 0, after)
