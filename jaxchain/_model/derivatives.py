"""Derivatives of an autonomous field at many states, for code that works in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._util.cache import cached
from jaxchain._util.jit import on_host, quick_jit

from .field import Field

# Rows of one call. Two sizes mean two compilations at most, whatever the number of states.
SMALL_TILE, LARGE_TILE = 16, 512


def autonomous_rhs(field: Field, state: jax.Array, params: jax.Array) -> jax.Array:
    """The right-hand side of a field that does not depend on the time."""
    return field(jnp.zeros((), np.float64), state, params)


def value_and_jacobian(function: Callable[..., jax.Array], at: jax.Array) -> tuple[Any, Any]:
    """Both from one forward-mode pass."""
    jacobian, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(at)
    return value, jacobian


def linearise(
    field: Field, states: np.ndarray, params: np.ndarray, tile: int = SMALL_TILE
) -> tuple[np.ndarray, np.ndarray]:
    """The right-hand sides (row, n) and Jacobians (row, n, n) at rows of states and parameters."""
    if not len(states):
        return np.empty(states.shape), np.empty((*states.shape, states.shape[1]))
    both = _at_rows(_linearisation(field), field, states, params, tile)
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
    return _at_rows(_derivatives(field), field, paths, params, SMALL_TILE)


def in_tiles(function: Callable[[np.ndarray], jax.Array], count: int, tile: int) -> np.ndarray:
    """The results for `count` rows, from a compiled function of exactly `tile` row numbers.

    The last tile is filled up with copies of the last row.
    """
    rows = np.minimum(np.arange(max(1, -(-count // tile)) * tile), count - 1).reshape(-1, tile)
    with on_host():
        tiles = [function(chosen) for chosen in rows]
    return np.concatenate([np.asarray(part) for part in tiles], dtype=float)[:count]


def _at_rows(
    function: Callable[..., jax.Array],
    field: Field,
    states: np.ndarray,
    params: np.ndarray,
    tile: int,
) -> np.ndarray:
    with np.errstate(over="ignore"):
        states, params = (np.asarray(array, field.dtype) for array in (states, params))
    return in_tiles(lambda rows: function(states[rows], params[rows]), len(states), tile)


@cached
def _linearisation(field: Field) -> Callable[..., jax.Array]:
    def one(state: jax.Array, params: jax.Array) -> jax.Array:
        return jnp.column_stack(
            value_and_jacobian(lambda x: autonomous_rhs(field, x, params), state)
        )

    return quick_jit(jax.vmap(one))


@cached
def _derivatives(field: Field) -> Callable[..., jax.Array]:
    def one(path: jax.Array, params: jax.Array) -> jax.Array:
        return jnp.stack(along_path(lambda x: autonomous_rhs(field, x, params), jnp.unstack(path)))

    return quick_jit(jax.vmap(one))
