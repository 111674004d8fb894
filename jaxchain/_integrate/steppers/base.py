"""The interface of a one-step method with an embedded error estimate."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import jax
import numpy as np

RightHandSide = Callable[[Any, jax.Array], jax.Array]
"""f(t, y) in y' = f(t, y)."""

_CLASSES = (
    "Dopri8 Tsit5 Dopri5 Bosh3 Heun Midpoint Ralston Euler "
    "Kvaerno5 Kvaerno4 Kvaerno3 KenCarp5 KenCarp4 KenCarp3 Sil3 ImplicitEuler"
)
DIFFRAX_SOLVERS = {name.lower(): name for name in _CLASSES.split()}
"""diffrax's class for each name that `solver=` takes."""


class Block(NamedTuple):
    """Rows of an augmented state, each of which drives itself by the same matrix.

    That is the `jacobian` of the state, or zero as for integrals, or one of the block's own.
    """

    rows: tuple[int, ...]
    jacobian: Literal["state", "zero", "own"]
    is_tangent: bool = False  # Whether each entry is a change in the component above it.

    @staticmethod
    def of_rows(
        rows: Sequence[int], jacobian: Literal["state", "zero", "own"], is_tangent: bool = False
    ) -> tuple["Block", ...]:
        """The level with the one block of these rows, if there are any."""
        return (Block(tuple(rows), jacobian, is_tangent),) * bool(rows)


Levels = tuple[tuple[Block, ...], ...]
"""All the rows, in levels. A row is driven only by itself and by earlier levels."""

STATE: Levels = (Block.of_rows([0], "state", is_tangent=True),)
"""Those of the state alone."""


class Tableau(NamedTuple):
    """An explicit pair's Butcher tableau, with diffrax's names. It leaves out the first stage's
    row and node."""

    a_lower: tuple[np.ndarray, ...]
    b_sol: np.ndarray
    b_error: np.ndarray
    c: np.ndarray


class Solution(NamedTuple):
    """The outcome of a step. The optional fields cost nothing unless they are used."""

    value: jax.Array
    error: jax.Array
    # From an explicit method: the terms of the step's change that go as h, and as h squared.
    terms: tuple[jax.Array, jax.Array] | None = None
    # The value to within its error, if that is ready sooner. The next step waits for the tolerance.
    predicted: jax.Array | None = None
    stiffness: jax.Array | None = None  # From a Rosenbrock method: h times the fastest rate.
    jacobian: jax.Array | None = None  # From the same: the state's.
    # From the same: that of a cubic through the state's ends. A fast component that follows its
    # forcing is right at the end of any step, however much it does within.
    error_within: jax.Array | None = None


def weighted_sum(factor: Any, weights: Iterable[float], terms: Sequence[jax.Array]) -> jax.Array:
    """`factor` times the sum. With the first weight taken out, each term is one multiply-add."""
    (first, total), *rest = [(float(w), k) for w, k in zip(weights, terms, strict=True) if w]
    return (factor * first) * sum((w / first * k for w, k in rest), total)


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
        self,
        rhs: RightHandSide,
        t: jax.Array,
        h: jax.Array,
        y: jax.Array,
        tolerance: jax.Array,
        levels: Levels,
    ) -> Solution:
        """The solution at `t + h` and its error estimate, both with the shape of `y`.

        `tolerance` is the error allowed in each entry, to which an implicit method scales its
        Newton iteration. `levels` is the structure of the Jacobian.
        """
