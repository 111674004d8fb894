"""What a noisy path does between the ends of a step, where it is nearly a Brownian bridge.

From a to b with the variance s, its greatest value is (a + b + sqrt((b - a)^2 + 2 s E)) / 2, where
E is an exponential random number. So it crosses a level with the right probability.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._numerics.random import exponentials

from .steppers.linear_systems import sparse

OfState = Callable[[jax.Array], jax.Array]
"""Some quantities, as a function of the state."""


class Stream(enum.IntEnum):
    """The uses of random numbers, which are independent of each other."""

    GRID = 0
    BETWEEN = 1
    STOP = 2
    EXTINCTION = 3
    GREATEST = 4
    LEAST = 5


class Bridge(NamedTuple):
    """A step of length `h`, with the state and the noise's amplitudes at its two ends."""

    states: tuple[jax.Array, jax.Array]
    amplitudes: tuple[jax.Array, jax.Array]
    h: jax.Array
    key: jax.Array
    counter: jax.Array
    least: jax.Array  # (component,): as in `NoiseInputs`.

    def greatest(
        self, quantities: OfState, first: jax.Array, last: jax.Array, stream: Stream
    ) -> jax.Array:
        """A draw of each quantity's greatest value, given those at the ends."""
        early, late = (self._responses(quantities, end) for end in (0, 1))
        variance = abs(jnp.sum(early * late, axis=0)) * self.h
        variance = jnp.where(variance < jnp.inf, variance, 0)
        draws = exponentials(self.key, self.counter, int(stream), len(first), first.dtype)
        beyond = jnp.sqrt((last - first) ** 2 + 2 * variance * draws) - abs(last - first)
        return jnp.maximum(first, last) + jnp.where(beyond > 0, 0.5 * beyond, 0)

    def state_at_zero(
        self, quantities: OfState, which: jax.Array, fraction: jax.Array
    ) -> jax.Array:
        """The likeliest state at this fraction of the step, given that the quantity in the mask
        `which` is zero there."""
        state = self.states[0] + fraction * (self.states[1] - self.states[0])
        responses = jnp.sum(jnp.where(which, self._responses(quantities, 0), 0), axis=1)
        direction = responses @ self._directions(0)
        value, slope = (
            jnp.sum(jnp.where(which, each, 0))
            for each in jax.jvp(quantities, (state,), (direction,))
        )
        return jnp.where(slope > 0, state - value / slope * direction, state)

    def _directions(self, end: int) -> jax.Array:
        """(noise, component)"""
        own = self.amplitudes[end]
        return own.T if own.ndim == 2 else sparse(np.eye(len(own), dtype=own.dtype)) * own

    def _responses(self, quantities: OfState, end: int) -> jax.Array:
        """(noise, quantity): the amplitudes of the quantities."""
        return jax.vmap(jax.linearize(quantities, self.states[end])[1])(self._directions(end))


def fraction_at_zero(first: jax.Array, last: jax.Array) -> jax.Array:
    """The likeliest place in a step at which a bridge that has touched zero did so."""
    return abs(first) / (abs(first) + abs(last) + float(np.finfo(first.dtype).tiny))
