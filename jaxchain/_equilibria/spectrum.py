"""Eigenvalues, and what they say of an equilibrium."""

from typing import NamedTuple

import numpy as np

from .._flags import EquilibriumType
from .._model.derivatives import linearise
from .._model.field import Field
from .equations import jitter

SHAKE = 1e-12
"""A relative change far above rounding. What it can move to zero counts as zero."""


class Spectra(NamedTuple):
    eigenvalues: np.ndarray
    unstable: np.ndarray  # How many are to the right of the imaginary axis.
    stable: np.ndarray
    type: np.ndarray


def eigenvalues_of(matrices: np.ndarray) -> np.ndarray:
    """Of each matrix, greatest real part first; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], complex(np.nan, np.nan))
    values[finite] = np.sort(np.linalg.eigvals(matrices[finite]))[:, ::-1]
    return values


def on_the_axis(values: np.ndarray, shaken: np.ndarray, fastest: np.ndarray) -> np.ndarray:
    """Which sorted eigenvalues have a real part that cannot be told from zero."""
    noise = abs(shaken.real - values.real) + 1e-13 * abs(values) + 1e-15 * fastest
    return abs(values.real) <= noise


def closest_to(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """A mask of one eigenvalue in each row for each of that row's targets, except for NaN ones."""
    chosen, rows = np.zeros(values.shape, bool), np.arange(len(values))
    for target in targets.T:
        distances = np.where(chosen, np.inf, abs(values - target[:, None]))
        chosen[rows, distances.argmin(axis=1)] |= ~np.isnan(target)
    return chosen


def spectra_at(
    field: Field,
    states: np.ndarray,
    params: np.ndarray,
    size: np.ndarray,
    tile: int,
    critical: np.ndarray | None = None,
) -> Spectra:
    """`critical` holds each row's eigenvalues that are known to be on the axis."""
    _, jacobians = linearise(field, states, params, tile)
    # Zeros move too, but so little that only a Jacobian with no limit there can change.
    moved = states * (1 + SHAKE * jitter(states.shape[1])) + 1e-140 * size * jitter(size.shape[-1])
    _, nearby = linearise(field, moved, params * (1 + SHAKE * jitter(params.shape[1])), tile)
    with np.errstate(all="ignore"):
        rates = abs(jacobians).max(axis=(1, 2))
        smooth = ~(abs(nearby - jacobians).max(axis=(1, 2)) > 1e-3 * rates + 1e-9)
    values = eigenvalues_of(np.where(smooth[:, None, None], jacobians, np.nan))

    fastest = abs(values).max(axis=1, keepdims=True)
    neutral = np.zeros(values.shape, bool)
    close = np.flatnonzero((abs(values.real) <= 1e-4 * fastest + 1e-9).any(axis=1))
    shaken = eigenvalues_of(nearby[close])
    shaken = np.where(np.isnan(shaken), values[close], shaken)
    neutral[close] = on_the_axis(values[close], shaken, fastest[close])
    if critical is not None:
        neutral |= closest_to(values, critical)

    growing, decaying = (values.real > 0) & ~neutral, (values.real < 0) & ~neutral
    saddle = growing.any(axis=1) & decaying.any(axis=1)
    spirals = (abs(values.imag) > 1e-6 * abs(values.real)).any(axis=1)
    cases = {
        EquilibriumType.NONE: np.isnan(states).any(axis=1),
        EquilibriumType.NOT_SMOOTH: np.isnan(values).any(axis=1),
    }
    usual = EquilibriumType.of(neutral.any(axis=1), saddle, spirals)
    types = np.select(list(cases.values()), list(cases), usual)
    return Spectra(values, growing.sum(axis=1), np.asarray(decaying.all(axis=1)), types)
