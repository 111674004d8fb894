"""Rows of members, grouped and sampled."""

import numpy as np


def groups_of(keys: np.ndarray) -> dict[int, np.ndarray]:
    """The rows that have each key."""
    order = np.argsort(keys, kind="stable")
    values, firsts = np.unique(keys[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, firsts)[1:], strict=True))


def evenly(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the rows, evenly spaced."""
    count = min(count, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / max(count, 1)).astype(int)]
