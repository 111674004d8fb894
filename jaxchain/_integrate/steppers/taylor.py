"""The Taylor series method."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.ir.taylor import taylor_terms

from .base import Levels, RightHandSide, Solution

_LOWEST_ORDER, _HIGHEST_ORDER = 8, 16


@dataclass(frozen=True)
class TaylorStepper:
    """A Taylor series method of this `order`, whose terms come from recurrences on the field.

    The error is estimated from the defect: the series' derivative at the end of the step is
    compared with the field there. The difference gives the last term of the series. Unlike the
    usual estimate from the terms' decay, it also shows a switch that the series cannot foresee.
    """

    order: int
    implicit = False

    @staticmethod
    def for_tolerance(rtol: float) -> "TaylorStepper":
        """The even order that is quickest at this tolerance: about one for each digit, plus 3."""
        order = 2 * math.floor(1.85 - math.log10(rtol) / 2)
        return TaylorStepper(min(max(order, _LOWEST_ORDER), _HIGHEST_ORDER))

    @property
    def error_order(self) -> float:
        return float(self.order)

    def attempt(
        self,
        rhs: RightHandSide,
        t: jax.Array,
        h: jax.Array,
        y: jax.Array,
        tolerance: jax.Array,
        levels: Levels,
    ) -> Solution:
        rhs, step = jax.jit(rhs), h.astype(y.dtype)
        terms = taylor_terms(t, h, y, rhs(t, y), self.order - 1)
        increment = terms.sum(axis=0)
        derivative = jnp.tensordot(np.arange(1, self.order, dtype=y.dtype), terms, 1)  # Times h.
        error = (step * rhs(t + h, y + increment) - derivative) * (1 / self.order)
        return Solution(y + (increment + error), error, (terms[0], terms[1]), y + increment)
