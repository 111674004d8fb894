"""Random numbers that are a function of a key and a counter, and so need no state.

The generator is Threefry-2x64 with 20 rounds (Salmon, Moraes, Dror and Shaw, Parallel random
numbers: as easy as 1, 2, 3, SC11, 2011). It takes only sums, shifts and exclusive ors, so every
engine draws the same bits.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROUNDS, _ROTATIONS = 20, (16, 42, 12, 31, 16, 32, 24, 21)
_PARITY = np.uint64(0x1BD11BDAA9FC1A22)
_ONE = np.float64(1).view(np.uint64)
_SPARE_BITS = np.uint64(12)  # Those of a word that a float's fraction has no room for.
_STREAM_BITS = 32  # Of the counter's second word: they number the blocks of one stream.
_SINE_TERMS = {8: 9, 4: 5}  # By the bytes of a float: enough within an eighth of a turn.


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple[Any, Any]:
    """Two random words for each counter. All are arrays of uint64, in NumPy or in JAX."""
    keys = *key, key[0] ^ key[1] ^ _PARITY
    first, second = counter[0] + keys[0], counter[1] + keys[1]
    for number in range(1, _ROUNDS + 1):
        shift, first = _ROTATIONS[(number - 1) % 8], first + second
        second = (second << np.uint64(shift) | second >> np.uint64(64 - shift)) ^ first
        if number % 4 == 0:
            first = first + keys[number // 4 % 3]
            second = second + (keys[(number // 4 + 1) % 3] + np.uint64(number // 4))
    return first, second


def keys_of(seed: int, members: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """A key (member, 2) for each, as whole numbers that floats hold exactly."""
    key = np.array([seed], np.uint64), np.zeros(1, np.uint64)
    words = threefry(key, (members.astype(np.uint64), replicates.astype(np.uint64)))
    return (np.column_stack(words) >> _SPARE_BITS).astype(np.float64)


def gaussians(
    key: jax.Array, counter: jax.Array, stream: Any, count: int, dtype: np.dtype
) -> jax.Array:
    """Standard normal numbers (2, count), by Box and Muller's method.

    They are independent for each `key`, each float64 `counter` and each whole `stream`.
    """
    first, second = _blocks(key, counter, stream, count)
    radius = jnp.sqrt(-jnp.log(_uniform(first).astype(dtype)))
    angle = ((_uniform(second) - 0.5) * (math.pi / 2)).astype(dtype)
    terms = range(_SINE_TERMS[np.dtype(dtype).itemsize])
    cosine, sine = (
        _polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k + odd) for k in terms])
        for odd in (0, 1)
    )
    # An eighth of a turn more puts the angle in the first quadrant. Spare bits choose another.
    signs = (_as_float(word << np.uint64(63) | _ONE).astype(dtype) for word in (first, second))
    parts = cosine - angle * sine, cosine + angle * sine
    return jnp.stack([sign * radius * part for sign, part in zip(signs, parts, strict=True)])


def exponentials(
    key: jax.Array, counter: jax.Array, stream: Any, count: int, dtype: np.dtype
) -> jax.Array:
    """So many exponential numbers of mean 1, likewise."""
    words = jnp.concatenate(_blocks(key, counter, stream, -(-count // 2)))[:count]
    return -jnp.log(_uniform(words).astype(dtype))


def _blocks(
    key: jax.Array, counter: jax.Array, stream: Any, count: int
) -> tuple[jax.Array, jax.Array]:
    own, first = (lax.bitcast_convert_type(each, jnp.uint64) for each in (key, counter))
    second = (jnp.asarray(stream, jnp.uint64) << np.uint64(_STREAM_BITS)) + np.arange(
        count, dtype="u8"
    )
    return threefry((own[0], own[1]), (first, second))


def _uniform(words: jax.Array) -> jax.Array:
    """Above 0, and at most 1."""
    return 2 - _as_float(words >> _SPARE_BITS | _ONE)


def _as_float(words: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(words, jnp.float64)


def _polynomial(x: jax.Array, coefficients: list[float]) -> jax.Array:
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]
