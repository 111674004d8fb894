"""The eigenvalues of equilibria, and the stability and type that they imply."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.constraints import Constraints
from jaxchain._model.derivatives import linearise
from jaxchain._model.field import Field
from jaxchain._numerics.eigenvalues import (
    closest_to,
    eigenvalues_of,
    in_units,
    on_the_axis,
    with_rounding,
)
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.flags import EquilibriumType

# A relative change far above rounding. What it can move to zero counts as zero.
_PERTURBATION = 1e-12
# The field has no derivative where so slight a perturbation changes the Jacobian by this much of
# its largest entry, and a perturbation `_WIDER` times as large changes it little more.
_JUMP_RTOL, _WIDER, _LITTLE_MORE = 1e-3, 1e6, 30
# Of the spectral radius. Only eigenvalues this near the axis are worth a second decomposition.
_NEAR_AXIS = 1e-4
# Of the real part. Rounding splits a double real eigenvalue into a pair with a smaller imaginary
# part.
_SPIRAL = 1e-6
_ON_THE_CIRCLE = 1e-11


class Spectra(NamedTuple):
    """The eigenvalues (row, order) of several equilibria, and each one's stability and type."""

    eigenvalues: np.ndarray
    unstable: np.ndarray  # How many are to the right of the imaginary axis.
    stable: np.ndarray
    type: np.ndarray


@np.errstate(invalid="ignore")
def spectra_at(
    field: Field,
    states: np.ndarray,
    params: np.ndarray,
    units: np.ndarray,
    tile: int,
    critical: np.ndarray | None = None,
    constraints: Constraints | None = None,
    known: np.ndarray | None = None,
) -> Spectra:
    """The spectrum of the equilibrium in each row of `states` and `params`.

    `critical` holds each row's eigenvalues that are known to be on the axis. Each of the
    `constraints` has an eigenvalue of exactly zero, which counts in no verdict. Without those,
    the rows of `known` may have eigenvalues that need not be found again.
    """
    units = np.broadcast_to(units, states.shape)
    jacobians, nearby = _jacobians(field, states, params, units, tile, constraints)
    critical = np.empty((len(states), 0)) if critical is None else critical
    if constraints is None:
        found = _spectra(in_units(jacobians, units), in_units(nearby, units), critical, known)
    else:
        pivots, matrix, _ = constraints.pivoted_at(jacobians, states)
        within = [in_units(x - x @ matrix, units) for x in (jacobians, nearby)]
        found = _spectra_within(within, pivots, critical)
    if field.is_map:
        found = _of_a_map(found, 0 if constraints is None else pivots.sum(axis=1, keepdims=True))
    found.type[np.isnan(states).any(axis=1)] = EquilibriumType.NONE
    return found


def _of_a_map(of_change: Spectra, totals: np.ndarray | int) -> Spectra:
    """The spectra of fixed points, from those of the change that an iterate makes. So many
    eigenvalues of exactly zero belong to totals and counters."""
    is_zero = of_change.eigenvalues == 0
    is_total, values = is_zero & (is_zero.cumsum(axis=1) <= totals), 1 + of_change.eigenvalues
    stable, unstable, types = by_multipliers(np.where(is_total, 0, values), np.zeros_like(is_total))
    is_rough = of_change.type == EquilibriumType.NOT_SMOOTH
    types = np.where(is_rough, of_change.type, types).astype(of_change.type.dtype)
    values = np.take_along_axis(values, np.lexsort([-values.imag, -abs(values)]), axis=1)
    return Spectra(values, unstable, stable & ~is_rough, types)


def by_multipliers(multipliers: np.ndarray, is_critical: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each row: whether it is stable, how many are outside the unit circle, and its type."""
    sizes = abs(multipliers)
    is_neutral = is_critical | (abs(sizes - 1) < _ON_THE_CIRCLE)
    inside, outside = (sizes < 1) & ~is_neutral, (sizes > 1) & ~is_neutral
    is_saddle = (inside & (sizes > 0)).any(axis=1) & outside.any(axis=1)
    spirals = (abs(multipliers.imag) > _SPIRAL * sizes).any(axis=1)
    types = EquilibriumType.of(is_neutral.any(axis=1), is_saddle, spirals)
    return inside.all(axis=1), outside.sum(axis=1), types


@np.errstate(invalid="ignore")
def eigenvalues_at(
    field: Field, states: np.ndarray, params: np.ndarray, units: np.ndarray, tile: int
) -> np.ndarray:
    """The eigenvalues alone of `spectra_at`, for a model with no constraints."""
    return eigenvalues_of(in_units(_jacobians(field, states, params, units, tile, None)[0], units))


@np.errstate(all="ignore")
def _jacobians(
    field: Field,
    states: np.ndarray,
    params: np.ndarray,
    units: np.ndarray,
    tile: int,
    constraints: Constraints | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobians, NaN where there is none; and the same, perturbed by more than their error."""
    counters = False if constraints is None else constraints.counters[:, None]
    # Zeros move too, but so little that only a Jacobian with no limit there can change.
    sizes = np.minimum(abs(states), units + 1e-2 * abs(states)) + 1e-128 * units
    moves = _PERTURBATION * sizes * generic_numbers(states.shape[1])
    changes = _PERTURBATION * params * generic_numbers(params.shape[1])

    def at(rows: np.ndarray | slice, factor: float) -> np.ndarray:
        moved = states[rows] + factor * moves[rows], params[rows] + factor * changes[rows]
        return np.where(counters, 0, linearise(field, *moved, tile)[1])

    def largest(matrices: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return abs(in_units(matrices, units[rows])).max(axis=(1, 2))

    every = slice(None)
    jacobians, nearby = at(every, 0), at(every, 1)
    jumps = largest(nearby - jacobians, every)
    if len(rows := np.flatnonzero(jumps > _JUMP_RTOL * largest(jacobians, every))):
        wider = largest(at(rows, _WIDER) - jacobians[rows], rows)
        jacobians[rows[~(wider > _LITTLE_MORE * jumps[rows])]] = np.nan
    jacobians[np.isnan(states).any(axis=1)] = np.nan
    return jacobians, with_rounding(nearby)


def _spectra(
    jacobians: np.ndarray, nearby: np.ndarray, critical: np.ndarray, known: np.ndarray | None = None
) -> Spectra:
    values = eigenvalues_of(jacobians, known)
    fastest = abs(values).max(axis=1, keepdims=True, initial=0)
    change = abs(nearby - jacobians).max(axis=(1, 2), initial=0)[:, None]
    neutral = closest_to(values, critical) if values.size else np.zeros(values.shape, bool)
    is_close = (abs(values.real) <= _NEAR_AXIS * fastest + _WIDER * change) & ~neutral
    if len(close := np.flatnonzero(is_close.any(axis=1))):
        perturbed = eigenvalues_of(nearby[close])
        perturbed = np.where(np.isnan(perturbed), values[close], perturbed)
        neutral[close] |= on_the_axis(values[close], perturbed, fastest[close])

    growing, decaying = (values.real > 0) & ~neutral, (values.real < 0) & ~neutral
    saddle = growing.any(axis=1) & decaying.any(axis=1)
    spirals = (abs(values.imag) > _SPIRAL * abs(values.real)).any(axis=1)
    usual = EquilibriumType.of(neutral.any(axis=1), saddle, spirals)
    types = np.where(np.isnan(values).any(axis=1), EquilibriumType.NOT_SMOOTH, usual)
    return Spectra(values, growing.sum(axis=1), np.asarray(decaying.all(axis=1)), types)


def _spectra_within(both: list[np.ndarray], pivots: np.ndarray, critical: np.ndarray) -> Spectra:
    """The spectra of the Jacobians without their pivots, with a zero listed for each of those."""
    count, sizes = len(pivots), (~pivots).sum(axis=1)
    values = np.zeros(pivots.shape, complex)
    found = Spectra(values, np.zeros(count, int), np.zeros(count, bool), np.zeros(count, int))
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        kept = ~(pivots[rows, :, None] | pivots[rows, None, :])
        jacobians, nearby = (x[rows][kept].reshape(len(rows), size, size) for x in both)
        values[rows, :size], *verdicts = _spectra(jacobians, nearby, critical[rows])
        found.unstable[rows], found.stable[rows], found.type[rows] = verdicts
    values[np.isnan(values).any(axis=1)] = complex(np.nan, np.nan)
    return found._replace(eigenvalues=np.sort(values)[:, ::-1])
