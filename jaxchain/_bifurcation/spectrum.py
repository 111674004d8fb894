"""The eigenvalues of equilibria, and the stability and type that they imply."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.field import Field
from jaxchain._numerics.eigenvalues import closest_to, eigenvalues_of, on_the_axis
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.flags import EquilibriumType

# A relative change far above rounding. What it can move to zero counts as zero.
_PERTURBATION = 1e-12
# Of the largest entry. If so slight a perturbation changes the Jacobian by this much, the field has
# no derivative there.
_JUMP_RTOL = 1e-3
# Of the spectral radius. Only eigenvalues this near the axis are worth a second decomposition.
_NEAR_AXIS = 1e-4
_RATE_ATOL = 1e-9  # Keeps those two tests meaningful where the whole Jacobian vanishes.
# Of the real part. Rounding splits a double real eigenvalue into a pair with a smaller imaginary
# part.
_SPIRAL = 1e-6


class Spectra(NamedTuple):
    """The eigenvalues (row, order) of several equilibria, and each one's stability and type."""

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
    """The spectrum of the equilibrium in each row of `states` and `params`.

    `critical` holds each row's eigenvalues that are known to be on the axis.
    """
    _, jacobians = linearise(field, states, params, tile)
    # Zeros move too, but so little that only a Jacobian with no limit there can change.
    moved = states * (
        1 + _PERTURBATION * generic_numbers(states.shape[1])
    ) + 1e-140 * size * generic_numbers(size.shape[-1])
    _, nearby = linearise(
        field, moved, params * (1 + _PERTURBATION * generic_numbers(params.shape[1])), tile
    )
    with np.errstate(all="ignore"):
        rates = abs(jacobians).max(axis=(1, 2))
        smooth = ~(abs(nearby - jacobians).max(axis=(1, 2)) > _JUMP_RTOL * rates + _RATE_ATOL)
    values = eigenvalues_of(np.where(smooth[:, None, None], jacobians, np.nan))

    fastest = abs(values).max(axis=1, keepdims=True)
    neutral = np.zeros(values.shape, bool)
    close = np.flatnonzero((abs(values.real) <= _NEAR_AXIS * fastest + _RATE_ATOL).any(axis=1))
    perturbed = eigenvalues_of(nearby[close])
    perturbed = np.where(np.isnan(perturbed), values[close], perturbed)
    neutral[close] = on_the_axis(values[close], perturbed, fastest[close])
    if critical is not None:
        neutral |= closest_to(values, critical)

    growing, decaying = (values.real > 0) & ~neutral, (values.real < 0) & ~neutral
    saddle = growing.any(axis=1) & decaying.any(axis=1)
    spirals = (abs(values.imag) > _SPIRAL * abs(values.real)).any(axis=1)
    cases = {
        EquilibriumType.NONE: np.isnan(states).any(axis=1),
        EquilibriumType.NOT_SMOOTH: np.isnan(values).any(axis=1),
    }
    usual = EquilibriumType.of(neutral.any(axis=1), saddle, spirals)
    types = np.select(list(cases.values()), list(cases), usual)
    return Spectra(values, growing.sum(axis=1), np.asarray(decaying.all(axis=1)), types)
