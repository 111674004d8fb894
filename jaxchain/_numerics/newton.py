"""Newton's method on a batch of independent problems, in NumPy.

The searches for equilibria, the test for a steady state and multiple shooting all use this loop,
each with its own damping and its own tests. The other Newton loops cannot:

- `arclength/corrector.py` solves one small system, in compiled loops, since NumPy's calls would
  cost more than its arithmetic. It is Gauss-Newton, and gives the tangent too.
- `collocation/problem.py` solves one large system, whose size changes with the mesh. It returns
  its last linearisation, which holds the tangent and the Floquet multipliers.
- The tracker in `differentiable` runs under `jit` and `vmap`, and changes the parameters
  between iterations.
- The implicit solvers' stages are solved by diffrax, within a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class NewtonUpdate(NamedTuple):
    """The next iterates of the active rows, and masks of the rows that stop there."""

    u: np.ndarray
    converged: np.ndarray
    abandoned: np.ndarray


class NewtonResult(NamedTuple):
    """For each row, its last iterate, whether it converged, and how many steps it took."""

    u: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray


def batched_newton(
    update: Callable[[np.ndarray, np.ndarray, int], NewtonUpdate],
    guesses: np.ndarray,
    max_iterations: int,
    active: np.ndarray | None = None,
) -> NewtonResult:
    """Iterates each row of `guesses` until it converges, is abandoned or runs out of iterations.

    `update(u, rows, iteration)` takes one step from the iterates `u` of the rows with those
    numbers. Rows that have stopped cost nothing more. Those outside the mask `active` never start.
    """
    u, count = np.copy(guesses), len(guesses)
    converged, iterations = np.zeros(count, bool), np.zeros(count, int)
    rows = np.arange(count) if active is None else np.flatnonzero(active)
    for iteration in range(max_iterations):
        if not len(rows):
            break
        new = update(u.take(rows, axis=0), rows, iteration)
        u[rows], converged[rows], iterations[rows] = new.u, new.converged, iteration + 1
        rows = rows[~(new.converged | new.abandoned)]
    return NewtonResult(u, converged, iterations)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverses, with NaN for a matrix that has none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        found, regular = np.full_like(matrices, np.nan), np.linalg.slogdet(matrices)[0] != 0
        found[regular] = np.linalg.inv(matrices[regular])
        return found
