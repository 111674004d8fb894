"""A periodic orbit's multipliers, and the conditions that put one on the unit circle."""

import numpy as np

from jaxchain._bifurcation.cycles.floquet import Floquet

from .chart import Chart

_NEAR = 0.3  # A factor of a condition that is much further from zero counts as 1.
# Of the monodromy matrix: the least multiplier that a flow's shows, and a map's.
_RESOLVED = 1e-10, 1e-14
_TINY = 1e-300


def eigenvalues_of(chart: Chart, matrices: np.ndarray, *, transverse: bool) -> np.ndarray:
    """The multipliers within the face or across it, the largest first, from monodromy matrices
    (copy, varied, varied). They are NaN where a matrix is not finite."""
    among = chart.in_face != transverse
    blocks = matrices[:, among][:, :, among]
    found: np.ndarray = np.full(blocks.shape[:2], np.nan, complex)
    is_finite = np.isfinite(blocks).all(axis=(1, 2))
    found[is_finite] = np.linalg.eigvals(blocks[is_finite])
    found = np.take_along_axis(found, np.lexsort([-found.imag, -abs(found)]), axis=1)
    return found[:, : found.shape[1] - 2 * chart.mapping.extra * (not transverse)]


def floquet_of(chart: Chart, matrix: np.ndarray) -> Floquet:
    """The logarithms of one orbit's."""
    parts = (eigenvalues_of(chart, matrix[None], transverse=side)[0] for side in (False, True))
    in_face, transverse = (np.log(np.where(part == 0, _TINY, part) + 0j) for part in parts)
    return Floquet(0, in_face, transverse, 0.0)


def resolved(chart: Chart, matrix: np.ndarray, *, transverse: bool) -> np.ndarray:
    """One orbit's, with zero for those that are lost beside the matrix's largest entries."""
    among = chart.in_face != transverse
    [found], block = (
        eigenvalues_of(chart, matrix[None], transverse=transverse),
        matrix[among][:, among],
    )
    if len(block) < 2:
        return found
    least = _RESOLVED[chart.equations.model.discrete] * max(abs(block).max(), chart.mapping.extra)
    return np.where(abs(found) < least, 0, found)


@np.errstate(all="ignore")
def condition(kind: str, multipliers: np.ndarray) -> np.ndarray:
    """For each row of multipliers, a smooth function of their matrix that is zero at this kind of
    bifurcation: the determinant of M - 1, of M + 1, or of M's bialternate product less 1."""
    if kind == "torus":
        first, second = np.triu_indices(multipliers.shape[1], 1)
        factors = multipliers[:, first] * multipliers[:, second] - 1
    else:
        factors = multipliers + (1 if kind == "period-doubling" else -1)
    return np.prod(factors / np.hypot(abs(factors) ** 2, _NEAR**2) ** 0.5, axis=1).real


def critical(kind: str, multipliers: np.ndarray) -> complex | float:
    """The multiplier that a bifurcation of this kind has on the circle, or one of its pair."""
    if kind != "torus":
        return -1.0 if kind == "period-doubling" else 1.0
    first, second = np.triu_indices(len(multipliers), 1)
    nearest = abs(multipliers[first] * multipliers[second] - 1).argmin()
    cosine = (multipliers[first[nearest]] + multipliers[second[nearest]]).real / 2
    # Past a resonance the pair is real, and the cosine goes on beyond 1.
    return complex(cosine, max(1 - cosine**2, 0) ** 0.5)
