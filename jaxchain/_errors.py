"""The error and the warning that jaxchain raises, and the checks that many modules share."""

import contextlib
import difflib
import inspect
import math
import operator
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

_OURS = ("jaxchain", "jax")
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """A model, argument or file that jaxchain cannot use. The message says what to change."""


class JaxchainWarning(UserWarning):
    """Something about a run that its user should know, such as members that failed."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package and JAX, which may call back."""
    if (held := _held.get()) is not None:
        return held.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxchainWarning, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """This thread's alone, unlike `warnings.catch_warnings`."""
    token = _held.set(held := list[str]())
    try:
        yield held
    finally:
        _held.reset(token)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    guess = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There are none."
    return InputError(f"Unknown {what} {name!r}.{guess} {choices}")


def finite_number(name: str, value: Any) -> float:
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
    number = finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' * or_zero}positive, not {number:g}.")
    return number


def counting_number(name: str, value: Any) -> int:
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
    import numpy as np  # The command line imports this module before it knows of work to do.

    try:
        given = np.asarray(np.ma.filled(values, np.nan) if np.ma.is_masked(values) else values)
        if given.dtype.kind not in "fiubO":
            raise TypeError
        array = given.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, not {reprlib.repr(values)}.") from None
    if array.ndim > 1:
        raise InputError(f"{name} must be a 1-D array, not one of shape {array.shape}.")
    if array.size == 0:
        raise InputError(f"{name} is empty: give at least one value.")
    for position in np.flatnonzero(~np.isfinite(array))[:1]:
        finite_number(f"{name}[{position}]" if array.ndim else name, array.flat[position])
    return array
