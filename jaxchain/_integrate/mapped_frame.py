"""Orthonormal vectors after a linear map that may be singular, as a reset's or an iterate's may.

A direction of which nothing but rounding is left has a growth of minus infinity.
"""

import jax
import jax.numpy as jnp
import numpy as np

_ULPS = 32


def completed(vectors: jax.Array) -> jax.Array:
    """The unit vector that is normal to n - 1 orthonormal ones of length n."""
    count, dimension = vectors.shape
    if count < 2:
        return jnp.stack([-vectors[0, 1], vectors[0, 0]]) if count else jnp.ones(1, vectors.dtype)
    if count == 2:
        return jnp.cross(*vectors)
    axis = jnp.arange(dimension) == jnp.argmin(jnp.sum(vectors * vectors, axis=0))
    normal = axis - jnp.sum(jnp.where(axis, vectors, 0), axis=1) @ vectors
    return normal * jax.lax.rsqrt(jnp.sum(normal * normal))


def orthonormalised(images: jax.Array, spares: np.ndarray) -> tuple[jax.Array, list[jax.Array]]:
    """Orthonormal vectors from the images of others, and the logarithm of each one's growth.

    One that is lost starts again from its row of `spares`.
    """
    info, units, growth = np.finfo(images.dtype), images[:0], []
    for image, spare in zip(jnp.unstack(images), spares.astype(images.dtype), strict=False):
        left, is_lost = image, jnp.zeros((), bool)
        if len(units):
            left = image - (weights := units @ image) @ units
            terms = abs(image) + abs(weights) @ abs(units)
            is_lost = (abs(left) <= _ULPS * float(info.eps) * terms).all()
        is_lost |= jnp.sum(left * left) < float(info.tiny)
        left = jnp.where(is_lost, spare, left)
        if len(units):  # A second pass keeps the digits of a direction that has shrunk far more.
            left = left - (units @ left) @ units
        length = jnp.sqrt(jnp.sum(left * left))
        units = jnp.concatenate([units, left[None] * (1 / length)])
        growth.append(jnp.where(is_lost, -jnp.inf, jnp.log(length)))
    return units, growth


def last_growth(units: jax.Array, image: jax.Array) -> jax.Array:
    """That of the last vector of a full set, from its image and the others' new directions."""
    terms = completed(units) * image
    length = abs(jnp.sum(terms))
    if len(terms) > 1:
        rounding = _ULPS * float(np.finfo(image.dtype).eps) * jnp.sum(abs(terms))
        length = jnp.where(length <= rounding, 0, length)
    return jnp.log(length)
