"""Calls NumPy code from inside a JAX computation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxchain._util.pytrees import PyTree


def called_back(function: Callable[[np.ndarray], PyTree], shapes: PyTree, array: Any) -> PyTree:
    """`function(array)`, computed in NumPy when the JAX computation runs. `shapes` is its result's.

    It gets the axes of any enclosing `vmap` first, and must give them back. It must not use JAX,
    which may be waiting for it.
    """
    if jax.default_backend() != "cpu":
        return jax.pure_callback(
            lambda given: function(np.asarray(given)), shapes, array, vmap_method="expand_dims"
        )

    # On a CPU, pure_callback copies a large argument on the threads that it is itself holding up.
    def in_place(_: Any, buffers: PyTree, given: Any) -> None:
        results = function(np.asarray(given))
        for buffer, result in zip(*map(jax.tree.leaves, (buffers, results)), strict=True):
            np.asarray(buffer)[...] = result

    return buffer_callback(in_place, shapes, vmap_method="expand_dims")(array)
