"""Tangent vectors that decay too fast for a stiff step to follow.

Liouville's formula gives the growth of the last vector. If the one before it decays fast too, its
accuracy would hold the steps to those of an explicit solver. But such a vector lies along a Schur
vector of the Jacobian, which one step of inverse iteration finds, and it decays at the rate of its
Rayleigh quotient. That is right to first order in the ratio of the time scales, so each step also
gives a bound on the growth's error, which goes into the exponent's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .stiffness import FASTER

_E_FOLDINGS = 5  # In a step. One that follows a vector covers about a tenth.
_ULPS = 10  # The rounding in the error of a vector, which is all that a very short step shows.

Map = Callable[[jax.Array], jax.Array]
"""A linear map of tangent vectors (vector, component), in the units that make them orthonormal."""


class Frame(NamedTuple):
    """Tangent vectors after a step. All but the first field have one entry for each."""

    vectors: jax.Array
    growth: list[jax.Array]
    errors: list[jax.Array]  # Scaled, so that 1 is allowed.
    doubts: list[jax.Array] | None = None  # The error of a growth that was estimated, or else 0.


class Jacobians(NamedTuple):
    """A step's Jacobian J at its start and its end, and the inverse of I / h - J at its start."""

    first: Map
    last: Map
    inverse: Map


def gram_schmidt(vectors: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """Orthonormal vectors by the modified process, and the length that was left of each."""
    units, lengths = [], []
    while len(vectors):
        lengths.append(jnp.sqrt(jnp.sum(vectors[0] * vectors[0])))
        units.append(vectors[0] * (1 / lengths[-1]))
        vectors = vectors[1:] - jnp.sum(vectors[1:] * units[-1], axis=1, keepdims=True) * units[-1]
    return jnp.stack(units), lengths


def with_fast_vectors(
    followed: Frame, before: jax.Array, jacobians: Jacobians, h: jax.Array, rtol: jax.Array
) -> Frame:
    """The frame that a step has `followed` from the vectors `before`, with estimates in place of
    the fast vectors that it could not follow."""
    schur = gram_schmidt(jacobians.inverse(before))[0]
    images = jacobians.first(schur)
    rates, residuals = jnp.sum(images * schur, axis=1), _residuals(images, schur)
    # First order, so its steps are about as long as those that the state needs at order 5.
    allowed = jnp.sqrt(jnp.sqrt(rtol)).astype(h.dtype) * -rates
    rounding = (_ULPS * float(jnp.finfo(h.dtype).eps) / rtol).astype(h.dtype)
    # It is not worth giving up digits unless the slowest vector's accuracy allows far longer steps.
    is_worth_it = (h * rates * (-1 / _E_FOLDINGS)) ** 5 > followed.errors[0] - rounding
    is_fast = _fast(rates, images, jnp.unstack((jnp.stack(residuals) < allowed) & is_worth_it))

    # The step's own result is kept wherever it is accurate, being far more so.
    is_estimated = [jnp.zeros((), bool)]
    for fast, error in zip(is_fast[1:], followed.errors[1:], strict=True):
        is_estimated.append(is_estimated[-1] | (fast & ~(error <= 1)))
    vectors = gram_schmidt(jnp.where(jnp.stack(is_estimated)[:, None], schur, followed.vectors))[0]
    changes = jnp.sum(jacobians.last(vectors) * vectors, axis=1) - rates

    frame = Frame(vectors, followed.growth[:1], followed.errors[:1], doubts := [0 * h])
    for k in range(1, len(vectors)):
        doubt = residuals[k] + 0.5 * abs(changes[k])
        frame.growth.append(
            jnp.where(is_estimated[k], h * (rates[k] + 0.5 * changes[k]), followed.growth[k])
        )
        doubts.append(jnp.where(is_estimated[k], h * doubt, 0))
        # The power is for the controller, which expects an error of order 5.
        error, own = (doubt / (2 * allowed[k])) ** 5, followed.errors[k]
        frame.errors.append(jnp.where(is_estimated[k] | (is_fast[k] & (error < own)), error, own))
    return frame


def _residuals(images: jax.Array, vectors: jax.Array) -> list[jax.Array]:
    """How far each vector's image is from the span of the vectors up to it."""
    found = []
    for vector in jnp.unstack(vectors):
        images = images - jnp.sum(images * vector, axis=1, keepdims=True) * vector
        found.append(jnp.sqrt(jnp.sum(images[0] * images[0])))
        images = images[1:]
    return found


def _fast(rates: jax.Array, images: jax.Array, has_settled: Sequence[jax.Array]) -> list[jax.Array]:
    """Whether each vector comes after a gap in the rates, beyond which all have settled."""
    all_settled = list(has_settled)
    for k in reversed(range(len(rates) - 1)):
        all_settled[k] &= all_settled[k + 1]
    is_fast, slow = [jnp.zeros((), bool)], jnp.sum(images[0] * images[0])
    for k in range(1, len(rates)):
        is_after_gap = (rates[k] * rates[k] > FASTER**2 * slow) & (slow > 0)
        is_fast.append(is_fast[-1] | (is_after_gap & all_settled[k]))
        slow += jnp.sum(images[k] * images[k])
    return is_fast
