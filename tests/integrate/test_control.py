"""The step size controller, against a method whose scaled error is exactly (h / h0) ** order."""

import jax
import numpy as np
import pytest

from jaxchain._integrate.control import step_factor

ORDERS = [1, 2, 3, 4.5, 5, 8, 10, 12, 14, 16]


def steps_from(first, order, count=40):
    """The step sizes (attempt, start) that the controller tries, in units of h0."""
    factor, steps = jax.jit(step_factor, static_argnums=1), [first]
    for _ in range(count):
        steps.append(steps[-1] * np.asarray(factor(steps[-1] ** order, order)))
    return np.array(steps)


@pytest.mark.parametrize("order", ORDERS)
def test_it_soon_settles_just_below_the_longest_step_that_passes(order):
    steps = steps_from(np.geomspace(1e-6, 1e6, 301), order)
    # Six decades take nine steps at the greatest factor, of 5.
    assert ((steps[14:] > 0.6) & (steps[14:] < 0.9)).all()
    assert np.ptp(steps[-1]) < 1e-3


@pytest.mark.parametrize("order", ORDERS)
def test_an_accepted_step_is_never_followed_by_a_rejected_one(order):
    accepted, following = steps_from(np.geomspace(1e-6, 1, 301), order, 1)
    assert (accepted <= 1).all() and (following < 1).all()


@pytest.mark.parametrize("order", ORDERS)
def test_a_rejected_step_shrinks_and_the_more_so_for_a_larger_error(order):
    errors = np.array([0, *np.geomspace(1e-300, 1e300, 2001), np.inf, np.nan, -np.nan])
    factors = np.asarray(jax.jit(step_factor, static_argnums=1)(errors, order))
    assert (np.diff(factors) <= 0).all() and (factors[~(errors < 1)] < 0.9).all()
    # Within the limits that Hairer, Nørsett and Wanner advise, even for no error or for NaN.
    assert 1.5 <= factors[0] <= 5 and 0.1 <= factors[-1] <= 0.5
