"""The units in which tangent vectors are orthonormal.

Exponents do not depend on them, but their measurement does. Where a coupling |J_ij| S_j / S_i is
far above the model's rates, a vector's length swings by as much, Gram-Schmidt loses its digits and
the steps collapse. So the units S are changed when that happens, and only as far as is needed. A
rare species couples weakly, and so is never given a tiny unit.
"""

import jax
import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._model.field import Field
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import put, take

from .rounds import Round, run_round
from .subspace import independent, linearised, with_fresh_vectors

_BADLY_SCALED, _MOST_RETRIES = 1e4, 3  # A round is run again if the units were off by so much.
_SWEEPS = 60
_TOLERATED = 256  # The excess of a coupling over the rates that does no harm.
_BALANCED = 2  # The factor below which a sweep's change is not worth making.


def in_first_units(field: Field, members: Member) -> Member:
    """The members, in units that suit the Jacobian at their start. A start whose components are
    of one size is given the benefit of the doubt."""
    states, scales = members.augmented[:, 0], members.tangent_scale
    rows = np.flatnonzero(~(_spread(abs(states) / scales, independent(members)) < _TOLERATED))
    if not len(rows):
        return members
    jacobians, scales = linearised(field, take(members, rows), states[rows])[1], scales.copy()
    scales[rows] = balanced_units(jacobians, scales[rows], np.zeros(len(rows)))
    return _in_units(members, scales)


def run_in_good_units(
    sweep: Sweep, roles: Roles, start: Member, progress: Progress
) -> tuple[Round, Member, np.ndarray]:
    """The round from `start`, run again where its units prove far off; the members at its end, in
    the units that suit them there; and the steps of all the attempts."""
    round_ = run_round(sweep, roles, start, progress)
    scales, steps = _units_after(sweep.field, round_), round_.end.steps.copy()
    rows = np.flatnonzero((scales != start.tangent_scale).any(axis=1))
    for _ in range(_MOST_RETRIES):
        change = _spread(scales[rows] / round_.start.tangent_scale[rows], True)
        rows = rows[change > np.where(_has_failed(round_)[rows], 1, _BADLY_SCALED)]
        if not len(rows):
            break
        again = run_round(sweep, roles, _in_units(take(start, rows), scales[rows]), no_progress)
        steps[rows] += again.end.steps
        # Where both fail, the one that got further knows better why.
        is_better = again.end.t >= round_.end.t[rows]
        rows, again = rows[is_better], take(again, is_better)
        round_, scales = jax.tree.map(np.array, (round_, scales))
        put((round_, scales), rows, (again, _units_after(sweep.field, again)))
    return round_, _in_units(round_.start.continued_from(round_.end), scales), steps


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


def _units_after(field: Field, round_: Round) -> np.ndarray:
    """Units that agree with the ranges of the motion will do. Otherwise the Jacobian decides."""
    scales, live, end = round_.start.tangent_scale, independent(round_.start), round_.end
    ranges = round_.high[:, 3] - round_.low[:, 3]
    rows = np.flatnonzero(~(_spread(ranges / scales, live) < _TOLERATED))
    if not len(rows):
        return scales
    members, scales = take(round_.start.continued_from(end), rows), scales.copy()
    jacobians = linearised(field, members, members.augmented[:, 0])[1]
    least_rate = (2 * np.pi * round_.turns[rows] + 1) / round_.time[rows]
    scales[rows] = balanced_units(jacobians, members.tangent_scale, least_rate)

    # A coupling that a kink switches on is not in the Jacobian of a run that stalled before it.
    is_unexplained = _has_failed(round_)[rows] & (scales[rows] == members.tangent_scale).all(axis=1)
    for place in np.flatnonzero(is_unexplained):
        row, ratios = rows[place], (members.high - members.low)[place] / scales[rows[place]]
        moved = live[row] & (ratios > 0) & (ratios < np.inf)
        if moved.any() and ratios[moved].max() > _BADLY_SCALED * ratios[moved].min():
            powers = np.log2(ratios[moved])
            scales[row, moved] *= 2 ** (powers - np.median(powers)).round()
    return scales


def _has_failed(round_: Round) -> np.ndarray:
    return (round_.end.status != Status.OK) & (round_.end.status != Status.STOPPED)


def _spread(values: np.ndarray, among: np.ndarray | bool) -> np.ndarray:
    """The greatest of each row's values that are `among` those wanted, over the least."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(among, values, 0).max(axis=1) / np.where(among, values, np.inf).min(axis=1)


def _in_units(members: Member, scales: np.ndarray) -> Member:
    """The members with these units. Those whose units change get new tangent vectors: converted
    ones would be parallel to within rounding."""
    rows = np.flatnonzero((scales != members.tangent_scale).any(axis=1))
    if not len(rows):
        return members
    augmented = members.augmented.copy()
    augmented[rows] = with_fresh_vectors(take(members, rows)).augmented
    return members._replace(augmented=augmented, tangent_scale=scales)
