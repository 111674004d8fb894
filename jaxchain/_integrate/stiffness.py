"""Whether a step would have been better taken by the other kind of method, explicit or implicit.

`handover.py` counts these verdicts. An explicit step pays for its own, so that is a few operations
for each component, on what the step has computed anyway.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .member import Member
from .narrowing import narrowed, rounded_up
from .size import FEW_COMPONENTS
from .steppers.base import Levels

FASTER = 30
"""How many times faster than those before it a tangent vector decays, if it counts as fast."""

# Tolerances. A fast mode that only the steps' instability keeps alive bends them by less.
_WOBBLE = 30
_LEAST_ERROR = 3e-3  # Of the tolerance. A step with less is held back by something else.
_WITH_TANGENTS = 3  # Their kernels are slow to compile, so the gain must be this much larger.
_FEWEST_STEPS = 500  # Left to take. Fewer are not worth another solver, which must be compiled.
_MILD = 1.5  # Up to this step times the fastest rate, any explicit method is stable.


def is_stiff(
    terms: tuple[jax.Array, jax.Array],
    error: jax.Array,
    weights: jax.Array,
    levels: Levels,
    rtol: jax.Array,
) -> jax.Array:
    """Whether an explicit step's `error` holds it back, though the solution is nearly straight.

    That is stiffness as Lambert defines it (Numerical Methods for Ordinary Differential Systems,
    1991, section 6.2), and takes no eigenvalue. `weights` are the reciprocals of the augmented
    state's tolerances. Integrals are left out, since they may grow at any rate.
    """
    blocks = (block for level in levels for block in level if block.jacobian != "zero")
    rows = np.array([row for block in blocks for row in block.rows])
    linear, bent = (
        (term * weights)[rows] if len(rows) < len(term) else term * weights for term in terms
    )
    first, second = jnp.sum(linear**2, axis=1), jnp.sum(bent**2, axis=1)
    if len(rows) > 2:
        # An implicit step need not follow a fast tangent vector, unless it is one of a complex
        # pair. If not, both its terms lie along one eigenvector.
        overlap, parallel = jnp.sum(linear * bent, axis=1), (1 - jnp.sqrt(rtol)).astype(error.dtype)
        is_left_out = _fast_and_real(first, overlap * overlap > parallel * first * second)
        first, second = jnp.where(is_left_out, 0, first), jnp.where(is_left_out, 0, second)
    # A step of order 5 covers a few times rtol**(1/5) of the solution's time scale. This is a
    # step that covers rtol**(1/4).
    bend = jnp.sqrt(rtol) / (2 * (_WITH_TANGENTS if len(rows) > 1 else 1)) ** 2
    is_straight = second.sum() < bend.astype(error.dtype) * first.sum() + _WOBBLE**2
    return is_straight & (error > _LEAST_ERROR) & (error <= 1)


def _fast_and_real(squares: jax.Array, is_parallel: jax.Array) -> jax.Array:
    """A mask of the rows that change far faster than the slow vectors above them.

    It starts at the first such row whose two terms are parallel.
    """

    def judged(carry: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]) -> Any:
        (slow, is_real), (square, parallel) = carry, row
        is_fast = (square > FASTER**2 * slow) & (slow > 0)
        is_real |= is_fast & parallel
        return (slow + jnp.where(is_fast & is_real, 0, square), is_real), is_fast & is_real

    start, later = (squares[1], jnp.zeros((), bool)), (squares[2:], is_parallel[2:])
    found = jax.lax.scan(judged, start, later, unroll=min(len(squares) - 2, 8))[1]
    return jnp.concatenate([jnp.zeros(2, bool), found])


def weight_of(suits_other: jax.Array, dtype: np.dtype, is_implicit: bool) -> jax.Array:
    """A verdict as evidence. At the limit of stability an explicit step's error swings widely, so
    a verdict against stiffness counts for less there."""
    return jnp.where(suits_other, 1, jnp.full((), -1 if is_implicit else -0.5, dtype))


def is_held_by(chosen: jax.Array, ratios: jax.Array, norm: jax.Array) -> jax.Array:
    """Whether the `chosen` components, by their scaled errors, set the step's error `norm`."""
    return jnp.sum(jnp.where(chosen, ratios, 0)) > 0.5 * norm


def has_far_to_go(member: Member, t: jax.Array, size: jax.Array) -> jax.Array:
    """Whether many more steps of this size are needed, and allowed."""
    components = member.augmented.shape[1]
    # An implicit step of a large model costs about as much as this many explicit ones.
    fewest = _FEWEST_STEPS * (components // 6 if components > FEW_COMPONENTS else 1)
    end = jnp.where(member.max_steps > fewest, member.t + member.duration, 0)
    return narrowed(t, size.dtype) + fewest * size < rounded_up(end, size.dtype)


def is_mild(stiffness: jax.Array) -> jax.Array:
    """Whether an explicit method could have taken a Rosenbrock step."""
    return stiffness < _MILD


def very_rare(member: Member, dtype: np.dtype) -> jax.Array:
    """The size (component,) below which a population that sets the steps is better followed in
    logarithms. Ordinary cycles stay above it, and so need no second solver."""
    return (float(np.finfo(dtype).eps) ** 2 * member.initial_size).astype(dtype)
