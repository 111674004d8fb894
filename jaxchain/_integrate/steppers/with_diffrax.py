"""Steps by diffrax's solvers. diffrax is slow to import, so others import this only at need."""

import functools
from dataclasses import dataclass
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix

from jaxchain._util.errors import InputError

from .base import DIFFRAX_SOLVERS, Levels, RightHandSide, Solution, Stepper

_ROUNDING = 32  # Units in the last place, below which a Newton correction is taken as zero.


def instance_of(solver: Any) -> diffrax.AbstractSolver:
    """The diffrax solver with this name, or the solver itself."""
    return getattr(diffrax, DIFFRAX_SOLVERS[solver])() if isinstance(solver, str) else solver


def checked(solver: Any) -> Any:
    """A user's solver or class of solvers: its name if that says everything, or else itself."""
    for name, kind in DIFFRAX_SOLVERS.items():
        known = getattr(diffrax, kind)
        if solver is known or (type(solver) is known and solver == known()):
            return name
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a name or a diffrax solver, not {solver!r}.")
    inner = _unwrapped(solver)
    is_one_step = not isinstance(inner, diffrax.LeapfrogMidpoint)
    takes_one_field = inner.term_structure is diffrax.AbstractTerm
    if not (is_one_step and (takes_one_field or isinstance(inner, diffrax.AbstractImplicitSolver))):
        raise InputError(
            f"{type(inner).__name__} needs noise, a split state or equal steps, and cannot take "
            f"adaptive steps along one field. Choose from: {', '.join(DIFFRAX_SOLVERS)}."
        )
    return solver


def has_plain_tableau(solver: Any) -> bool:
    """Whether it is an explicit Runge-Kutta pair whose Butcher tableau says all that it does."""
    kind = type(solver := instance_of(solver))
    if not issubclass(kind, diffrax.AbstractERK):  # To isinstance, a wrapper is what it wraps.
        return False
    tableau = solver.tableau
    inherits = (
        getattr(kind, n) is getattr(diffrax.AbstractERK, n) for n in ("step", "init", "func")
    )
    return (
        all(inherits)
        and isinstance(tableau, diffrax.ButcherTableau)
        and tableau.c1 == 0
        and all(weights.any() for weights in (*tableau.a_lower, tableau.b_sol, tableau.b_error))
    )


@dataclass(frozen=True)
class DiffraxStepper:
    """One step of any diffrax solver, as a `Stepper`.

    The solver runs from 0 to 1 in a time that is scaled by the step size, so a step too short to
    change the clock still changes the state. One with no error estimate gets it by step doubling.
    """

    solver: Any

    @staticmethod
    def of(solver: Any) -> "DiffraxStepper":
        return DiffraxStepper(instance_of(solver))

    @property
    def implicit(self) -> bool:
        return isinstance(_unwrapped(self.solver), diffrax.AbstractImplicitSolver)

    @property
    def error_order(self) -> float:
        return float(self._adaptive().error_order(self._terms(_ZERO_TERM)))

    def attempt(
        self,
        rhs: RightHandSide,
        t: jax.Array,
        h: jax.Array,
        y: jax.Array,
        tolerance: jax.Array,
        levels: Levels,
    ) -> Solution:
        step = h.astype(y.dtype)
        if not self.implicit:
            new, error, dense = self._unit_step(lambda s, u: step * rhs(t + s * h, u), y)
            first = dense["k"][0] if has_plain_tableau(self.solver) else None
            return Solution(new, error, None if first is None else (first, new - y - first))
        rounding = _ROUNDING * jnp.finfo(y.dtype).eps * (abs(y) + abs(step * rhs(t, y)))
        # Newton's method solves for the change in units of the tolerance, so that it treats a
        # population of 1e-30 with the same care as one of 1.
        change, error, _ = self._unit_step(
            lambda s, u: step * rhs(t + s * h, y + tolerance * u) / tolerance,
            jnp.zeros_like(y),
            jnp.minimum(rounding / tolerance, 1),
        )
        return Solution(y + tolerance * change, tolerance * error)

    def _unit_step(
        self, rhs: RightHandSide, y: jax.Array, rounding: jax.Array | float = 0
    ) -> tuple[jax.Array, jax.Array, dict[str, Any]]:
        solver = self._adaptive(rounding)
        terms = self._terms(diffrax.ODETerm(lambda s, u, _: rhs(s, u)))
        start, end = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
        solver_state = solver.init(terms, start, end, y, None)
        new, error, dense, _, result = solver.step(terms, start, end, y, None, solver_state, False)
        return new, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), dense

    def _terms(self, term: diffrax.AbstractTerm) -> Any:
        # An implicit-explicit method gets the whole field as its implicit part.
        is_split = _unwrapped(self.solver).term_structure is not diffrax.AbstractTerm
        return diffrax.MultiTerm(_ZERO_TERM, term) if is_split and self.implicit else term

    def _adaptive(self, rounding: jax.Array | float = 0) -> Any:
        """The solver, with an error estimate, and with tolerances for its root finder."""
        solver = self.solver
        if self.implicit:
            # diffeqsolve would fill these in from its step size controller.
            def tolerances(solver: Any) -> Any:
                finder = _unwrapped(solver).root_finder
                return finder.rtol, finder.atol, finder.norm

            norm = jax.tree_util.Partial(_norm_beyond, rounding)
            solver = eqx.tree_at(tolerances, solver, (0.0, 1.0, norm))
        has_estimate = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        return solver if has_estimate else diffrax.HalfSolver(solver)


class AsDiffraxSolver(diffrax.AbstractAdaptiveSolver):
    """A stepper as a solver for `diffeqsolve`. Its steps must end on the output times, since
    it interpolates only linearly."""

    stepper: Stepper = eqx.field(static=True)
    levels: Levels = eqx.field(static=True)
    term_structure = diffrax.ODETerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return int(self.stepper.error_order)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *others: Any) -> Any:
        rhs = functools.partial(terms.vf, args=args)
        h = jnp.where(t1 > t0, t1 - t0, 1)  # diffrax differentiates steps of no length too.
        new, error, *_ = self.stepper.attempt(rhs, t0, h, y0, y0, self.levels)
        return new, error, {"y0": y0, "y1": new}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


_ZERO_TERM = diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y))


def _norm_beyond(rounding: jax.Array, correction: Any) -> jax.Array:
    """The maximum norm of a Newton correction, without the entries that are within rounding.

    Corrections stop shrinking there. Read as a failure to converge, that would hold a state at
    rest to the steps of an explicit solver.
    """
    cleaned = jax.tree.map(lambda leaf: jnp.where(abs(leaf) <= rounding, 0, leaf), correction)
    return optimistix.max_norm(cleaned)


def _unwrapped(solver: Any) -> Any:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver
