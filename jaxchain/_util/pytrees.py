"""Pytrees of NumPy arrays whose first axis is the member."""

from typing import Any

import jax
import numpy as np

PyTree = Any


def put(members: PyTree, rows: np.ndarray, some: PyTree) -> None:
    """The reverse of `take`, in place."""
    for whole, part in zip(jax.tree.leaves(members), jax.tree.leaves(some), strict=True):
        whole[rows] = part


def take(members: PyTree, rows: np.ndarray | slice) -> PyTree:
    """Some members' share of arrays whose first axis is the member."""
    return jax.tree.map(lambda leaf: leaf[rows], members)
