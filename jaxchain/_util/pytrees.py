"""Operations on every leaf of a pytree of arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any


def take(members: PyTree, rows: np.ndarray | slice | int) -> PyTree:
    """Some rows of arrays whose first axis is the member."""
    return jax.tree.map(lambda leaf: leaf[rows], members)


def put(members: PyTree, rows: np.ndarray | slice, some: PyTree) -> None:
    """The inverse of `take`: writes `some` into those rows, in place."""
    for whole, part in zip(jax.tree.leaves(members), jax.tree.leaves(some), strict=True):
        whole[rows] = part


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` on two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
