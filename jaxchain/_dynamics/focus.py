"""Fits a member's tolerances to its recent motion.

The solver allows each component an error in proportion to its range so far. After a start far
from a small attractor, that is mostly the range of the transient, and the attractor would be lost
in the noise.
"""

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member

# The least range, in roundings of the former one over rtol, so that no tolerance falls to what
# the field's own rounding gives. Near zero only a thousandth of the range counts.
_LEAST, _LEAST_NEAR_ZERO, _NEAR_ZERO = 10, 1e4, 1e-3


def focused(
    sweep: Sweep, members: Member, low: np.ndarray, high: np.ndarray, extent: np.ndarray
) -> Member:
    """The members, as if each component had only moved between `low` and `high`.

    `extent` is the range that it has had since time 0. A range that the model declares stays.
    """
    if np.isfinite(turns := sweep.full_turns).any():  # An angle's range is at most its last turn.
        state = members.augmented[:, 0]
        low, high, extent = (
            np.fmax(low, state - turns),
            np.fmin(high, state + turns),
            np.fmin(extent, turns),
        )
    is_near_zero = np.maximum(abs(low), abs(high)) < _NEAR_ZERO * extent
    roundings = np.where(is_near_zero, _LEAST_NEAR_ZERO, _LEAST)
    least = extent * roundings * np.finfo(sweep.field.dtype).eps / members.rtol[:, None]
    margin = np.maximum(least - (high - low), 0)
    low, high = np.maximum(low - margin, members.low), np.minimum(high + margin, members.high)
    declared = np.array([sweep.model.scales.get(name, 0) for name in sweep.layout.components])
    return members._replace(low=low, high=np.maximum(high, low + declared))
