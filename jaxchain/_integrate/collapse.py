"""Finds the orbits of a map that rounding has put on an unstable fixed point.

A map that doubles, as the tent map does, shifts out one bit of a float at each iterate. And an
orbit of 4 x (1 - x) that passes within 1e-8 of 1/2 goes to exactly 1, and then stays at 0.
"""

import numpy as np

from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.field import Field
from jaxchain._util.errors import warn
from jaxchain._util.flags import Status

from .member import Ending, Member

_FAR = 1e-3  # Of its range: a start that is further off was not put there on purpose.
_UNSTABLE = 1.001
_SAMPLE, _MOST_COMPONENTS = 256, 50


def warn_if_collapsed(field: Field, members: Member, end: Ending) -> bool:
    """Warns if some have, and returns whether it did. A clipped map may reach one in earnest."""
    first, last = members.augmented[:, 0], end.augmented[:, 0].astype(float)
    is_clipped = field.uses({"max", "clamp"}) or members.per_threshold is not None
    if is_clipped or field.noise or last.shape[1] > _MOST_COMPONENTS:
        return False
    has_moved = abs(last - first) > _FAR * (end.high - end.low)
    rows = np.flatnonzero(has_moved.any(axis=1) & (end.status == Status.OK) & (end.steps > 2))
    changes, jacobians = linearise(field, last[rows], members.params[rows], LARGE_TILE, end.t[rows])
    is_fixed = ~changes.any(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
    moved = has_moved[rows[is_fixed]]
    blocks = (jacobians[is_fixed] + np.eye(last.shape[1])) * moved[:, None] * moved[:, :, None]
    blocks = blocks[abs(blocks).sum(axis=2).max(axis=1, initial=0) > _UNSTABLE]
    sample = blocks[:: max(len(blocks) // _SAMPLE, 1)]
    if has_collapsed := bool((abs(np.linalg.eigvals(sample)) > _UNSTABLE).any()):
        warn(
            "Some orbits have landed exactly on an unstable fixed point, and stay there. That is "
            "nearly always rounding, as in a map whose slope is exactly 2, and what follows is not "
            "the map's behaviour. Move a parameter or the start by a hair, as from 2 to 1.9999999."
        )
    return has_collapsed
