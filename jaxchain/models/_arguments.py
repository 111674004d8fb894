"""Checks of the arrays that the builders are given."""

import numpy as np
from numpy.typing import ArrayLike

from jaxchain import InputError


def matrix(name: str, given: ArrayLike, *, is_square: bool = False) -> np.ndarray:
    """A builder's argument as a matrix of floats."""
    array = _numbers(name, given)
    if array.ndim != 2 or not array.size or (is_square and array.shape[0] != array.shape[1]):
        hint = " Build the model from one, and give the stack to pairs." * (array.ndim == 3)
        raise InputError(
            f"{name} must be a {'square ' * is_square}matrix, not of shape {array.shape}.{hint}"
        )
    return array


def each(name: str, given: ArrayLike, count: int, what: str) -> np.ndarray:
    """One number, or one for each of so many, as a vector."""
    if (array := _numbers(name, given)).shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one number, or {count}: one for each {what}. It has shape "
            f"{array.shape}."
        )
    return array * np.ones(count)


def _numbers(name: str, given: ArrayLike) -> np.ndarray:
    try:
        array = np.array(given.toarray() if hasattr(given, "toarray") else given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of one length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinity. Give finite numbers.")
    return array
