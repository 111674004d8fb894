import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import near
from scipy.linalg import expm

from jaxchain._numerics.collocation.linear import BoundaryConditions, CondensedSystem
from jaxchain._numerics.collocation.mesh import Mesh, fitted_mesh


@pytest.mark.parametrize("intervals", [40, 67, 500])
def test_a_solution_that_grows_and_decays_by_1e26(intervals):
    """y'' = 3600 (y - c), with y = 1 at both ends and c chosen for a mean of 0."""
    mesh = Mesh.even(intervals)
    points = len(mesh.times) - 1
    jacobian, forcing = np.tile([[0, 60.0], [60, 0]], (points, 1, 1)), np.zeros((points, 2, 2))
    forcing[:, 1, 0] = -60
    ends = BoundaryConditions.zeros(3, 1, np.zeros((points + 1, 2)))
    ends.values[:2], ends.by_profile[2, :, 0] = -1, mesh.weights
    ends.by_profile[0, 0, 0] = ends.by_profile[1, -1, 0] = 1
    [found] = CondensedSystem(mesh, jacobian, forcing).solve(ends)
    level = -1 / 29
    exact = level + (1 - level) * np.cosh(60 * (mesh.edges - 0.5)) / np.cosh(30)
    assert found[0] == near(level, 1e-11) and found[1::14] == near(exact, 1e-10)


@settings(max_examples=20)
@given(st.floats(0.1, 0.9), st.floats(1e-3, 0.1))
def test_a_mesh_gathers_at_a_front(middle, width):
    def front(times):
        return np.tanh((times[:, None] - middle) / width)

    mesh, times = fitted_mesh(front), np.linspace(0, 1, 5001)
    assert len(mesh) < 80 and mesh.interpolator(times)(front(mesh.times)) == near(
        front(times), 1e-3
    )


@pytest.mark.parametrize("cuts", [(0, 3), (0, 2, 5), (0, 19)])
def test_transitions_are_matrix_exponentials(cuts):
    mesh, size = Mesh(np.array([0, 0.1, 0.15, 0.4, 0.5, 0.8, 1])), cuts[-1]
    matrix = np.random.default_rng(0).standard_normal((size, size))
    matrix[: cuts[1], cuts[1] :] = 0
    table = np.tile(np.column_stack([np.ones(size), matrix]), (len(mesh.times) - 1, 1, 1))
    found = CondensedSystem.of_table(mesh, table, cuts).transitions
    assert found == near(expm(mesh.widths[:, None, None] * matrix), 1e-10)


@given(st.integers(0, 2**32 - 1))
def test_the_greatest_value_lies_between_the_points(seed):
    draws = np.random.default_rng(seed)
    mesh = Mesh(
        np.r_[0, np.sort(np.linspace(0.02, 0.98, 49) + draws.uniform(-0.005, 0.005, 49)), 1]
    )
    offset, phase = draws.uniform(-100, 100), draws.uniform(0.05, 0.95)
    values = offset + np.cos(2 * np.pi * (mesh.times - phase))
    assert abs(mesh.greatest(values) - (offset + 1)) < 1e-12
    assert mesh.greatest(mesh.times) == 1 and mesh.greatest(0 * values + offset) == offset
    values[draws.integers(len(values))] = np.nan
    assert np.isnan(mesh.greatest(values))
