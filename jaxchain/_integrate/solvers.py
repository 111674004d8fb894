"""What a user may give as `solver`. `method.py` chooses one where none is given."""

from typing import Any, TypeAlias

from jaxchain._util.errors import unknown

from .steppers.base import DIFFRAX_SOLVERS
from .steppers.verner import VERNER

Solver: TypeAlias = Any
"""A name in lower case, or a diffrax solver that has settings of its own."""

TAYLOR, RODAS = "taylor", "rodas"


def solver_of(given: Any) -> Solver:
    """The `Solver` for a name, one of diffrax's classes, or an instance of one."""
    if not isinstance(given, str):
        from .steppers.with_diffrax import checked  # diffrax is slow to import.

        return checked(given)
    if given.lower() not in (names := [*DIFFRAX_SOLVERS, TAYLOR, VERNER, RODAS]):
        raise unknown("solver", given, names)
    return given.lower()


def is_own(solver: Solver) -> bool:
    """Whether it is one that diffrax lacks."""
    return isinstance(solver, str) and solver not in DIFFRAX_SOLVERS


def name_of(solver: Solver) -> str:
    """Its name, or a full description of a solver with settings, as a result records it."""
    return solver if isinstance(solver, str) else " ".join(repr(solver).split())
