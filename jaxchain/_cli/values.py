"""Parses numbers, lists and ranges as they are typed on the command line."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from jaxchain._util.checks import counting_number, finite_number
from jaxchain._util.errors import InputError

FORMS = "lo:hi:n, lo:hi:n:log or a list a,b,c"
_LONGEST_RANGE = 10**8  # 800 MB of values. A longer range is refused before it is allocated.


def number(name: str, text: str) -> float:
    """A decimal number, or a fraction such as 8/3."""
    numerator, slash, denominator = text.partition("/")
    try:
        value = float(numerator) / float(denominator) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name}: {text!r} is not a number such as 0.4, 1e-3 or 8/3.") from None
    return finite_number(name, value)


def numbers(name: str, text: str) -> Any:
    """The array of a list a,b,c, or of a range lo:hi:n or lo:hi:n:log."""
    import numpy as np

    if ":" not in text:
        return np.array([number(name, part) for part in text.split(",")])
    parts = text.split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(f"{name}: cannot read {text!r}. Write {FORMS}.")
    low, high = number(name, parts[0]), number(name, parts[1])
    count = counting_number(f"The n in {name}={text}", number(name, parts[2]))
    if (low == high) != (count == 1):
        cause = "is empty, as its ends are equal" if low == high else "needs n of 2 or more"
        raise InputError(f"The range {name}={text} {cause}. For one value, give just that number.")
    if count > _LONGEST_RANGE:
        raise InputError(f"The range {name}={text} is too large for memory. Use fewer values.")
    if len(parts) == 3:
        return np.linspace(low, high, count)
    if min(low, high) <= 0:
        raise InputError(f"The range {name}={text} has log spacing, so both ends must be positive.")
    return np.geomspace(low, high, count)


def bounds(name: str, text: str) -> tuple[float, float]:
    """The two ends of a range that is written lo:hi."""
    if text.count(":") != 1:
        raise InputError(f"{name}: cannot read {text!r}. Write lo:hi; the steps choose themselves.")
    low, high = text.split(":")
    return number(name, low), number(name, high)


def bounds_or_numbers(name: str, text: str) -> Any:
    return bounds(name, text) if text.count(":") == 1 else numbers(name, text)


def surface(text: str) -> tuple[str, float]:
    """The quantity and the level of a section that is written name=value."""
    [plane] = assignments("--surface", [text], number).items()
    return plane


def names(text: str) -> list[str]:
    """The items of a list such as x,A[0,2], whose commas within brackets belong to a name."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text)]


def number_or_numbers(name: str, text: str) -> Any:
    """One number, or the entries a,b,c of an array, with semicolons between a matrix's rows."""
    rows = [[number(name, part) for part in row.split(",")] for row in text.split(";")]
    return rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 else rows[0][0]


def assignments(
    option: str, texts: Iterable[str], read: Callable[[str, str], Any]
) -> dict[str, Any]:
    """The values of an option's name=value texts, each parsed by `read(name, text)`."""
    values: dict[str, Any] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{option} needs name=value, not {text!r}.")
        if name in values:
            raise InputError(f"{option} names {name} twice. Keep one.")
        values[name] = read(name, value)
    return values
