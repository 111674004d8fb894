"""Explicit Runge-Kutta steps for the compiled back ends."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxchain._backends.program import repeated

from .base import Levels, RightHandSide, Secant, Solution, Tableau, weighted_sum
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
        from .with_diffrax import DiffraxStepper  # Slow to import, and a cached kernel needs none.

        stepper = DiffraxStepper.of(self.solver)
        return stepper.solver.tableau, stepper.error_order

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
        states, rates = [y], [rhs(t, y)]
        for weights, c in zip(tableau.a_lower, tableau.c, strict=True):
            states.append(y + weighted_sum(step, weights, rates))
            rates.append(rhs(t + float(c) * h, states[-1]))
        value, error = (weighted_sum(step, b, rates) for b in (tableau.b_sol, tableau.b_error))
        if (pair := stages_at_the_end(tableau)) is None:
            return Solution(y + value, error)
        of_states, of_rates = (each[pair[0]] - each[pair[1]] for each in (states, rates))
        secant = Secant(of_states, step * of_rates, stability_limit(tableau))
        return Solution(y + value, error, secant)


def stages_at_the_end(tableau: Tableau) -> tuple[int, int] | None:
    """Two stages at t + h that the step needs anyway, if it has two."""
    needed = np.flatnonzero((tableau.b_sol != 0) | (tableau.b_error != 0))[-1]
    stages = (1 + np.flatnonzero(np.isclose(tableau.c[:needed], 1))).tolist()
    return (stages[-1], stages[-2]) if len(stages) > 1 else None


def stability_limit(tableau: Tableau) -> float:
    """The greatest h k, to two digits, at which the steps along y' = -k y do not grow."""
    z = -0.1 * np.arange(1, 200)
    rates = [z]
    for weights in tableau.a_lower:
        rates.append(z * (1 + np.dot(weights, rates)))
    return float(-z[np.argmax(abs(1 + np.dot(tableau.b_sol, rates)) > 1)])
