"""The coefficients of jaxchain's own tableaux, against Butcher's conditions on rooted trees."""

import functools
import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

from jaxchain._integrate.steppers import rosenbrock
from jaxchain._integrate.steppers.verner import VERNER_9


@functools.cache
def trees(order):
    """Each is the sorted tuple of its root's branches."""
    if order == 1:
        return {()}
    return {
        tuple(sorted((*rest, branch)))
        for size in range(1, order)
        for branch in trees(size)
        for rest in trees(order - size)
    }


def size_of(tree):
    return 1 + sum(map(size_of, tree))


def density(tree):
    return size_of(tree) * math.prod(map(density, tree))


def worst_defect(weights, alpha, beta, order):
    """A Rosenbrock method has `beta` where a vertex has one branch (Hairer and Wanner, Solving
    Ordinary Differential Equations II, section IV.7). A Runge-Kutta method has beta = alpha."""

    def at_stages(tree):
        matrix = beta if len(tree) == 1 else alpha
        return math.prod((matrix @ at_stages(b) for b in tree), start=np.ones(len(weights)))

    return max(abs(density(tree) * (weights @ at_stages(tree)) - 1) for tree in trees(order))


def assert_order(weights, alpha, beta, order):
    assert max(worst_defect(weights, alpha, beta, k) for k in range(1, order + 1)) < 1e-10
    assert worst_defect(weights, alpha, beta, order + 1) > 1e-4


def textbook_coefficients():
    """From those that save products with the Jacobian. In fractions, since the sums cancel."""
    a, c = (np.vectorize(Fraction)(matrix) for matrix in (rosenbrock.A, rosenbrock.C))
    gamma = Fraction(rosenbrock.GAMMA)
    # The inverse of I / gamma - c is a finite series, since c is strictly triangular.
    gammas = gamma * sum(np.linalg.matrix_power(gamma * c, k) for k in range(len(c)))
    return (a @ gammas).astype(float), gammas.astype(float)


ALPHA, GAMMAS = textbook_coefficients()
SOLUTION, EMBEDDED = (rosenbrock.A[-1] + np.eye(8)[-1]) @ GAMMAS, ALPHA[-1]


def test_the_trees_are_all_there():
    assert [len(trees(order)) for order in range(1, 10)] == [1, 1, 2, 4, 9, 20, 48, 115, 286]


@pytest.mark.parametrize(("weights", "order"), [(SOLUTION, 5), (EMBEDDED, 4)])
def test_rodas_has_its_order_and_is_l_stable(weights, order):
    beta = ALPHA + GAMMAS
    assert_order(weights, ALPHA, beta, order)

    def growth(z):
        return abs(1 + z * weights @ np.linalg.solve(np.eye(8) - z * beta, np.ones(8)))

    assert max(map(growth, 1j * np.geomspace(1e-3, 1e4, 500))) < 1 + 1e-12
    assert growth(-1e9) < 1e-7


def test_rodas_treats_time_as_a_component():
    assert ALPHA.sum(axis=1) == approx(rosenbrock.NODES, abs=1e-14)
    assert GAMMAS.sum(axis=1) == approx(rosenbrock.OF_TIME, abs=1e-14)


def test_the_last_term_of_rodas_interpolant_is_that_of_the_fourth_derivative():
    """For y = t^k, over a step from 0 to 1."""
    nodes, of_time = np.array(rosenbrock.NODES), np.array(rosenbrock.OF_TIME)
    rates = [k * nodes ** (k - 1) + 2 * (k == 2) * of_time for k in range(1, 5)]
    assert [rosenbrock.QUARTIC @ GAMMAS @ each for each in rates] == approx(
        [0, 0, 0, -1], abs=1e-11
    )


def test_verners_pair_has_its_orders():
    a = np.array([np.pad(row, (0, 16 - len(row))) for row in ((), *VERNER_9.a_lower)])
    assert a.sum(axis=1)[1:] == approx(VERNER_9.c, abs=1e-14)
    assert_order(VERNER_9.b_sol, a, a, 9)
    assert_order(VERNER_9.b_sol - VERNER_9.b_error, a, a, 8)
