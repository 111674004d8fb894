"""Checks of the numbers that a user gives. Each returns the value in a plain type."""

import math
import operator
import reprlib
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    import numpy as np


def finite_number(name: str, value: Any) -> float:
    """`value` as a finite float, or an error that names the argument."""
    try:
        is_complex = getattr(getattr(value, "dtype", None), "kind", "") == "c"
        if isinstance(value, str | bytes) or getattr(value, "shape", ()) != () or is_complex:
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be one real number, not {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(
            f"{name} is {'NaN' if math.isnan(number) else number}: give a finite number."
        )
    return number


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero, or an error that names the argument."""
    number = finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' * or_zero}positive, not {number:g}.")
    return number


def counting_number(name: str, value: Any) -> int:
    """`value` as an int of at least 1, or an error that names the argument."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        number = 0
    if number < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return number


def finite_array(name: str, values: Any) -> "np.ndarray":
    """One number or a row of them, as a new float64 array."""
    array = finite_entries(name, values)
    if array.ndim > 1:
        raise InputError(f"{name} must be a 1-D array, not one of shape {array.shape}.")
    return array


def finite_entries(name: str, values: Any) -> "np.ndarray":
    """The same for an array of any shape."""
    import numpy as np  # The command line imports this module before it knows of work to do.

    values = values.toarray() if hasattr(values, "toarray") else values  # SciPy's sparse arrays.
    try:
        given = np.asarray(np.ma.filled(values, np.nan) if np.ma.is_masked(values) else values)
        if given.dtype.kind not in "fiubO":
            raise TypeError
        array = given.astype(np.float64)
    except (TypeError, ValueError):
        is_nested = isinstance(values, list | tuple) and any(map(np.iterable, values))
        what = "real numbers" + ", in rows of one length" * is_nested
        raise InputError(f"{name} must be {what}, not {reprlib.repr(values)}.") from None
    if array.size == 0:
        raise InputError(f"{name} is empty: give at least one value.")
    for position in np.flatnonzero(~np.isfinite(array))[:1]:
        index = ",".join(map(str, np.unravel_index(position, array.shape)))
        finite_number(f"{name}[{index}]" if array.ndim else name, array.flat[position])
    return array
