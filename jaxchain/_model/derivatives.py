"""Derivatives of a field at many states, for code that works in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.rows import RowFunction, compiled_rows, with_jacobian
from jaxchain._util.cache import cached

from .field import Field

# Rows of one call of XLA. Two sizes mean two compilations at most, whatever the number of states.
SMALL_TILE, LARGE_TILE = 16, 512
_ENTRIES_IN_A_TILE = 2**18  # Of its Jacobians.
_NOTHING = np.empty(0)


def autonomous_rhs(field: Field, state: jax.Array, params: jax.Array) -> jax.Array:
    """The right-hand side of a field that does not depend on the time."""
    return field(jnp.zeros((), np.float64), state, params)


def value_and_jacobian(function: Callable[..., jax.Array], at: jax.Array) -> tuple[Any, Any]:
    """Both from one forward-mode pass."""
    jacobian, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(at)
    return value, jacobian


def linearise(
    field: Field, states: np.ndarray, params: np.ndarray, tile: int = SMALL_TILE, times: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The right-hand sides (row, n) and Jacobians (row, n, n) at rows of states and parameters,
    and at one time or a time for each row."""
    if not len(states):
        return np.empty(states.shape), np.empty((*states.shape, states.shape[1]))
    columns = [states, params]
    if field.time_dependent:
        columns.append(np.broadcast_to(times, len(states))[:, None])
    both = _linearisation(field, tile)(np.concatenate(columns, axis=1), _NOTHING)
    return both[:, :, 0], both[:, :, 1:]


def along_path(f: Callable[[jax.Array], jax.Array], path: Sequence[jax.Array]) -> list[jax.Array]:
    """The derivatives of f(x(s)) at s = 0 from those of x(s), from order 0 (Faà di Bruno)."""

    def highest_and_lower(*terms: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        if len(terms) == 1:
            return f(terms[0]), []
        below, highest, lower = jax.jvp(highest_and_lower, terms[:-1], terms[1:], has_aux=True)
        return highest, [*lower, below]

    highest, lower = highest_and_lower(*path)
    return [*lower, highest]


def along_paths(field: Field, paths: np.ndarray, params: np.ndarray) -> np.ndarray:
    """`along_path` for arrays (path, order, component)."""
    rows = np.concatenate([paths.reshape(len(paths), -1), params], axis=1)
    return _derivatives(field, paths.shape[1])(rows, _NOTHING)


@cached
def _linearisation(field: Field, tile: int) -> RowFunction:
    n = field.layout.dimension
    size = n + field.layout.parameter_count

    def one(row: jax.Array, _: jax.Array) -> jax.Array:
        t, row = row[-1] if field.time_dependent else jnp.zeros(()), row.astype(field.dtype)
        return with_jacobian(lambda x: field(t, x, row[n:size]), row[:n])

    tile = int(np.clip(_ENTRIES_IN_A_TILE // n**2, 1, tile))
    return compiled_rows(one, field, (size + field.time_dependent, 0), tile)


@cached
def _derivatives(field: Field, orders: int) -> RowFunction:
    size = orders * field.layout.dimension

    def one(row: jax.Array, _: jax.Array) -> jax.Array:
        row = row.astype(field.dtype)
        path = jnp.unstack(row[:size].reshape(orders, -1))
        return jnp.stack(along_path(lambda x: autonomous_rhs(field, x, row[size:]), path))

    sizes = size + field.layout.parameter_count, 0
    return compiled_rows(one, field, sizes, SMALL_TILE)
