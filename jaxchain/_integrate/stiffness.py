"""Whether a step would have been better taken by the other kind of method, explicit or implicit.

`handover.py` counts these verdicts. An explicit step pays for its own, so that is a few operations
for each component, on what the step has computed anyway.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .member import Member
from .narrowing import narrowed, rounded_up
from .steppers.base import Levels, Secant

# Of the limit of stability. Steps that it holds back vary by a third, and accurate ones stay below.
_NEARLY_UNSTABLE = 0.6
_DAMPING = 0.8  # E-foldings in a step. At tight tolerances, stiff Runge-Kutta steps cover about 1.
_UNSEEN = 3e-3  # Tolerances. A mode that is smaller holds no step back.
_WITH_TANGENTS = 10  # Their kernels are slow to compile, so the gain must be 3 times as large.
_FEWEST_STEPS = 500  # Left to take. Fewer are not worth another solver, which must be compiled.
_MILD = 1.5  # Up to this step times the fastest rate, any explicit method is stable.


def is_stiff(
    secant: Secant, change: jax.Array, weights: jax.Array, levels: Levels, rtol: jax.Array
) -> jax.Array:
    """Whether a fast mode holds an explicit step to a small part of what the motion allows.

    `change` is that of the augmented state in the step, and `weights` are the reciprocals of its
    tolerances. Integrals are left out: they have no modes, and may grow at any rate.
    """
    blocks = (block for level in levels for block in level if block.jacobian != "zero")
    rows = [row for block in blocks for row in block.rows]
    states, rates, change = (
        jnp.stack([each[row] * weights[row] for row in rows])
        for each in (secant.of_states, secant.of_rates, change)
    )
    square = jnp.sum(states * states)
    is_fast = jnp.sum(rates * rates) > (_NEARLY_UNSTABLE * secant.limit) ** 2 * square + _UNSEEN**2
    if secant.loses_order:
        is_fast |= jnp.sum(states * rates) < -_DAMPING * square
    # A step of order 5 changes the state by a few times rtol**(1/5), and this is a fifth of that.
    most = change.shape[1] / (rtol * jnp.sqrt(rtol)) / (_WITH_TANGENTS if len(change) > 1 else 1)
    return is_fast & (jnp.sum(change * change) < most.astype(change.dtype))


def is_held_by(chosen: jax.Array, ratios: jax.Array, norm: jax.Array) -> jax.Array:
    """Whether the `chosen` components, by their scaled errors, set the step's error `norm`."""
    return jnp.sum(jnp.where(chosen, ratios, 0)) > 0.5 * norm


def has_far_to_go(member: Member, t: jax.Array, size: jax.Array) -> jax.Array:
    """Whether many more steps of this size are needed, and allowed."""
    end = jnp.where(member.max_steps > _FEWEST_STEPS, member.t + member.duration, 0)
    return narrowed(t, size.dtype) + _FEWEST_STEPS * size < rounded_up(end, size.dtype)


def is_mild(stiffness: jax.Array) -> jax.Array:
    """Whether an explicit method could have taken a Rosenbrock step."""
    return stiffness < _MILD


def very_rare(member: Member, dtype: np.dtype) -> jax.Array:
    """The size (component,) below which a population that sets the steps is better followed in
    logarithms. Ordinary cycles stay above it, and so need no second solver."""
    return (float(np.finfo(dtype).eps) ** 2 * member.initial_size).astype(dtype)
