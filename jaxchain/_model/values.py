"""Values by name: numbers, and arrays whose entries are named N[3] and A[0,2]."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxchain._util.checks import finite_entries, finite_number
from jaxchain._util.errors import InputError

Shape = tuple[int, ...]

_ENTRY = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")
_MOST_SHOWN = 6  # Entries of an array, in a line of text.


class Values(dict[str, Any]):
    """A dict of numbers and arrays, in which an entry can be looked up by its name too.

    >>> Values(A=np.eye(2))["A[1,1]"]
    1.0
    """

    def __missing__(self, name: str) -> float:
        if name not in self:
            raise KeyError(name)
        array, index = entry_of(name)
        return float(self[array][index])

    def __contains__(self, name: object) -> bool:
        if super().__contains__(name):
            return True
        array, index = entry_of(name)
        return bool(index) and is_within(index, np.shape(super().get(array, 0)))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


@functools.lru_cache(64)
def entry_names(name: str, shape: Shape) -> tuple[str, ...]:
    """The names of an array's entries, in row-major order. A number has just its own."""
    return tuple(entry_name(name, index) for index in np.ndindex(shape))


def entry_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def entry_of(name: object) -> tuple[str, tuple[int, ...]]:
    """The array and the index that a name such as A[0,2] has. Any other name has no index."""
    if not (found := _ENTRY.fullmatch(str(name))):
        return str(name), ()
    index = tuple(map(int, found[2].split(",")))
    return (found[1], index) if entry_name(found[1], index) == name else (str(name), ())


def with_entries(names: Iterable[str], known: Sequence[str]) -> list[str]:
    """The names, with an array's entries among the `known` ones in place of its own."""
    found = []
    for name in names:
        own = [] if name in known else [entry for entry in known if entry_of(entry)[0] == name]
        found += own or [name]
    return found


def is_within(index: tuple[int, ...], shape: Shape) -> bool:
    return len(index) == len(shape) and all(map(int.__lt__, index, shape))


def entries(values: Mapping[str, Any]) -> dict[str, float]:
    """Every number by its own name."""
    return {
        entry: number
        for name, value in values.items()
        for entry, number in zip(
            entry_names(name, np.shape(value)), np.ravel(value).tolist(), strict=True
        )
    }


def checked_value(name: str, given: Any, shape: Shape | None = None) -> Any:
    """A user's value as a float, or as an array that cannot be changed, of `shape` if given."""
    is_array = isinstance(given, list | tuple) or getattr(given, "shape", ()) != ()
    if shape == () or (shape is None and not is_array):
        return finite_number(name, given)
    array = finite_entries(name, given)
    if shape is not None and array.shape != shape:
        raise wrong_shape(name, shape, array.shape)
    array.flags.writeable = False
    return array


def wrong_shape(name: str, shape: Shape, given: Shape, remedy: str = "") -> InputError:
    """The error for an array that was given a value of another shape."""
    what = f"one of shape {given}" if given else "one number"
    first = entry_name(name, (0,) * len(shape))
    return InputError(
        f"{name} is an array of shape {shape}, and was given {what}. "
        f"{remedy or 'Give the whole array'}, or name an entry, as in {first}."
    )


def assignments(values: Mapping[str, Any]) -> str:
    """The values as text, as in "x=1, N=[2, 3], A=(5 x 5 array)"."""
    return ", ".join(f"{name}={_as_text(value)}" for name, value in values.items())


def _as_text(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.12g}"
    if np.ndim(value) > 1:
        return f"({' x '.join(map(str, np.shape(value)))} array)"
    shown = [f"{entry:.6g}" for entry in value[:_MOST_SHOWN]]
    return f"[{', '.join(shown + [f'... {len(value)} in all'] * (len(value) > _MOST_SHOWN))}]"
