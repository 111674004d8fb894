import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxchain._integrate.control import step_factor


@pytest.mark.parametrize("order", [1, 2, 3, 4.5, 5, 8, 10, 16])
def test_the_step_factor_is_nearly_a_root_of_the_excess(order):
    power = min(32 // order, 31) / 32  # 1 / order, rounded down to five binary digits.
    aim = 0.7 ** min(1 / power, 8)
    excess = aim * np.geomspace(1e-3, 1e3, 200)
    exact = np.clip((aim / excess) ** power, 0.2, 5)
    assert_allclose(step_factor(excess, order), exact, rtol=0.1)


@pytest.mark.parametrize("order", [1, 2, 3, 4.5, 5, 8, 10, 16])
def test_a_rejected_step_shrinks_and_the_more_so_for_a_larger_error(order):
    factors = np.asarray(step_factor(np.geomspace(1e-300, 1e300, 2001), order))
    assert (np.diff(factors) <= 0).all() and factors[1000] < 0.9
    special = np.array([0, np.inf, np.nan, -np.nan])
    assert_array_equal(step_factor(special, order), [5, 0.2, 0.2, 0.2])
