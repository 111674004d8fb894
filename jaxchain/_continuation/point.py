"""An equilibrium, ordinary or at a bifurcation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._equilibria.spectrum import spectra_at
from .._flags import EquilibriumType
from .._model.derivatives import FEW
from .._model.model import Model
from .coefficients import Singularity, coefficients_at
from .kinds import critical_eigenvalues
from .source import Source
from .table import describe, table


class Arrival(NamedTuple):
    """The curve on which a point was found: its kind, and its tangent over the state and all
    the parameters. Switching curves needs to know which one to leave."""

    kind: str
    direction: np.ndarray


@dataclass(eq=False, repr=False)
class Point:
    """What `equilibrium`, `equilibria` and a branch's `points` give, and `follow` starts from.

    | | |
    |---|---|
    | `kind` | "equilibrium", "fold", "branch-point", "hopf", "cusp", "zero-hopf", ... |
    | `params`, `state` | a dict of all the parameters, and an array |
    | `eigenvalues` | of the Jacobian, greatest real part first |
    | `stable` | whether all have a negative real part, so False at a bifurcation |
    | `unstable` | how many have a positive real part |
    | `type` | "node", "focus", "saddle", "saddle-focus", "non-hyperbolic" or "not-smooth" |
    | `frequencies`, `period` | of the pairs on the imaginary axis, fastest first; 2 pi / omega |
    | `coefficients` | of the normal form, as a dict |
    | `model` | the model, with this point as its defaults |
    """

    kind: str
    state: np.ndarray
    eigenvalues: np.ndarray
    frequencies: tuple[float, ...]
    stable: bool
    unstable: int
    type: str
    _params: np.ndarray
    _source: Source
    _arrival: Arrival | None = None
    _coefficients: dict[str, float] | None = None

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self._source.parameters, self._params.tolist(), strict=True))

    @property
    def period(self) -> float | None:
        return 2 * math.pi / self.frequencies[0] if len(self.frequencies) == 1 else None

    @property
    def coefficients(self) -> dict[str, float]:
        # The higher ones take a second to compile, so they wait until they are wanted.
        if self._coefficients is None:
            ordinary = self.kind == "equilibrium"
            self._coefficients = {} if ordinary else coefficients_at(self._singularity())
        return dict(self._coefficients)

    @property
    def model(self) -> Model:
        state = dict(zip(self._source.components, self.state.tolist(), strict=True))
        return self._source.equations.model.replace(**state, **self.params)

    def _singularity(self) -> Singularity:
        equations = self._source.equations
        return Singularity(equations, self.kind, self.state, self._params, self.frequencies)

    def __repr__(self) -> str:
        return describe(self)


class Points(list[Point]):
    """A list that prints as a table."""

    def __repr__(self) -> str:
        return table(self) if self else "[]"


def points_at(
    source: Source,
    kinds: Sequence[str],
    states: np.ndarray,
    params: np.ndarray,
    frequencies: Sequence[tuple[float, ...]],
    arrivals: Sequence[Arrival | None],
) -> Points:
    equations = source.equations
    critical = np.full((len(kinds), 4), np.nan, complex)
    for row, kind, omegas in zip(critical, kinds, frequencies, strict=True):
        values = critical_eigenvalues(kind, omegas)
        row[: len(values)] = values
    found = spectra_at(equations.field, states, params, equations.size, FEW, critical)
    return Points(
        Point(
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
        )
        for i in range(len(kinds))
    )
