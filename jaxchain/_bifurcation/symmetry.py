"""The directions in which branches leave a symmetric point, where several eigenvalues cross.

By the equivariant branching lemma, one leaves within each invariant subspace that holds a single
critical direction (Golubitsky, Stewart and Schaeffer, Singularities and Groups in Bifurcation
Theory II, 1988). The subspaces tried are those in which components are equal, opposite or zero.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import Equations

_EQUAL = 1e-6  # Relative: in a located point or its eigenvectors.
_EXACT = 1e-10  # Relative: in the field's values.
_DRAWS, _MOST_BRANCHES = 400, 64


class SymmetricBranch(NamedTuple):
    """A critical direction, and the equalities that hold along its branch."""

    amounts: np.ndarray  # Of the critical vectors.
    equalities: np.ndarray  # (equality, component): each row's product with the state is zero.
    is_copy: bool  # Whether an earlier one has the same entries, in another order.


def symmetric_branches(
    equations: Equations, state: np.ndarray, params: np.ndarray, vectors: np.ndarray
) -> list[SymmetricBranch]:
    """Those for the critical `vectors` (vector, component), with one of each shape first.

    The `params` should be a little off the point's, so that no equality holds by chance.
    """
    units, rng = equations.size_at(state), np.random.default_rng(0)
    possible = _all_equalities(_classes([state], [_EQUAL * units])) @ vectors.T
    sizes = np.linalg.norm(possible, axis=1)
    possible = (possible / (sizes[:, None] + 1e-300))[sizes > _EQUAL * sizes.max(initial=0)]
    found, tried, shapes = list[SymmetricBranch](), list[np.ndarray](), list[np.ndarray]()
    for _ in range(_DRAWS * bool(len(possible))):
        amounts = _common_zero(possible, rng)
        if amounts is None or any(1 - abs(amounts @ old) < _EQUAL for old in tried):
            continue
        tried.append(amounts)
        direction = amounts @ vectors
        equalities = _invariant_equalities(equations, state, params, direction, units)
        broken = np.linalg.svd(equalities @ vectors.T, compute_uv=False)
        if (broken > _EQUAL * abs(vectors).max()).sum() == len(vectors) - 1:
            shape = np.sort(direction / abs(direction).max())
            is_copy = any(
                np.allclose(s, old, atol=_EQUAL) for old in shapes for s in (shape, -shape[::-1])
            )
            shapes.append(shape)
            found.append(SymmetricBranch(amounts, equalities, is_copy))
    return sorted(found, key=lambda branch: branch.is_copy)[:_MOST_BRANCHES]


def _common_zero(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """The unit vector on which a random choice of independent rows is zero."""
    basis = np.eye(rows.shape[1])
    while len(basis) > 1:
        projected = rows @ basis.T
        if not len(useful := np.flatnonzero(np.linalg.norm(projected, axis=1) > _EQUAL)):
            return None
        basis = np.linalg.svd(projected[rng.choice(useful)][None])[2][1:] @ basis
    return basis[0]


def _invariant_equalities(
    equations: Equations,
    state: np.ndarray,
    params: np.ndarray,
    direction: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """Those of the least invariant subspace that holds the state and the direction."""
    rows, rng = [state, direction], np.random.default_rng(0)
    slack = [_EQUAL * units, _EQUAL * units * abs(direction / units).max()]
    classes, before = _classes(rows, slack), np.empty(0)
    while not np.array_equal(classes, before):
        first, signs = abs(classes) - 1, np.sign(classes)
        point = signs * (state + 0.1 * units * rng.uniform(0.2, 1, len(state)))[first]
        [rates], [jacobian] = linearise(
            equations.field, point[None], params[None], times=rng.random()
        )
        rows.append(rates)
        slack.append(_EXACT * (abs(rates) + np.nan_to_num(abs(jacobian)) @ abs(point)))
        classes, before = _classes(rows, slack), classes
    equalities = np.eye(len(state))
    equalities[np.arange(len(state)), abs(classes) - 1] -= np.sign(classes)
    return equalities[equalities.any(axis=1)]


def _classes(rows: list[np.ndarray], slack: list[np.ndarray]) -> np.ndarray:
    """For each component: 0 if it is zero in all the rows, and otherwise the number from 1 of the
    first that it equals, or minus the number of the first that it is opposite to."""
    values, allowed = np.transpose(rows), np.transpose(slack)
    same, opposite = (
        (abs(values[:, None] - sign * values) <= allowed[:, None]).all(axis=2) for sign in (1, -1)
    )
    first = (same | opposite | np.eye(len(values), dtype=bool)).argmax(axis=1)
    every = np.arange(len(values))
    signs = np.where(opposite[every, first], -1, 1)
    return np.where(opposite[every, every], 0, signs * (first + 1))


def _all_equalities(classes: np.ndarray) -> np.ndarray:
    """A row for each equality between two components, or with zero, that these classes allow."""
    axes, signs = np.eye(len(classes)), np.where(classes < 0, -1, 1)[:, None]
    one, other = np.nonzero(np.triu(abs(classes)[:, None] == abs(classes), 1))
    both_ways = classes[one] == 0
    return np.vstack(
        [
            (signs * axes)[one] - (signs * axes)[other],
            (axes[one] + axes[other])[both_ways],
            axes[classes == 0],
        ]
    )
