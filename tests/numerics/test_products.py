import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import near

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
