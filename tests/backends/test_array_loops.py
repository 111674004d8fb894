"""Array operations that stay as loops give what JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lanes import fused
from numpy.testing import assert_allclose

from jaxchain._backends.ir.loops import choice
from jaxchain._backends.ir.loops.lu import elimination_for


def pattern(n, density=0.2):
    rng = np.random.default_rng(n)
    return rng.normal(size=(n, n)) * (rng.uniform(size=(n, n)) < density)


def places(n):
    return np.random.default_rng(n).integers(0, n, 2 * n)


# Each makes a vector from two of its length.
OPERATIONS = {
    "arithmetic": lambda x, y: x * y - 0.3 * x / (1 + y**2),
    "functions": lambda x, y: jnp.tanh(x) + jnp.exp(-(y**2)) * jnp.log1p(abs(x)) ** 1.2,
    "where": lambda x, y: jnp.where(x > y, x, jnp.maximum(y, 0.1)),
    "stencil": lambda x, y: (jnp.roll(x, 1) - jnp.roll(x, -2)) * jnp.roll(y, -1),
    "ends": lambda x, y: jnp.pad(jnp.diff(x, 2), 1) + y.at[0].set(x[-1]).at[2:5].multiply(2),
    "reversed": lambda x, y: jnp.concatenate([x[::2], y[1::2]])[::-1],
    "sums": lambda x, y: x / jnp.linalg.norm(y) + x.mean() * y.max() - x.min(),
    "dot": lambda x, y: y - x * (x @ y) / len(x),
    "outer": lambda x, y: jnp.sin(x[:, None] - y).mean(axis=1) + jnp.outer(x, y).min(axis=0),
    "dense": lambda x, y: (pattern(len(x), 1) @ x + y @ pattern(len(x), 1)) / len(x),
    "sparse": lambda x, y: pattern(len(x)) @ x + (pattern(len(x)) * x[:, None]).T @ y,
    "matrices": lambda x, y: (jnp.stack([x, y, x * y]) @ jnp.outer(y, x)).sum(axis=0) / len(x),
    "gather": lambda x, y: x[places(len(x))].reshape(-1, 2).prod(axis=1) + y,
    "scatter": lambda x, y: y.at[places(len(x))].add(jnp.append(x, y)),
    "cumulative": lambda x, y: jnp.cumsum(x) / len(x) + y,
    "chosen": lambda x, y: x[:9][jnp.argmax(y[:9])] + y * (x > 0).any() * (y > 0).sum(),
    "derivative": lambda x, y: jax.jvp(lambda z: z * jnp.sin(pattern(len(x)) @ z), (x,), (y,))[1],
}


@pytest.fixture(autouse=True)
def always_loops(monkeypatch):
    monkeypatch.setattr(choice, "MOST_UNROLLED", -1)


def assert_as_jax(function, rows, dtype=np.float64):
    expected = jax.vmap(function)(rows.astype(dtype).astype(float))
    tolerance = 300 * np.finfo(dtype).eps
    assert_allclose(fused(function, rows, dtype), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("size", "dtype"),
    [(37, np.float64), (12, np.float32), pytest.param(300, np.float64, marks=pytest.mark.slow)],
)
def test_each_operation(size, dtype):
    rows = np.random.default_rng(0).uniform(-1, 1, (19, 2, size))
    assert_as_jax(lambda row: jnp.stack([f(*row) for f in OPERATIONS.values()]), rows, dtype)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.integers(8, 70),
    st.lists(st.tuples(st.sampled_from([*OPERATIONS]), st.integers(1, 3)), min_size=2, max_size=7),
)
def test_any_sequence_of_them(size, steps):
    """This tries the fusion of loops, and the reuse of memory."""

    def function(row):
        values = [*row]
        for name, back in steps:
            values.append(jnp.sin(OPERATIONS[name](values[-1], values[-1 - back % len(values)])))
        return jnp.stack([values[-1], values[len(values) // 2]])

    assert_as_jax(function, np.random.default_rng(size).uniform(-1, 1, (3, 2, size)))


@pytest.mark.parametrize("density", [0.05, 1])
def test_a_linear_system_is_solved(density):
    reads = (pattern(30, density) != 0) | np.eye(30, dtype=bool)
    elimination = elimination_for(reads)
    rows = np.random.default_rng(0).uniform(-1, 1, (3, 32, 30))

    def solved(row):
        return elimination.solved(elimination.factors_of(row[:30] * reads, 9.0), row[30:])

    expected = np.linalg.solve(9 * np.eye(30) - rows[:, :30] * reads, rows[:, 30:].swapaxes(1, 2))
    assert_allclose(fused(solved, rows), expected.swapaxes(1, 2), atol=1e-15)
