"""The units in which tangent vectors are orthonormal.

Exponents do not depend on them, but their measurement does. Where a coupling |J_ij| S_j / S_i is
far above the model's rates, a vector's length swings by as much, Gram-Schmidt loses its digits and
the steps collapse. So the units S are changed when that happens, and only as far as is needed. A
rare species couples weakly, and so is never given a tiny unit.
"""

import numpy as np

from jaxchain._integrate.member import Member
from jaxchain._model.field import Field
from jaxchain._util.pytrees import take

from .subspace import independent, linearised, with_fresh_vectors

_SWEEPS = 60
_TOLERATED = 256  # The excess of a coupling over the rates that does no harm.
_BALANCED = 2  # The factor below which a sweep's change is not worth making.


def balanced_units(jacobians: np.ndarray, scales: np.ndarray, least_rate: np.ndarray) -> np.ndarray:
    """Units (member, component) near `scales` in which no coupling is far above the rates.

    They differ from `scales` by powers of two, and not at all where those will do. This is
    Osborne's balancing (J. ACM 7, 1960) of the excess alone. `least_rate` is (member,).
    """
    with np.errstate(all="ignore"):
        size = np.nan_to_num(abs(jacobians), posinf=0)
        # A component's own rate, or that of its fastest loop with another. No units change it.
        roots = np.sqrt(size)
        rates = np.maximum((roots * roots.swapaxes(1, 2)).max(axis=2), least_rate[:, None])
        rates = np.where(rates > 0, rates, rates.max(axis=1, keepdims=True))
        excess = np.nan_to_num(size * (scales[:, None] / (scales * rates)[:, :, None]), posinf=0)
    rows = np.flatnonzero((excess > _TOLERATED).any(axis=(1, 2)))
    if not len(rows):
        return scales
    logs = np.log2(excess[rows] + np.finfo(float).tiny)
    shifts, is_moving = np.zeros_like(scales[rows]), np.ones((len(rows), 1), bool)
    for _ in range(_SWEEPS):
        now = np.maximum(logs + shifts[:, None] - shifts[:, :, None], 0)
        change = now.max(axis=2) - now.max(axis=1)
        is_moving &= abs(change).max(axis=1, keepdims=True) > np.log2(_BALANCED)
        if not is_moving.any():
            break
        shifts += is_moving * change / 3  # All move at once, so a full step would overshoot.
    scales = scales.copy()
    scales[rows] *= 2 ** shifts.round()
    return scales


def units_at(
    field: Field, members: Member, ranges: np.ndarray, least_rate: np.ndarray
) -> np.ndarray:
    """The units for members whose components have lately moved over these `ranges`.

    Units that agree with the ranges will do. For the others, the Jacobian decides.
    """
    scales, live = members.tangent_scale, independent(members)
    least = np.where(live, ranges / scales, np.inf).min(axis=1)
    agree = np.where(live, ranges / scales, 0).max(axis=1) < _TOLERATED * least
    rows = np.flatnonzero(~agree)
    if len(rows):
        doubtful, scales = take(members, rows), scales.copy()
        jacobians = linearised(field, doubtful, doubtful.augmented[:, 0])[1]
        scales[rows] = balanced_units(jacobians, doubtful.tangent_scale, least_rate[rows])
    return scales


def change_of_units(members: Member, scales: np.ndarray) -> np.ndarray:
    """The greatest factor by which `scales` would change one unit against another."""
    ratios = scales / members.tangent_scale
    return ratios.max(axis=1) / ratios.min(axis=1)


def in_units(members: Member, scales: np.ndarray) -> Member:
    """The members with these units. Those whose units change get new tangent vectors: converted
    ones would be parallel to within rounding."""
    rows = np.flatnonzero((scales != members.tangent_scale).any(axis=1))
    if not len(rows):
        return members
    augmented = members.augmented.copy()
    augmented[rows] = with_fresh_vectors(take(members, rows)).augmented
    return members._replace(augmented=augmented, tangent_scale=scales)
