import numpy as np
import pytest
from problems import near

from jaxchain._numerics.francis import neighbouring_eigenvalues, quick_eigenvalues

BOTH = pytest.mark.parametrize("eigenvalues", [quick_eigenvalues, neighbouring_eigenvalues])


def _misses(found, exact):
    gaps = abs(found[:, None] - exact)
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


@BOTH
@pytest.mark.parametrize("pairs, reals", [(0, 1), (1, 0), (0, 2), (1, 1), (3, 4), (30, 41)])
def test_a_known_spectrum_in_any_units(eigenvalues, pairs, reals):
    rng, n = np.random.default_rng(0), 2 * pairs + reals
    diagonal, omegas = (
        np.append(rng.normal(size=pairs).repeat(2), rng.normal(size=reals)),
        rng.random(pairs),
    )
    matrix, first = np.diag(diagonal), 2 * np.arange(pairs)
    matrix[first, first + 1], matrix[first + 1, first] = omegas, -omegas
    exact = diagonal + 1j * np.append(np.outer(omegas, [1, -1]), np.zeros(reals))
    basis, units = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-30, 30, n)
    # The last is no neighbour, so the lanes must part.
    factors = np.array([1, 1 + 1e-6, 1e-3]) * 1e100
    matrices = factors[:, None, None] * (basis @ matrix @ basis.T)
    matrices[2] = factors[2] * basis.T @ matrix @ basis
    for found, factor in zip(eigenvalues(matrices * units / units[:, None]), factors, strict=True):
        assert _misses(found / factor, exact) < 1e-12


@BOTH
def test_a_ring_on_which_the_usual_shifts_stall(eigenvalues):
    [found] = eigenvalues(np.roll(np.eye(6), 1, axis=0)[None])
    assert _misses(found, np.exp(2j * np.pi * np.arange(6) / 6)) < 1e-14


@BOTH
def test_a_chain_of_equal_stages_is_exact(eigenvalues):
    """Its eigenvalue is defective, so rounding would spread it over a circle of radius 0.1."""
    matrix = 3 * (np.eye(14, k=-1) - np.eye(14))
    matrix[:2, :2] = [[0, 2], [-2, 0]]
    order = np.random.default_rng(0).permutation(14)
    found = np.sort(eigenvalues(matrix[None, order][:, :, order])[0])
    assert (found[:12] == -3).all() and found[12:] == near([-2j, 2j], 1e-15)
