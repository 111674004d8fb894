import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import near

from jaxchain._numerics.collocation.linear import Conditions, Linear
from jaxchain._numerics.collocation.mesh import Mesh, fitted
from jaxchain._numerics.products import log_eigenvalues

SEEDS = st.integers(0, 2**31)


@settings(max_examples=60)
@given(SEEDS, st.integers(1, 7), st.integers(1, 90))
def test_a_product_keeps_every_eigenvalue(seed, size, count):
    """Triangular factors, each in a basis of its own, have known eigenvalues."""
    rng = np.random.default_rng(seed)
    logs = rng.uniform(-3, 1.5, size) + rng.normal(0, 0.3, (count, size))
    signs = rng.choice([-1, 1], (count, size))
    uppers = np.triu(rng.normal(0, 0.05, (count, size, size)), 1)
    uppers += (signs * np.exp(logs))[:, None] * np.eye(size)
    bases = np.linalg.qr(rng.standard_normal((count, size, size)))[0]
    found = log_eigenvalues(np.roll(bases, -1, axis=0) @ uppers @ bases.swapaxes(1, 2))
    order = np.argsort(-logs.sum(axis=0))
    assert found.real == near(logs.sum(axis=0)[order], 1e-6)
    assert np.cos(found.imag) == near(signs.prod(axis=0)[order], 1e-9)


def test_a_tiny_complex_pair_beside_a_huge_eigenvalue():
    turn = 0.2 * np.array([[np.cos(0.01), -np.sin(0.01)], [np.sin(0.01), np.cos(0.01)]])
    factor = np.block([[np.full((1, 1), 3), np.ones((1, 2))], [np.zeros((2, 1)), turn]])
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    found = log_eigenvalues(np.tile(basis @ factor @ basis.T, (100, 1, 1)))
    assert found == near(100 * np.log([3, 0.2, 0.2]) + [0, 1j, -1j], 1e-9)


@pytest.mark.parametrize("intervals", [40, 67, 500])
def test_a_solution_that_grows_and_decays_by_1e26(intervals):
    """y'' = 3600 (y - c), with y = 1 at both ends and c chosen for a mean of 0."""
    mesh = Mesh.even(intervals)
    points = len(mesh.times) - 1
    jacobian, forcing = np.tile([[0, 60.0], [60, 0]], (points, 1, 1)), np.zeros((points, 2, 2))
    forcing[:, 1, 0] = -60
    ends = Conditions.zeros(3, 1, np.zeros((points + 1, 2)))
    ends.values[:2], ends.by_profile[2, :, 0] = -1, mesh.weights
    ends.by_profile[0, 0, 0] = ends.by_profile[1, -1, 0] = 1
    [found] = Linear(mesh, jacobian, forcing).solve(ends)
    level = -1 / 29
    exact = level + (1 - level) * np.cosh(60 * (mesh.edges - 0.5)) / np.cosh(30)
    assert found[0] == near(level, 1e-11) and found[1::14] == near(exact, 1e-10)


@settings(max_examples=20)
@given(st.floats(0.1, 0.9), st.floats(1e-3, 0.1))
def test_a_mesh_gathers_at_a_front(middle, width):
    def front(times):
        return np.tanh((times[:, None] - middle) / width)

    mesh, times = fitted(front), np.linspace(0, 1, 5001)
    assert len(mesh) < 80 and mesh.reader(times)(front(mesh.times)) == near(front(times), 1e-3)
