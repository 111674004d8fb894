"""A multi-start search for every equilibrium, on each invariant face."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import Equations

from .newton import NewtonStarts, find_roots

# Relative. Roots this close are one, since a multiple root is found only to about 1e-7.
_SAME = 1e-6
# Of a component's typical size. A value nearer zero is compared as if it were this large, since a
# root at zero has no relative accuracy.
_LEAST_COMPARED = 1e-3
_MOST_ROUNDS = 4  # A model with an angle would give new equilibria for ever.
_SINGULAR = 1e-11  # A singular value of the row-scaled Jacobian that is zero but for rounding.
_MOST_ISOLATED = 2  # So many singular roots on a face may be folds. More are taken for a continuum.


class SearchResult(NamedTuple):
    """The distinct equilibria (root, component), fewest species first."""

    states: np.ndarray
    isolated: np.ndarray  # Where false, the state stands for a whole line or plane of them.
    saturated: bool  # Whether the last round of starts found nothing new.


def random_multiples(
    rng: np.random.Generator, count: int, components: int, positive: bool
) -> np.ndarray:
    """Multiples of a typical state: most are of its order, and some are far from it."""
    decades = rng.choice([0.5, 1.0, 2.0, 4.0], (count, 1), p=[0.3, 0.35, 0.25, 0.1])
    multiples = 10 ** (decades * rng.uniform(-1, 1, (count, components)))
    return multiples if positive else multiples * rng.choice([-1, 1], multiples.shape)


def search(
    equations: Equations, params: np.ndarray, *, negative: bool, n_starts: int
) -> SearchResult:
    """The equilibria from rounds of Newton starts, until a round adds nothing.

    A round has `n_starts` starts in the interior, and fewer on each face.
    """
    faces, count = equations.faces(params, LARGE_TILE), len(equations.state)
    positive = equations.model.positive and not negative
    on_a_face = max(4, n_starts // max(4, len(faces) // 4))
    absent = np.repeat(faces, [n_starts] + [on_a_face] * (len(faces) - 1), axis=0)
    rng, states = np.random.default_rng(0), np.empty((0, count))
    for _ in range(_MOST_ROUNDS):
        guesses = equations.size * random_multiples(rng, len(absent), count, positive)
        guesses[0] = equations.state
        deflated = ~absent & (faces.any(axis=0) | positive) & (rng.random((len(absent), 1)) < 0.75)
        deflated[0] = False
        shared = [np.tile(row, (len(absent), 1)) for row in (params, equations.size)]
        starts = NewtonStarts(guesses, shared[0], shared[1], absent, deflated)
        roots = find_roots(equations.field, starts, positive=positive, tile=LARGE_TILE).state
        roots = distinct_states(
            np.concatenate([states, roots[np.isfinite(roots[:, 0])]]), equations.size
        )
        known, (states, isolated) = len(states), _one_of_each_family(equations, roots, params)
        if len(states) == known:
            break
    order = np.lexsort([*states.round(9).T[::-1], (states != 0).sum(axis=1)])
    return SearchResult(states[order], isolated[order], saturated=len(states) == known)


def distinct_states(states: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The states without repeats.

    Of those that coincide, it keeps the one with the most zeros, which is the most exact.
    """
    states = states[np.argsort((states != 0).sum(axis=1), kind="stable")]
    kept = []
    while len(states):
        kept.append(states[0])
        apart = abs(states - states[0]) > _SAME * np.maximum(abs(states[0]), _LEAST_COMPARED * size)
        states = states[apart.any(axis=1)]
    return np.array(kept).reshape(-1, len(size))


def _one_of_each_family(
    equations: Equations, states: np.ndarray, params: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states with one kept from each continuum, and a mask of those that are isolated.

    Many singular roots on one face lie on a continuum. The one nearest the model's state is kept.
    """
    keep, isolated = np.ones(len(states), bool), np.ones(len(states), bool)
    if not len(states):
        return states, isolated
    _, jacobians = linearise(equations.field, states, np.tile(params, (len(states), 1)), LARGE_TILE)
    present = states != 0
    # A component's own value and its usual size can each be a poor unit, so both must agree.
    units = np.array([abs(states), np.maximum(abs(states), equations.size)])
    scaled = np.nan_to_num(jacobians, posinf=0, neginf=0) * units[:, :, None, :]
    scaled /= np.maximum(abs(scaled).max(axis=3, keepdims=True), np.finfo(float).tiny)
    block = np.where(present[:, :, None], scaled, np.eye(states.shape[1]))
    values = np.linalg.svd(np.array([block[0], scaled[1]]), compute_uv=False)
    singular = (values[..., -1] < _SINGULAR).all(axis=0)
    for pattern in np.unique(present[singular], axis=0):
        family = np.flatnonzero(singular & (present == pattern).all(axis=1))
        if len(family) > _MOST_ISOLATED:
            keep[family] = isolated[family] = False
            distances = np.linalg.norm((states[family] - equations.state) / equations.size, axis=1)
            keep[family[distances.argmin()]] = True
    return states[keep], isolated[keep]
