"""`equilibrium`, `equilibria` and `stability`, where the equilibria are known in closed form."""

import copy
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import CUSP, FORCED, flags, near, only, predator_and_prey, scalar

import jaxchain as jc

PAIRS = [f"{i}{j}" for i in range(4) for j in range(4)]


def _web(t, x, p):
    return x * (1 - jnp.array([p[pair] for pair in PAIRS]).reshape(4, 4) @ x)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_a_lotka_volterra_web_has_one_equilibrium_on_each_face(seed, negative):
    matrix = np.eye(4) + np.random.default_rng(seed).uniform(-0.6, 1.2, (4, 4))
    params = dict(zip(PAIRS, matrix.ravel(), strict=True))
    model = jc.Model(_web, dict.fromkeys("abcd", 0.5), params, positive=True)
    expected = []
    for face in map(np.array, itertools.product([False, True], repeat=4)):
        state = np.zeros(4)
        state[face] = np.linalg.solve(matrix[face][:, face], np.ones(face.sum()))
        expected += [state.tolist()] * bool(negative or (state >= 0).all())
    found = [point.state.tolist() for point in jc.equilibria(model, negative=negative, starts=128)]
    by_face = lambda state: [x != 0 for x in state]  # noqa: E731
    assert_allclose(sorted(found, key=by_face), sorted(expected, key=by_face), rtol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "kind", "unstable"),
    [
        ([[-1, 0], [1, -2]], "node", 0),
        ([[1, 1], [0, 1]], "node", 2),
        ([[-1, 2], [-2, -1]], "focus", 0),
        ([[0, 1], [1, 0]], "saddle", 1),
        ([[0, 1], [-1, 0]], "non-hyperbolic", 0),
        ([[1, 2, 0], [-2, 1, 0], [0, 0, -1]], "saddle-focus", 2),
    ],
)
def test_types(matrix, kind, unstable):
    start = dict.fromkeys("xyz"[: len(matrix)], 0.3)
    point = only(jc.equilibria(jc.Model(lambda t, y, p: np.array(matrix) @ (y - 1), start)))
    assert (point.type, point.unstable) == (kind, unstable) and point.state == near(1, 1e-14)
    assert point.stable == (kind in ("node", "focus") and not unstable)


@settings(max_examples=40)
@given(st.floats(-9, 9).filter(lambda x: abs(np.cos(x)) > 0.05 and abs(x) > 1))
def test_the_nearest_is_found_where_newtons_method_jumps_far(start):
    point = jc.equilibrium(SINE.replace(x=start))
    assert point.state[0] == near(np.pi * round(start / np.pi), 1e-12)


SINE = scalar(jnp.sin, 1)


def test_a_scarce_top_predator_is_not_passed_over_for_its_face():
    model, d1 = jc.load("hastings-powell"), np.linspace(1.05, 1.18, 14)
    x = (2 + 8.5**0.5) / 6
    top = 12.5 * (5 * x / (1 + 3 * x) - d1)
    assert_allclose(jc.stability(model, {"d1": d1}).state.sel(component="z"), top, rtol=1e-10)
    assert jc.equilibrium(model.replace(d1=d1[8])).state[2] == near(top[8], 1e-10)


def test_a_velocity_that_is_zero_does_not_make_equilibria_a_line():
    def field(t, state, p):
        x, v = state
        return v, 0.1 - 0.3 * v - x * (x**2 - 1) * (x**2 - 4)

    found = np.array([point.state for point in jc.equilibria(jc.Model(field, {"x": 0.5, "v": 1}))])
    assert_allclose(found[:, 0], np.sort(np.roots([1, 0, -5, 0, 4, -0.1])), rtol=1e-12)
    assert not found[:, 1].any()


def test_where_there_is_none():
    for rhs in (lambda x: 1 + x**2), (lambda x: jnp.exp(-x)), (lambda x: 1 / (1 + x**2)):
        assert jc.equilibria(scalar(rhs, 1), starts=64) == []
        with pytest.raises(jc.InputError, match="no equilibrium"):
            jc.equilibrium(scalar(rhs, 1))


def test_lorenz_stability_over_three_parameters():
    grid = {"sigma": np.linspace(5, 20, 12), "rho": np.linspace(12, 40, 13), "beta": [1, 2, 8 / 3]}
    result = jc.stability(jc.load("lorenz").replace(x=8, y=8, z=25), grid)
    sigma, rho, beta = result.sigma, result.rho, result.beta
    assert result.state.dims == ("sigma", "rho", "beta", "component")
    assert (result.stable == (rho * (sigma - beta - 1) < sigma * (sigma + beta + 3))).all()
    assert abs(result.state.sel(component="x") ** 2 - beta * (rho - 1)).max() < 1e-11
    assert abs(result.eigenvalues.prod("order") / (2 * sigma * beta * (1 - rho)) - 1).max() < 1e-12


def test_stability_goes_over_to_the_face_where_the_predator_starves():
    result = jc.stability(predator_and_prey(), {"K": [0.9, 1.1, 2.9, 3.1]})
    assert_allclose(result.state[0], [0.9, 0], atol=1e-14)
    assert result.unstable.values.tolist() == [0, 0, 0, 2]


def test_starts_choose_among_coexisting_states():
    result = jc.stability(CUSP.replace(a=0), jc.pairs(x=[-2, 0.2, 1.2], b=[3, 3, 4]))
    assert_allclose(result.state[:, 0], [-(3**0.5), 0, 2], atol=1e-12)
    assert result.stable.values.tolist() == [True, False, True]


def test_a_member_with_no_equilibrium_shows_and_spoils_no_other():
    model = scalar(lambda x, a: a - x**2, 1, a=1)
    with pytest.warns(jc.JaxchainWarning, match="1 of 3 members"):
        result = jc.stability(model, {"a": [2, -1, 3]})
    assert flags(result.status) == ["ok", "no_equilibrium", "ok"]
    assert flags(result.type)[1] == "none" and not result.stable[1]
    assert np.isnan(result.state[1]) and np.isnan(result.eigenvalues[1])
    assert_array_equal(result.state[::2], jc.stability(model, {"a": [2, 3]}).state)


@pytest.mark.parametrize("verb", [jc.equilibrium, jc.equilibria, jc.stability])
def test_a_forced_model_is_refused(verb):
    with pytest.raises(jc.InputError, match="depends on the time"):
        verb(FORCED)


def test_stability_finds_the_far_equilibrium_just_beyond_a_fold():
    def bazykin(t, y, p):
        eaten = y[0] * y[1] / (1 + p["alpha"] * y[0])
        return y[0] - eaten - 0.01 * y[0] ** 2, eaten - y[1] - 0.6 * y[1] ** 2

    model = jc.Model(bazykin, {"x": 3, "y": 2}, {"alpha": 0.3}, positive=True)
    alphas, x = np.linspace(0.26, 0.3, 21), np.polynomial.Polynomial([0, 1])
    for alpha, state in zip(alphas, jc.stability(model, {"alpha": alphas}).state, strict=True):
        roots = (x - (1 + 0.6 * (1 - 0.01 * x) * (1 + alpha * x)) * (1 + alpha * x)).roots()
        assert state[0].item() == near(roots.real[roots.imag == 0].min(), 1e-8)


def test_changing_a_copy_of_a_point_leaves_the_point_alone():
    point = jc.equilibrium(CUSP)
    changed = copy.copy(point)
    changed.kind = "fold"
    assert (point.kind, changed.kind) == ("equilibrium", "fold") and changed.params == point.params
