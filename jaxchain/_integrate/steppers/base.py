"""The interface of a one-step method with an embedded error estimate."""

from collections.abc import Callable
from typing import Any, Protocol

import jax

RightHandSide = Callable[[Any, jax.Array], jax.Array]
"""f(t, y) in y' = f(t, y)."""

_CLASSES = (
    "Dopri8 Tsit5 Dopri5 Bosh3 Heun Midpoint Ralston Euler "
    "Kvaerno5 Kvaerno4 Kvaerno3 KenCarp5 KenCarp4 KenCarp3 Sil3 ImplicitEuler"
)
DIFFRAX_SOLVERS = {name.lower(): name for name in _CLASSES.split()}
"""diffrax's class for each name that `solver=` takes."""


class Stepper(Protocol):
    """A one-step method that also estimates its local error.

    It keeps nothing between steps, not even the last stage, so the loop may change `y` between
    them, as it does when it makes tangent vectors orthonormal.
    """

    @property
    def error_order(self) -> float:
        """The error estimate falls as this power of the step size."""

    @property
    def implicit(self) -> bool:
        """Whether it is a method for stiff problems."""

    def attempt(
        self, rhs: RightHandSide, t: jax.Array, h: jax.Array, y: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The solution at `t + h` and its error estimate, both with the shape of `y`.

        `tolerance` is the error allowed in each entry, to which an implicit method scales its
        Newton iteration.
        """
