"""Rates whose rounding errors leave the conserved totals alone.

A fast reaction's rates are small differences of large terms. Their rounding is harmless along the
fast directions, which forget it. But what it adds to a total stays, and a step of 1e10 makes that
larger than the tolerance of a small component. So the rates' weighted sum, which should be zero,
is taken back out of them, each in proportion to its own rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._model.field import Field
from jaxchain._model.structure.rounding import with_magnitudes
from jaxchain._model.structure.totals import totals_by_member
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import cached

from .steppers.base import RightHandSide, weighted_sum

_MOST_ULPS = 4  # A larger sum is no rounding: the member's parameters break that total.


@cached
def generic_totals(field: Field) -> np.ndarray:
    """The weights (total, component) of those that hold at arbitrary parameters."""
    totals = totals_by_member(field, generic_numbers(1, field.layout.parameter_count))[0]
    return totals[totals.any(axis=1)]


def conserving(field: Field, rhs: RightHandSide, t: jax.Array, y: jax.Array) -> RightHandSide:
    """`rhs`, for a step from the state `y`."""
    # The sum of two rates has no large terms to lose digits to, if they are equal and opposite.
    totals = [weights for weights in generic_totals(field) if np.count_nonzero(weights) > 2]
    if not totals:
        return rhs
    terms = with_magnitudes(lambda y: rhs(t, y[None])[0], y)[1]
    info = np.finfo(y.dtype)
    sizes = [weighted_sum(1.0, abs(weights), jnp.unstack(terms)) for weights in totals]
    shares = [terms * (1 / (size + float(info.tiny))) for size in sizes]

    def corrected(t: jax.Array, augmented: jax.Array) -> jax.Array:
        rates = rhs(t, augmented)
        own = lax.optimization_barrier(rates[0])  # Or XLA rounds them anew for the sum.
        for weights, size, share in zip(totals, sizes, shares, strict=True):
            gain = weighted_sum(1.0, weights, jnp.unstack(own))
            gain = jnp.where(abs(gain) < _MOST_ULPS * float(info.eps) * size, gain, 0)
            part = lax.stop_gradient(gain * (np.sign(weights).astype(y.dtype) * share))
            own = jnp.where(weights != 0, own - part, own)
        return jnp.concatenate([own[None], rates[1:]])

    return corrected
