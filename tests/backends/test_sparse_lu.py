"""The factorisations of a Rosenbrock step, against LAPACK's with its row swaps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lanes import fused
from numpy.testing import assert_allclose

from jaxchain._backends.ir.work import work_of
from jaxchain._integrate.steppers.base import STATE
from jaxchain._integrate.steppers.linear_systems import DenseLU, SparseLU, shifted_system


def solver_for(pattern, algebra):
    """A function of one row: the entries of the pattern, the right-hand side and the shift."""
    size, places = len(pattern), np.argwhere(pattern)

    def solve(row):
        def rhs(y):
            terms = [
                [row[n] * y[0, j] for n, (i, j) in enumerate(places) if i == k] for k in range(size)
            ]
            return jnp.stack([sum(each, 0.0) for each in terms])[None]

        side = row[None, len(places) : -1]
        system = shifted_system(algebra, rhs, side, row[-1], STATE)
        return system.solve(side)[0], system.is_accurate

    return solve


def solved(matrices, sides, shifts, algebra):
    pattern = matrices.any(axis=0)
    rows, solve = (
        np.column_stack([matrices[:, pattern], sides, shifts]),
        solver_for(pattern, algebra),
    )
    return fused(solve, rows) if algebra == SparseLU() else jax.jit(jax.vmap(solve))(rows)


@pytest.mark.parametrize("algebra", [SparseLU(), DenseLU()])
def test_a_sparse_system_in_any_units(algebra):
    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((200, 9, 9)) * (rng.random((9, 9)) < 0.3)
    sides, shifts = rng.standard_normal((200, 9)), 10 ** rng.uniform(-1, 2, 200)
    expected = np.linalg.solve(shifts[:, None, None] * np.eye(9) - matrices, sides[..., None])[
        ..., 0
    ]
    units = 10 ** rng.uniform(-100, 100, (200, 9))
    scaled = matrices * units[:, :, None] / units[:, None]
    found, is_accurate = solved(scaled, sides * units, shifts, algebra)
    assert np.all(is_accurate)
    assert_allclose(found / units, expected, rtol=1e-8)


@pytest.mark.parametrize("algebra", [SparseLU(), DenseLU()])
def test_a_small_pivot_gives_an_accurate_solution_or_a_refusal(algebra):
    """The matrix is far from singular, but either pivot is within `gaps` of zero."""
    gaps = np.r_[0, np.geomspace(1e-16, 0.1, 61)]
    matrices = np.array([[[1 - gap, -3], [2, 1 - gap]] for gap in gaps])
    sides = np.tile([0.7, 1.3], (len(gaps), 1))
    found, is_accurate = map(np.asarray, solved(matrices, sides, 1 + 0 * gaps, algebra))
    expected = np.linalg.solve(np.eye(2) - matrices, sides[..., None])[..., 0]
    assert is_accurate[gaps > 1e-6].all() and not is_accurate[gaps < 1e-9].any()
    assert_allclose(found[is_accurate], expected[is_accurate], rtol=1e-7)


def test_the_work_grows_with_the_entries_and_not_with_their_square():
    """The first species meets all the others. Eliminated first, it would fill the matrix."""

    def work(size):
        pattern = np.eye(size, dtype=bool)
        pattern[0] = pattern[:, 0] = True
        row = jax.ShapeDtypeStruct((pattern.sum() + size + 1,), np.float64)
        return work_of(lambda _, row: solver_for(pattern, SparseLU())(row), (), row)

    assert work(16) < 2.2 * work(8)
