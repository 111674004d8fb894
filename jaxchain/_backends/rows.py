"""Compiles a JAX function of one row for code that works in NumPy, with XLA as the fallback."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxchain._util.cache import Cache
from jaxchain._util.jit import on_host, quick_jit

from .cpu.rows import RowCode, RowKernel, compile_rows
from .cpu.target import Target
from .disk import disk_cached
from .ir.graph import Untranslatable
from .program import SPARSE

RowFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From rows (row, value) and a vector that they share, to a float64 result for each row."""

_kernels = Cache[RowKernel | None]()


def compiled_rows(
    function: Callable[[jax.Array, jax.Array], jax.Array],
    key: Any,
    sizes: tuple[int, int],
    tile: int,
) -> RowFunction:
    """`function(row, shared)` for vectors of these `sizes`, over many rows.

    `key` must hold all that it depends on: it is not even traced if the disk cache has its code.
    What the translator lacks, or finds too large, is left to XLA, which takes `tile` rows a call.
    """
    inputs = function.__module__, function.__qualname__, key, sizes
    if kernel := _kernels.get(inputs, lambda: _kernel(function, inputs, sizes)):
        return kernel
    mapped = quick_jit(jax.vmap(function, (0, None)))
    return lambda rows, shared: in_tiles(lambda at: mapped(rows[at], shared), len(rows), tile)


def _kernel(
    function: Callable[..., jax.Array], inputs: Any, sizes: tuple[int, int]
) -> RowKernel | None:
    target = Target.host()

    def compiled() -> RowCode | str:
        specs = tuple(jax.ShapeDtypeStruct((size,), np.float64) for size in sizes)
        try:
            with on_host():
                return compile_rows(function, specs, target)
        except Untranslatable as reason:
            return str(reason)

    code = disk_cached((inputs, target), compiled)
    return RowKernel(code, target) if isinstance(code, RowCode) else None


def with_jacobian(function: Callable[[jax.Array], jax.Array], at: jax.Array) -> jax.Array:
    """A vector function's value and then its Jacobian, as the columns of one matrix.

    The axes are marked as sparse, so that an entry that is always zero costs nothing.
    """
    axes = checkpoint_name(np.eye(len(at), dtype=at.dtype), SPARSE)
    value, columns = jax.vmap(lambda v: jax.jvp(function, (at,), (v,)), out_axes=(None, 1))(axes)
    return jnp.concatenate([value[:, None], columns], axis=1)


def in_tiles(function: Callable[[np.ndarray], jax.Array], count: int, tile: int) -> np.ndarray:
    """The results for `count` rows, from a compiled function of exactly `tile` row numbers.

    The last tile is filled up with copies of the last row.
    """
    rows = np.minimum(np.arange(max(1, -(-count // tile)) * tile), count - 1).reshape(-1, tile)
    with on_host():
        tiles = [function(chosen) for chosen in rows]
    return np.concatenate([np.asarray(part) for part in tiles], dtype=float)[:count]
