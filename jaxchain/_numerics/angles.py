"""Angles, reduced to one turn."""

from typing import Any

import numpy as np

_SEAM = 0.0137  # In turns. It keeps the cut away from 0 and from pi, where symmetric states lie.


@np.errstate(invalid="ignore", divide="ignore")
def within_a_turn(values: Any, turns: Any, centre: Any = 0.0) -> Any:
    """The values, moved by whole `turns` to within about half of one of the `centre`.

    Where a turn is 0, infinite or NaN, the value is no angle and stays as it is.
    """
    shift = turns * np.round((values - centre) / turns - _SEAM)
    return values - np.nan_to_num(shift)
