"""Coordinates in which chosen components are replaced by their logarithms.

A population then keeps its relative accuracy in the deepest dip, and cannot step below zero.
Every user of these functions adds its own origin and units, since they serve different ends:

- `Chart` divides by a mean that is itself an unknown, so that a species can die out along a
  branch. Its compiled form chooses each component's formula while tracing.
- `Face` divides by a fixed size, since it is differentiated with respect to the parameters.
- `Orbit` only interpolates, which needs no units. `SectionSamples` divides by the attractor's
  extent, to measure distances in it.

The search for the nearest equilibrium uses log(x + c) instead. That is a metric, in which an
absent species must be at a finite distance.
"""

from typing import Any

LOG_FLOOR = 1e-305  # Just above the subnormal numbers: what has underflowed stays finite.


def to_logs(values: Any, logs: Any, *, floor: float | None = None) -> Any:
    """log(max(values, floor)) where the mask `logs` is set, and `values` elsewhere.

    The mask broadcasts against `values`, which may be traced.
    """
    xp = values.__array_namespace__()
    # The other components are hidden from the logarithm, or their derivatives could be NaN.
    chosen = xp.where(logs, values, 1)
    return xp.where(logs, xp.log(chosen if floor is None else xp.maximum(chosen, floor)), values)


def from_logs(u: Any, logs: Any, *, low: float | None = None, high: float | None = None) -> Any:
    """The inverse of `to_logs`, with the logarithms first clipped to `low` and `high`."""
    xp = u.__array_namespace__()
    chosen = xp.where(logs, u, 0)
    chosen = chosen if low is None else xp.maximum(chosen, low)
    chosen = chosen if high is None else xp.minimum(chosen, high)
    return xp.where(logs, xp.exp(chosen), u)
