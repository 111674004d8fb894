"""Numbers as the summaries print them."""

import numpy as np


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def value_range(values: np.ndarray, digits: int) -> str:
    """The least and the greatest finite value, to so many significant digits."""
    values = values[np.isfinite(values)]
    if not values.size:
        return "none"
    low, high = (f"{value:.{digits}g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
