"""The vector versions of the elementary functions, against the C library over their whole range."""

import jax.numpy as jnp
import numpy as np
import pytest
from lanes import fused_table
from numpy.testing import assert_allclose

EPS = np.finfo(float).eps
_random = np.random.default_rng(0)


def spread(low, high):
    """Magnitudes from 10**low to 10**high, with both signs."""
    return 10 ** _random.uniform(low, high, 20_000) * _random.choice([-1, 1], 20_000)


RANGES = {
    "exp": np.r_[spread(-20, 2), _random.uniform(-708, 709.7, 20_000)],
    "expm1": np.r_[spread(-300, 2), _random.uniform(-50, 709.7, 20_000)],
    "log": np.r_[abs(spread(-307, 308)), 1 + spread(-16, -0.1)],
    "log1p": np.r_[spread(-300, -0.01), abs(spread(0, 300))],
    "tanh": np.r_[spread(-300, 3), spread(-2, 1)],
    "sin": np.r_[spread(-300, 300), spread(-1, 10), np.pi * np.arange(1, 1e4)],
    "cos": np.r_[spread(-300, 300), spread(-1, 10), np.pi * np.arange(0.5, 1e4)],
}
POWERS = np.c_[abs(spread(-140, 140)), _random.uniform(-2, 2, 20_000)]
COUNT = max(map(len, RANGES.values()))


@pytest.fixture(scope="module")
def found():
    functions = {name: lambda row, name=name: getattr(jnp, name)(row[0]) for name in RANGES}
    rows = {name: np.c_[x, x] for name, x in RANGES.items()} | {"power": POWERS}
    return fused_table(
        functions | {"power": lambda row: row[0] ** row[1]},
        {name: np.resize(each, (COUNT, 2)) for name, each in rows.items()},
    )


@pytest.mark.parametrize("name", RANGES)
def test_within_a_few_units_of_the_last_place(found, name):
    x = RANGES[name]
    assert_allclose(found[name][: len(x)], getattr(np, name)(x), rtol=4 * EPS)


def test_powers_of_tiny_populations(found):
    assert_allclose(found["power"][: len(POWERS)], np.power(*POWERS.T), rtol=4 * EPS)
