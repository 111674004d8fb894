"""Equilibria as points, with their eigenvalues."""

from collections.abc import Sequence

import numpy as np

from jaxchain._bifurcation.kinds import critical_eigenvalues
from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._bifurcation.results.point_record import Arrival, PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._bifurcation.spectrum import spectra_at
from jaxchain._model.derivatives import SMALL_TILE
from jaxchain._util.flags import EquilibriumType


def points_at(
    source: Source,
    kinds: Sequence[str],
    states: np.ndarray,
    params: np.ndarray,
    frequencies: Sequence[tuple[float, ...]],
    arrivals: Sequence[Arrival | None],
    known: np.ndarray | None = None,
) -> list[PointRecord]:
    """A record for each row of `states` and `params`, with its spectrum.

    The eigenvalues that its kind and frequencies put on the imaginary axis count as neutral.
    `known` is as for `spectra_at`.
    """
    equations = source.equations
    critical = np.full((len(kinds), 4), np.nan, complex)
    for row, kind, omegas in zip(critical, kinds, frequencies, strict=True):
        if kind != "equilibrium":
            values = critical_eigenvalues(kind, omegas)
            row[: len(values)] = values
    critical = critical[:, ~np.isnan(critical).all(axis=0)]
    units, constraints = equations.frame_at(states[0]).scale(states), equations.constraints(params)
    found = spectra_at(
        equations.field, states, params, units, SMALL_TILE, critical, constraints, known
    )
    return [
        PointRecord(
            kinds[i],
            states[i] + 0.0,  # A copy, in which no zero has a minus sign.
            found.eigenvalues[i],
            frequencies[i],
            bool(found.stable[i]),
            int(found.unstable[i]),
            EquilibriumType(found.type[i]).text,
            params[i],
            source,
            arrivals[i],
            orbit=Orbit.of_a_map(states[[i, i]]) if equations.model.discrete else None,
        )
        for i in range(len(kinds))
    ]
