"""Which populations are present on an attractor.

Size is no guide: a present population may dip to 1e-30, and a lost one may still be at 1e-3. The
mean growth rate per head is. It is zero for one that is present. For one that is dying out it is
the rate at which it would invade the others' attractor, which is negative.
"""

from typing import NamedTuple

import numpy as np

from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.structure.signs import nonnegative
from jaxchain._util.pytrees import take

from .rest import Rest
from .rounds import Round

# E-foldings by which the peaks fall from a run's first quarter to its last: enough to count, and
# enough to look for longer.
_FALL, _DOUBTFUL_FALL = 0.7, 0.2
# The last of the three falls over the first, in a decline that goes on and in one that may.
_STEADY, _LASTING = 0.5, 0.25
# Of a population's start: below this, one whose peaks wander may be falling behind chaos's noise.
_FAR_BELOW = 0.05


class Decline(NamedTuple):
    """Masks (member, component)."""

    is_lost: np.ndarray
    is_doubtful: np.ndarray  # A longer run may change the verdict.


def populations_of(sweep: Sweep, roles: Roles, members: Member) -> np.ndarray:
    """The mask (member, component) of those that cannot be negative. No other can be lost."""
    states = members.augmented[:, 0]
    found = sweep.model.positive or nonnegative(sweep.field, states, members.params)
    return np.broadcast_to(found & ~roles.ignored, states.shape)


def decline_of(low: np.ndarray, high: np.ndarray) -> Decline:
    """From the least and the greatest values (member, quarter of a run, component)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        falls = -np.diff(np.log(high.astype(float)), axis=1)
        total, is_falling = falls.sum(axis=1), (falls > 0).all(axis=1)
        is_lost = is_falling & (np.diff(low, axis=1) <= 0).all(axis=1) & (total >= _FALL)
        is_lost &= falls[:, 2] >= _LASTING * falls[:, 0]
        # The peaks of chaos may fall three times by chance, but not below its earlier troughs.
        is_sure = is_lost & (high[:, 3] < low[:, 0]) & (falls[:, 2] >= _STEADY * falls[:, 0])
    is_gone = high[:, 3] <= 0
    return Decline(is_lost | is_gone, is_falling & (total >= _DOUBTFUL_FALL) & ~is_sure & ~is_gone)


def decline_in(round_: Round, rest: Rest, roles: Roles) -> Decline:
    """That of a round. A member at rest is judged by its equilibrium."""
    is_lost, is_doubtful = decline_of(round_.low, round_.high)
    start, end, peaks = round_.start, round_.end, round_.high
    wanders = peaks.max(axis=1) > np.exp(2 * _DOUBTFUL_FALL) * peaks.min(axis=1)
    is_doubtful |= wanders & ~is_lost & (peaks[:, 3] < _FAR_BELOW * start.initial_size)
    # Below the range of floats a population shows as zero, though it may be on its way back.
    has_grown = (end.underflowed == start.underflowed) & (end.augmented > start.augmented)[:, 0]
    is_lost &= ~((end.underflowed < start.underflowed) | (has_grown & (end.underflowed > 0)))
    is_lost |= (round_.high[:, 3] <= round_.noise) & (start.relative == 0)
    at_rest = (rest.steady & roles.autonomous)[:, None]
    return Decline(np.where(at_rest, rest.vanishing, is_lost), is_doubtful & ~at_rest)


def confirmed(
    sweep: Sweep, members: Member, states: np.ndarray, is_lost: np.ndarray, at_rest: np.ndarray
) -> np.ndarray:
    """`is_lost`, without those that the others would keep from zero: by an influx, or for members
    that are `at_rest` in these `states` by letting it invade."""
    # A jump or an iterate may have changed a sign that the field alone would keep.
    is_lost = is_lost & ~(states < -members.noise(states))
    rows = np.flatnonzero(is_lost.any(axis=1))
    while len(rows):
        some, without = take(members, rows), np.where(is_lost[rows], 0, states[rows]).astype(float)
        rates, jacobians = linearise(sweep.field, without, some.params, LARGE_TILE)
        own = jacobians.diagonal(0, 1, 2)
        invades = own > some.rtol[:, None] * np.fmax.reduce(abs(own), axis=1, keepdims=True)
        invades &= at_rest[rows, None] & (states[rows] > 0) & np.isfinite(own)
        returns = is_lost[rows] & ((rates > 0) | invades)
        is_lost[rows] &= ~returns
        rows = rows[returns.any(axis=1) & is_lost[rows].any(axis=1)]
    return is_lost
