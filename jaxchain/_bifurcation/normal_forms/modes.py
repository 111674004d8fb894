"""The critical eigenvectors of a Jacobian, and the components on which they lie."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from jaxchain._model.equations import Equations, distinct_masks
from jaxchain._numerics.eigenvalues import SLOW, closest_to, in_units
from jaxchain._numerics.generic import generic_numbers

# Of the Jacobian's size. It is generous, since a wrong candidate only adds a face to try.
_NEAR_CRITICAL = 1e-4
# A smaller entry of a unit eigenvector is rounding, and that species takes no part.
_IN_THE_MODE = 1e-8


class Linearised(NamedTuple):
    """The Jacobian at an equilibrium, in the `units` of its components there.

    `rates` are the sizes of its rows there or nearby, since at a bifurcation they may vanish.
    """

    jacobian: np.ndarray
    units: np.ndarray
    rates: np.ndarray


def linearised(equations: Equations, state: np.ndarray, params: np.ndarray) -> Linearised:
    units = equations.frame_at(state).unit
    beside = state + 0.1 * units * generic_numbers(len(state))
    both = in_units(equations.jacobian(np.array([state, beside]), params), units)
    return Linearised(both[0], units, np.nan_to_num(abs(both), posinf=0).max(axis=(0, 2)))


def restricted(jacobians: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The Jacobians' rows and columns for the components in the mask `block`."""
    return jacobians if block.all() else jacobians[..., block, :][..., block]


def embedded(vectors: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Vectors (the last axis) of a restricted Jacobian, with zeros in the other components."""
    whole = np.zeros((*vectors.shape[:-1], len(block)), vectors.dtype)
    whole[..., block] = vectors
    return whole


def blocks(
    equations: Equations,
    state: np.ndarray,
    params: np.ndarray,
    local: Linearised,
    absent: np.ndarray,
    critical: np.ndarray,
) -> list[np.ndarray]:
    """Masks of the invariant faces that may hold the critical eigenvectors, smallest first.

    They are the equilibrium's own face, and that with the species that are about to invade it.
    Counters take no part.
    """
    values, vectors = np.linalg.eig(restricted(local.jacobian, absent))
    tolerance = _NEAR_CRITICAL * local.rates.max()
    near = abs(values[:, None] - critical).min(axis=1, initial=np.inf) <= tolerance
    invaders = embedded(abs(vectors.T[near]) > _IN_THE_MODE, absent)
    together = [one | other for one, other in itertools.combinations(invaders[:6], 2)]
    released = np.array([np.zeros_like(absent), *invaders, *together, invaders.any(axis=0)])
    found = distinct_masks(~equations.invariant(absent & ~released, state, params))
    return sorted(found & ~equations.conserved.counters, key=np.sum)


def mismatch(values: np.ndarray, critical: np.ndarray) -> float:
    """How far these eigenvalues are from including the critical ones."""
    if len(values) < len(critical) or np.isnan(critical).any():
        return np.inf
    chosen = values[closest_to(values[None], critical[None])[0]]
    return float(abs(chosen[:, None] - critical).min(axis=1, initial=np.inf).max(initial=0))


def eigenvector(jacobian: np.ndarray, eigenvalue: complex) -> np.ndarray:
    """The unit eigenvector of the nearest eigenvalue, with its largest entry real and positive."""
    values, vectors = np.linalg.eig(jacobian)
    vector = vectors[:, abs(values - eigenvalue).argmin()]
    if (np.sort(abs(values - eigenvalue))[1:] < SLOW * abs(values).max()).any():
        # The QR algorithm mixes up slow modes, and inverse iteration parts them.
        shifted = jacobian - eigenvalue * np.eye(len(jacobian))
        sizes = abs(shifted).max(axis=1) + np.finfo(float).tiny
        with contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(2):
                vector = np.linalg.solve(shifted / sizes[:, None], vector / sizes)
                vector /= np.linalg.norm(vector)
    vector = vector * abs(vector).max() / vector[abs(vector).argmax()]
    return vector if eigenvalue else vector.real / np.linalg.norm(vector.real)


def natural_rates(jacobian: np.ndarray, rates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of these eigenvalues, the mean of the components' `rates`, weighted by their
    participation in its mode. A slow mode among fast ones is then not taken for a critical one."""
    if not (len(values) and np.isfinite(values).all()):
        return np.zeros(len(values))
    every, right = np.linalg.eig(jacobian)
    shares = abs(right.T * np.linalg.pinv(right))[abs(values[:, None] - every).argmin(axis=1)]
    return shares @ rates / shares.sum(axis=1)


def adjoints(jacobians: np.ndarray, eigenvalues: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The left eigenvectors p with p @ q = 1, for a stack of simple eigenvalues."""
    count, n = vectors.shape
    bordered = np.zeros((count, n + 1, n + 1), complex)
    bordered[:, :n, :n] = jacobians.transpose(0, 2, 1) - eigenvalues[:, None, None] * np.eye(n)
    bordered[:, :n, n], bordered[:, n, :n] = vectors.conj(), vectors
    return np.linalg.solve(bordered, np.eye(n + 1)[n])[:, :n]


def jordan_chain(jacobian: np.ndarray) -> np.ndarray:
    """Columns q0 and q1 with J q0 = 0, J q1 = q0, |q0| = 1 and q0 @ q1 = 0."""
    rates = row_sizes(jacobian)
    left, values, right = np.linalg.svd(jacobian / rates[:, None])
    first = right[-1] * np.sign(right[-1, abs(right[-1]).argmax()])
    with np.errstate(all="ignore"):
        second = right[:-1].T @ ((first / rates) @ left[:, :-1] / values[:-1])
    return np.column_stack([first, second])


def row_sizes(matrix: np.ndarray) -> np.ndarray:
    """Divisors that even out the rows. A row that is nothing but rounding stays small."""
    return np.maximum(abs(matrix).max(axis=1), 1e-5 * abs(matrix).max() + np.finfo(float).tiny)


def plane(jacobian: np.ndarray, frequency: float) -> np.ndarray:
    """An orthonormal basis of the plane of the eigenvalues +-i frequency, which may be 0."""
    if frequency == 0:
        return np.linalg.qr(np.nan_to_num(jordan_chain(jacobian), posinf=0, neginf=0))[0]
    vector = eigenvector(jacobian, 1j * frequency)
    return np.linalg.qr(np.column_stack([vector.real, vector.imag]))[0]
