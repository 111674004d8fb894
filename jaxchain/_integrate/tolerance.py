"""The error that a step may make in each component of the state.

With the user's `atol` it is atol + rtol |y|. By default it has no unit and no origin of its own,
since it follows the range of each component's motion so far:

    rtol * min(|y|, 10 range) + rtol * range / 1000 + rounding

The first term keeps the digits of a small motion on a large offset. The second lets a component
pass through zero, and is left out for one that cannot. Once an angle has gone round, a full turn
stands for both its size and its range.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

RANGES, RANGE_FRACTION, ROUNDING_ULPS = 10, 1e-3, 4
"""The three numbers of the default tolerance."""


class Tolerance(NamedTuple):
    """The error allowed in one step. The default one has more than `atol` and `rtol`."""

    atol: jax.Array
    rtol: jax.Array
    extent: jax.Array | None = None  # The range of each component so far.
    cap: jax.Array | None = None  # On the size that `rtol` is a fraction of.
    of_change: jax.Array | None = None  # A further fraction, of the change that the step makes.

    def after(self, change: jax.Array) -> "Tolerance":
        """For a step that has made this change."""
        if self.of_change is None:
            return self
        return self._replace(atol=self.atol + self.of_change * abs(change))

    def at(self, size: jax.Array) -> jax.Array:
        """For components of these magnitudes."""
        if self.cap is None:
            return self.atol + self.rtol * size
        return self.atol + self.rtol * jnp.where(size < self.cap, size, self.cap)
