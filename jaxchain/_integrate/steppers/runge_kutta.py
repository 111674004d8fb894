"""Explicit Runge-Kutta steps for the compiled back ends."""

from dataclasses import dataclass
from typing import Any

import jax

from jaxchain._backends.disk import disk_cached
from jaxchain._backends.program import repeated

from .base import Levels, RightHandSide, Solution, Tableau, weighted_sum
from .verner import VERNER, VERNER_9


@dataclass(frozen=True)
class TableauStepper:
    """An embedded explicit Runge-Kutta pair, from its Butcher tableau.

    "dopri5" is Dormand and Prince's 5(4) pair, "tsit5" Tsitouras's 5(4), and "dopri8" Prince and
    Dormand's 8(7). Their tableaux are diffrax's, which loops over the stages. Here they are
    unrolled, so that a step is straight-line code. The translator needs that, and on a GPU each
    turn of a loop waits for the host.
    """

    solver: Any  # "vern9", or a name or an instance for which `has_plain_tableau` holds.
    implicit = False

    @property
    def _pair(self) -> tuple[Tableau, float]:
        """Its tableau, and the order of its error estimate."""
        if isinstance(self.solver, str) and self.solver == VERNER:
            return VERNER_9, 9.0
        return disk_cached(self, self._pair_from_diffrax)  # That is slow to import.

    def _pair_from_diffrax(self) -> tuple[Tableau, float]:
        from .with_diffrax import DiffraxStepper

        stepper = DiffraxStepper.of(self.solver)
        parts = (getattr(stepper.solver.tableau, name) for name in Tableau._fields)
        return Tableau(*parts), stepper.error_order

    @property
    def error_order(self) -> float:
        return self._pair[1]

    def attempt(
        self,
        rhs: RightHandSide,
        t: jax.Array,
        h: jax.Array,
        y: jax.Array,
        tolerance: jax.Array,
        levels: Levels,
    ) -> Solution:
        tableau, step = self._pair[0], h.astype(y.dtype)
        rhs = repeated(rhs)
        rates = [rhs(t, y)]
        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            rates.append(rhs(t + float(c) * h, y + weighted_sum(step, weights, rates)))
        change, error = (weighted_sum(step, b, rates) for b in (tableau.b_sol, tableau.b_error))
        first = step * rates[0]
        return Solution(y + change, error, (first, change - first))
