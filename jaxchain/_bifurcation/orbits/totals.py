"""The plane of states that have the model's conserved totals. Counters take no part in it."""

import numpy as np

from jaxchain._model.equations import Equations
from jaxchain._numerics.products import frames_along, right_inverse


def total_weights(equations: Equations, params: np.ndarray) -> np.ndarray:
    """The weights (total, component) of the totals that hold no counter."""
    conserved = equations.conserved
    if not conserved.closed:
        return np.empty((0, len(conserved.counters)))
    return np.asarray(conserved.matrix(params))[: conserved.closed]


def free_directions(equations: Equations, params: np.ndarray, units: np.ndarray) -> np.ndarray:
    """An orthonormal basis (component, direction) of the plane, in these units."""
    moving = ~equations.conserved.counters
    axes = np.eye(len(units))[:, moving]
    gradients = total_weights(equations, params)[:, moving] * units[moving]
    if not len(gradients):
        return axes
    gradients /= abs(gradients).max(axis=1, keepdims=True)
    return axes @ frames_along(gradients[None])[0, :, len(gradients) :]


def onto_the_plane(
    equations: Equations, params: np.ndarray, states: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """The states (..., component) on the plane that are nearest in these units."""
    if not len(weights := total_weights(equations, params)):
        return states
    excess = (states - equations.start(params)) @ weights.T
    inverse = right_inverse(weights * units[..., None, :])
    return states - units * (inverse @ excess[..., None])[..., 0]


def nontrivial(equations: Equations, values: np.ndarray) -> np.ndarray:
    """Eigenvalues or Floquet exponents, without the zero of each total and each counter."""
    count = equations.conserved.closed + equations.conserved.counters.sum()
    return np.delete(values, np.argsort(abs(values))[:count])
