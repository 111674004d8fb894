"""One attempt at a step: the new value and an estimate of its error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax

from jaxchain._backends.program import repeated
from jaxchain._util.errors import InputError, unknown

Slope = Callable[[Any, jax.Array], jax.Array]

_NAMED = (
    "Dopri8 Tsit5 Dopri5 Bosh3 Heun Midpoint Ralston Euler "
    "Kvaerno5 Kvaerno4 Kvaerno3 KenCarp5 KenCarp4 KenCarp3 Sil3 ImplicitEuler"
)
SOLVERS = {name.lower(): name for name in _NAMED.split()}
FUSED_SOLVERS = ("tsit5", "dopri5", "dopri8")
TAYLOR = "taylor"


class Stepper(Protocol):
    """Steppers keep nothing between steps, so the loop may change the value as it likes."""

    @property
    def error_order(self) -> float:
        """The error estimate falls as this power of the step."""

    @property
    def implicit(self) -> bool: ...

    def attempt(
        self, slope: Slope, t: jax.Array, h: jax.Array, y: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, jax.Array]: ...


@dataclass(frozen=True)
class TableauStepper:
    """An explicit Runge-Kutta step with every stage written out, for the translator."""

    name: str
    implicit = False

    @property
    def _method(self) -> Any:
        from .with_diffrax import DiffraxStepper

        return DiffraxStepper.of(self.name)

    @property
    def error_order(self) -> float:
        return self._method.error_order

    def attempt(
        self, slope: Slope, t: jax.Array, h: jax.Array, y: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        tableau, step = self._method.solver.tableau, h.astype(y.dtype)
        slope = repeated(slope)
        stages = [slope(t, y)]

        def change(weights: Any) -> jax.Array:
            # With the first weight taken out of the sum, each term is one multiply-add.
            (first, total), *rest = [
                (float(w), k) for w, k in zip(weights, stages, strict=True) if w
            ]
            return (step * first) * sum((w / first * k for w, k in rest), total)

        for weights, fraction in zip(tableau.a_lower, tableau.c, strict=True):
            stages.append(slope(t + float(fraction) * h, y + change(weights)))
        return y + change(tableau.b_sol), change(tableau.b_error)


def name_of(solver: Any) -> str:
    """The name that `solver_of` takes, or a full description of a solver with settings."""
    return solver if isinstance(solver, str) else " ".join(repr(solver).split())


def solver_of(solver: Any) -> Any:
    """From a name, a class or a diffrax solver: the name, unless it has settings of its own."""
    if not isinstance(solver, str):
        from .with_diffrax import checked

        return checked(solver)
    if solver.lower() == TAYLOR:
        raise InputError("The taylor solver is for ensembles. Leave out solver, or use dopri8.")
    if solver.lower() not in SOLVERS:
        raise unknown("solver", solver, [*SOLVERS, TAYLOR])
    return solver.lower()
