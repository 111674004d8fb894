"""Lookups in long tables, against NumPy and XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends.interpreter import interpret
from jax import lax
from lanes import Evaluation, fused, fused_table
from numpy.testing import assert_allclose, assert_array_equal

import jaxchain as jc
from jaxchain._backends.ir.blocks import trace_program
from jaxchain._backends.program import one_member

RANDOM = np.random.default_rng(0)
KNOTS = np.cumsum(RANDOM.uniform(0.001, 0.019, 100_000))
COLUMNS = RANDOM.standard_normal((len(KNOTS), 3))
HEIGHTS = COLUMNS[:, 0].copy()
ODD = [np.nan, np.inf, -np.inf, 1e300, -1e300, 3e7, -1.0, 0.0, KNOTS[0], KNOTS[77], KNOTS[-1]]
ROWS = np.c_[np.r_[ODD, RANDOM.uniform(-100, 1100, 26)], RANDOM.uniform(0.5, 2, 37)]


def row_at(x):
    return (100 * x).astype(int)


READERS = {
    "interp": lambda x, a: jnp.interp(x, KNOTS, HEIGHTS),
    "ends": lambda x, a: jnp.interp(x, KNOTS, HEIGHTS, left=a, right="extrapolate"),
    "periodic": lambda x, a: jnp.interp(x, KNOTS, a * HEIGHTS, period=777.0),
    "scaled": lambda x, a: jnp.interp(x, a * KNOTS + 1, (a * jnp.asarray(COLUMNS))[:, 2] ** 2),
    "made in the field": lambda x, a: jnp.interp(x, jnp.arange(1e5), jnp.asarray(COLUMNS)[:, 1]),
    "columns": lambda x, a: jax.vmap(jnp.interp, (None, None, 1))(x, KNOTS, COLUMNS),
    "two points": lambda x, a: jnp.interp(jnp.stack([x, a]), KNOTS, HEIGHTS),
    "searchsorted": lambda x, a: a * jnp.asarray(COLUMNS)[jnp.searchsorted(KNOTS, x) - 1],
    "two indices": lambda x, a: jnp.asarray(COLUMNS)[row_at(x), (2 * a).astype(np.int8)],
    "window": lambda x, a: lax.dynamic_slice(COLUMNS, (row_at(x), 1), (2, 2)),
    "filled": lambda x, a: jnp.take(COLUMNS, row_at(jnp.stack([x, a])), axis=0),
    "flags": lambda x, a: jnp.where(jnp.asarray(HEIGHTS > 0)[row_at(x) % 365], a, 0),
    "short": lambda x, a: jnp.interp(x, KNOTS[::1000], HEIGHTS[:100]),
}


@pytest.fixture(scope="module")
def read():
    def with_derivative(reader):
        return jax.jit(lambda row: jax.jvp(reader, tuple(row), (row[1], row[1] - 1)))

    functions = {name: with_derivative(reader) for name, reader in READERS.items()}
    in_xla = jax.jit(lambda rows: lax.map(lambda r: {n: f(r) for n, f in functions.items()}, rows))
    return fused_table(functions, ROWS), in_xla(ROWS)


@pytest.mark.parametrize("name", READERS)
def test_a_table_is_read_as_xla_reads_it_with_its_derivative(read, name):
    (value, slope), (expected, expected_slope) = (results[name] for results in read)
    assert_allclose(value, expected, rtol=1e-9, atol=1e-9)
    assert_allclose(slope[len(ODD) :], expected_slope[len(ODD) :], rtol=1e-7, atol=1e-7)


def test_interpolation_agrees_with_numpy(read):
    assert_allclose(read[0]["interp"][0], np.interp(ROWS[:, 0], KNOTS, HEIGHTS), atol=1e-12)


def traced_interpolation(length):
    program = Evaluation(
        lambda y: jnp.interp(y[0], KNOTS[:length], y[1] * HEIGHTS[:length], period=2e3),
        np.dtype(float),
    )
    return trace_program(program, one_member(ROWS))


def test_the_code_grows_only_with_the_depth_of_the_search():
    short, long = traced_interpolation(1000), traced_interpolation(100_000)
    assert len(long.summary) < 1.7 * len(short.summary)
    found = [interpret(long, row, [0.0])[1].item() for row in ROWS[-5:]]
    assert_allclose(found, ROWS[-5:, 1] * np.interp(ROWS[-5:, 0], KNOTS, HEIGHTS, period=2e3))


def test_a_table_that_is_changed_in_one_entry_is_read_anew():
    gains = np.ones(5000)
    model = jc.Model(
        lambda t, y, p: jnp.asarray(gains)[p["row"].astype(int)], {"x": 0}, {"row": 2500}
    )
    assert jc.simulate(model, 1, engine="fused").state.item() == pytest.approx(1)
    gains[2500] = 3
    assert jc.simulate(model, 1, engine="fused").state.item() == pytest.approx(3)


def test_the_remainder_is_exact():
    periods = RANDOM.uniform(0.01, 30, 3000)
    multiples = np.rint(10 ** RANDOM.uniform(0, 18, 3000)) * periods * RANDOM.choice([-1, 1], 3000)
    rows = np.c_[multiples + RANDOM.integers(-2, 3, 3000) * np.spacing(multiples), periods]
    found = fused(lambda y: (lax.rem(y[0], y[1]), 1 / abs(y[1])), rows)[0]
    assert_array_equal(found, np.fmod(*rows.T))
