"""Eigenvalues, and what they say of an equilibrium."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.field import Field
from jaxchain._numerics.eigenvalues import closest_to, eigenvalues_of, on_the_axis
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.flags import EquilibriumType

SHAKE = 1e-12
"""A relative change far above rounding. What it can move to zero counts as zero."""


class Spectra(NamedTuple):
    eigenvalues: np.ndarray
    unstable: np.ndarray  # How many are to the right of the imaginary axis.
    stable: np.ndarray
    type: np.ndarray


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
    moved = states * (
        1 + SHAKE * generic_numbers(states.shape[1])
    ) + 1e-140 * size * generic_numbers(size.shape[-1])
    _, nearby = linearise(
        field, moved, params * (1 + SHAKE * generic_numbers(params.shape[1])), tile
    )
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
