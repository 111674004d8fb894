"""Traced vectors, cut into the numbers and arrays that a model names, and joined again."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .values import Shape


def joined(parts: Sequence[Any]) -> jax.Array:
    """The entries of numbers and arrays, as one vector."""
    if not any(map(jnp.ndim, parts)):
        return jnp.stack(parts) if len(parts) else jnp.zeros(0)
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def as_vector(params: Any) -> jax.Array:
    """The parameters, which gradients give in parts and all else as one vector."""
    return joined(params) if isinstance(params, tuple | list) else params


def regrouped(parts: Sequence[Any], shapes: Sequence[Shape]) -> list[Any]:
    """The entries of `parts`, in order, as values of these shapes.

    Each is made only of the parts that it overlaps, so JAX can tell which have no derivative.
    """
    if len(parts) == 1 and jnp.ndim(parts[0]) == 1 and not any(shapes):
        return list(jnp.unstack(parts[0])) if shapes else []
    starts = [*itertools.accumulate(map(np.size, parts), initial=0)]
    found, first = [], 0
    for shape in shapes:
        found.append(span_of(parts, starts, first, shape))
        first += math.prod(shape)
    return found


def span_of(parts: Sequence[Any], starts: Sequence[int], first: int, shape: Shape) -> Any:
    """The value of this shape that begins at `first`, among parts that begin at `starts`."""
    end, pieces = first + math.prod(shape), []
    for number in range(bisect.bisect(starts, first) - 1, bisect.bisect_left(starts, end)):
        part, low, high = parts[number], first - starts[number], end - starts[number]
        is_whole = low <= 0 and high >= jnp.size(part)
        pieces.append(part if is_whole else part.ravel()[max(low, 0) : high])
    value = pieces[0] if len(pieces) == 1 else joined(pieces)
    return value if jnp.shape(value) == shape else jnp.reshape(value, shape)
