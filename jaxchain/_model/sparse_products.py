"""Convolutions and products with JAX's sparse matrices, as gathers and sums.

The compiled engines and the reading of structure know only those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .terms import Form, Term, Values

_MOST_TERMS = 10**6  # Of a convolution. A larger one is left as it is.


def as_sums(term: Term) -> Form | None:
    """How to compute such a term, or None for any other."""
    if term.name == "conv_general_dilated":
        return _convolution(term)
    return _sparse_product(term) if term.name in ("bcoo_dot_general", "bcsr_dot_general") else None


def _convolution(term: Term) -> Form | None:
    """One with a single channel, as `jnp.convolve` and `jax.scipy.signal.convolve` make."""
    (signal, kernel), params = term.args, term.params
    of_signal, of_kernel, of_result = params["dimension_numbers"]
    sides = [kernel.aval.shape[axis] for axis in of_kernel]
    shape = [term.aval.shape[axis] for axis in of_result]
    if sides[:2] != [1, 1] or not 0 < term.aval.size * kernel.aval.size <= _MOST_TERMS:
        return None
    pads = zip(params["padding"], params["lhs_dilation"], strict=True)
    padding = [(0, 0, 0)] * 2 + [(*ends, dilation - 1) for ends, dilation in pads]
    starts = np.indices(shape[2:]).reshape(len(shape) - 2, -1).T * params["window_strides"]
    shifts = np.indices(sides[2:]).reshape(len(shape) - 2, -1).T * params["rhs_dilation"]

    def form(value: Values) -> jax.Array:
        given = jnp.transpose(value(signal), of_signal).astype(term.aval.dtype)
        padded = lax.pad(given, jnp.zeros((), given.dtype), padding)
        places = np.ravel_multi_index(tuple((starts + shifts[:, None]).T), padded.shape[2:])
        weights = jnp.transpose(value(kernel), of_kernel).ravel().astype(given.dtype)
        sums = padded.reshape(shape[0], -1)[:, places] @ weights
        return jnp.transpose(sums.reshape(shape), np.argsort(of_result).tolist())

    return form


def _sparse_product(term: Term) -> Form | None:
    """That of a matrix whose pattern is a constant."""
    (data, *pattern, dense), ((own, other), batch) = term.args, term.params["dimension_numbers"]
    size = term.params["lhs_spinfo"].shape
    is_matrix = len(size) == 2 and data.aval.ndim == len(own) == 1 and not batch[0]
    if not is_matrix or any(part.name != "constant" for part in pattern):
        return None
    indices = np.asarray(pattern[0].constant)
    if len(pattern) == 2:  # Compressed rows.
        rows = np.searchsorted(np.asarray(pattern[1].constant), np.arange(len(indices)), "right")
        indices = np.stack([rows - 1, indices], axis=1)
    kept = np.flatnonzero((indices < size).all(axis=1))  # The others are padding.
    sources, targets = indices[kept, own[0]], indices[kept, 1 - own[0]]

    def form(value: Values) -> jax.Array:
        entries = jnp.moveaxis(value(dense), other[0], 0)[sources]
        weights = jnp.asarray(value(data))[kept].reshape(-1, *[1] * (entries.ndim - 1))
        sums = jax.ops.segment_sum(weights * entries, targets, size[1 - own[0]])
        return sums.astype(term.aval.dtype)

    return form
