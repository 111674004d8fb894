"""Each primitive that the translator knows, against XLA."""

import itertools
import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from lanes import fused, fused_table
from numpy.testing import assert_allclose

from jaxchain._backends.ir.graph import Untranslatable

SPECIAL = [np.nan, np.inf, -np.inf, 0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-30, -1e30, 700.0]
PAIRS = np.r_[
    list(itertools.product(SPECIAL, repeat=2)), np.random.default_rng(0).uniform(-50, 50, (16, 2))
]

UNARY_NAMES = """abs negative sign square sqrt cbrt reciprocal floor ceil round trunc exp exp2 expm1
log log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"""
BINARY_NAMES = "add subtract multiply divide power maximum minimum arctan2 heaviside mod"

UNARY = {name: getattr(jnp, name) for name in UNARY_NAMES.split()} | {
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "root": lambda x: x**0.3,
    "zeroth": lambda x: x**0,
    "times zero": lambda x: 0 * x,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "relu": jax.nn.relu,
    "erf": jax.scipy.special.erf,
    "clip": lambda x: jnp.clip(x, -1, 2),
    "is finite": lambda x: jnp.isfinite(x) * 1.0,
    "nan to num": jnp.nan_to_num,
    "bits": lambda x: lax.shift_right_logical(abs(x).view(jnp.int64), np.int64(53)) * 1.0,
}
BINARY = {name: getattr(jnp, name) for name in BINARY_NAMES.split()} | {
    "where": lambda x, y: jnp.where((x > y) | (y == 1), x, 2 * y),
    "cond": lambda x, y: lax.cond(x <= y, jnp.log, jnp.negative, y),
    "logic": lambda x, y: (~(x >= 0) & (y != x)).astype(x.dtype),
}


def assert_same(found, expected, what=""):
    """The same NaN and the same infinities, and the same numbers but for rounding."""
    assert_allclose(found, expected, rtol=2e-13, atol=1e-300, err_msg=what)


def reference(functions):
    """A function of rows that gives XLA's values for a dict of functions.

    XLA compiles a loop over the rows sooner than a `vmap`, and sooner still unoptimised.
    """
    every = partial(lax.map, lambda row: {name: f(row) for name, f in functions.items()})
    return jax.jit(every, compiler_options={"xla_backend_optimization_level": 0})


OPERATIONS = {name: lambda row, f=f: f(row[0]) for name, f in UNARY.items()} | {
    name: lambda row, f=f: f(row[0], row[1]) for name, f in BINARY.items()
}
operations_in_xla = reference(OPERATIONS)


@pytest.fixture(scope="module")
def operations():
    return fused_table(OPERATIONS, PAIRS), operations_in_xla(PAIRS)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_at_every_special_value(operations, name):
    found, expected = operations
    assert_same(found[name], expected[name])


def random_expression(seed):
    """Steps (operation, operand, operand). Values 0 and 1 are the inputs, 2 is a constant, and the
    steps' results follow."""
    draws, names = random.Random(seed), [*UNARY, *BINARY] + [*BINARY] * 2
    return [(draws.choice(names), draws.randrange(n), draws.randrange(n)) for n in range(3, 12)]


CONSTANTS = [0.0, 1.0, -1.0, 2.0, 0.7, np.inf, np.nan]
SEEDS = range(5 * len(CONSTANTS))


@pytest.fixture(scope="module")
def expressions():
    def values(seed, row):
        known = [row[0], row[1], jnp.asarray(CONSTANTS[seed % len(CONSTANTS)])]
        for name, i, j in random_expression(seed):
            known.append(OPERATIONS[name]((known[i], known[j])))
        return known

    return fused_table({seed: partial(values, seed) for seed in SEEDS}, PAIRS)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_expressions(expressions, seed):
    """XLA redoes each operation from the kernel's own operands, since whole expressions can be
    ill conditioned, and XLA would simplify log(exp(x))."""
    found = expressions[seed]
    for position, (name, i, j) in enumerate(random_expression(seed), 3):
        expected = operations_in_xla(np.c_[found[i], found[j]])[name]
        assert_same(found[position], expected, f"value {position} = {name} of values {i}, {j}")


MATRIX = np.random.default_rng(0).standard_normal((6, 6))
BANDED = np.eye(6) - np.eye(6, k=1)

ARRAY_CODE = {
    "unpacking": lambda y: jnp.array([a * b for a, b in zip(y, y[::-1], strict=True)]),
    "slices": lambda y: jnp.concatenate([y[1::2], y[-2:], y[4:0:-2]]),
    "matrix": lambda y: MATRIX @ y + y @ jnp.asarray(MATRIX),
    "sparse matrix": lambda y: BANDED @ y,
    "matrix of state": lambda y: y.reshape(2, 3) @ y.reshape(2, 3).T,
    "einsum": lambda y: jnp.einsum("bi,bj,ij->b", y.reshape(2, 3), y.reshape(2, 3), MATRIX[:3, :3]),
    "outer": lambda y: jnp.sin(y[:, None] - y).sum(axis=1),
    "at": lambda y: jnp.zeros(6).at[0].set(y[2]).at[2:5].add(y[:3]).at[-1].multiply(y[0]),
    "repeated at": lambda y: y.at[jnp.array([1, 1, 4])].add(y[:3]).at[::2].max(0),
    "dropped at": lambda y: y.at[jnp.array([9, 1])].set(y[:2]),
    "gather": lambda y: y[np.array([5, 0, 0, -1])] + jnp.take(y, jnp.array([0, 1, 2, 9])),
    "mask": lambda y: y[np.array([True, False] * 3)],
    "roll": lambda y: (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1),
    "pad": lambda y: jnp.diff(jnp.pad(y, 1), 2) + jnp.pad(y, 1, mode="edge")[2:],
    "reductions": lambda y: jnp.array([y.sum(), y.prod(), y.mean(), y.max(), y.min(), y[:0].sum()]),
    "any and all": lambda y: jnp.where((y > 1).any() & ~(y < 0).all(), y, -y),
    "cumulative": lambda y: jnp.cumsum(y) + jnp.cumprod(y[::-1]),
    "argmax": lambda y: jnp.argmax(y) - 2.0 * jnp.argmin(y),
    "norm": lambda y: y / jnp.linalg.norm(y),
    "softmax": jax.nn.softmax,
    "diag": lambda y: jnp.diag(y) + jnp.triu(jnp.outer(y, y)) * jnp.trace(jnp.diag(y)),
    "stacking": lambda y: jnp.hstack([jnp.tile(y[:2], 2), jnp.repeat(y[:2], 2), *jnp.split(y, 2)]),
    "powers": lambda y: 0.3 ** jnp.arange(6) * y ** jnp.arange(6),
    "cross": lambda y: jnp.cross(y[:3], y[3:]),
    "polyval": lambda y: jnp.polyval(jnp.array([1.0, -2, 3]), y),
    "select": lambda y: jnp.select([y < -1, y < 1], [y, y**2], 7.0),
    "switch": lambda y: lax.switch((y[0] > 0) + 1 * (y[1] > 0), [jnp.sin, jnp.cos, jnp.abs], y),
    "loop": lambda y: lax.fori_loop(0, 5, lambda i, z: z.at[i + 1].add(z[i] / 2), y),
    "scan": lambda y: lax.scan(lambda c, x: (c + x, c * x), 1.0, y, reverse=True)[1],
    "vmap and jit": jax.jit(jax.vmap(lambda x: x / (1 + x * x))),
    "gradient": jax.grad(
        lambda y: jnp.sum(jnp.tanh(MATRIX @ y)[1:] * y[np.array([0, 0, 1, 2, 3])])
    ),
    "constant solve": lambda y: jnp.linalg.inv(MATRIX) @ y,
    "table": lambda y: jnp.asarray(MATRIX[0])[(y[0] > 0) + 2 * (y[1] > 0)] * y[jnp.argmax(y)],
    "interpolation": lambda y: jnp.interp(y[0], jnp.linspace(-2, 2, 6), MATRIX[1]),
}


ROWS = np.random.default_rng(1).standard_normal((40, 6))
ROWS[np.arange(12), np.arange(12) % 6] = [np.nan, np.inf, 0] * 4
ORDINARY = slice(12, None)


@pytest.fixture(scope="module")
def array_code():
    """The value of each function, and its derivatives along two vectors."""

    def with_derivatives(function, y):
        return function(y), jax.vmap(jax.linearize(function, y)[1])(jnp.stack([y, y * y - 1]))

    # Under jit, so that the kernel and XLA share one trace.
    functions = {name: jax.jit(partial(with_derivatives, f)) for name, f in ARRAY_CODE.items()}
    return fused_table(functions, ROWS), reference(functions)(ROWS)


@pytest.mark.parametrize("name", ARRAY_CODE)
def test_array_code(array_code, name):
    found, expected = (results[name][0] for results in array_code)
    assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", ARRAY_CODE)
def test_derivatives_of_array_code(array_code, name):
    found, expected = (np.asarray(results[name][1])[ORDINARY] for results in array_code)
    assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


def test_float32():
    rows = np.random.default_rng(1).uniform(0.1, 3, (20, 2))
    found = fused(lambda y: jnp.exp(y[0]) * y[0] ** y[1] + jnp.sin(y[1]), rows, np.float32)
    assert found.dtype == np.float32
    assert_allclose(
        found,
        np.exp(rows[:, 0]) * rows[:, 0] ** rows[:, 1] + np.sin(rows[:, 1]),
        atol=1e-6,
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (jnp.sort, "'sort'"),
        (lambda y: lax.while_loop(lambda z: z[0] < 9, lambda z: z + 1, y), "'while'"),
        (lambda y: jnp.exp(1j * y).real, "complex"),
        (lambda y: lax.bitcast_convert_type(y, jnp.int32), "two sizes"),
        (lambda y: lax.shift_right_logical(y.astype(int), y.astype(int)), "small constant"),
    ],
)
def test_what_is_missing_is_named(function, named):
    with pytest.raises(Untranslatable, match=named):
        fused(function, np.ones((1, 3)))
