"""An equilibrium, a cycle or a connection, ordinary or at a bifurcation."""

import json
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.normal_forms.coefficients import Singularity, coefficients_at
from jaxchain._model.model import Model
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Status

from .orbit import Orbit, multipliers_of
from .source import Source
from .table import describe, table


class Arrival(NamedTuple):
    """The curve on which a point was found: its kind, and its tangent over the state and all
    the parameters. Switching curves needs to know which one to leave."""

    kind: str
    direction: np.ndarray


@dataclass(eq=False, repr=False)
class Point:
    """What `equilibrium`, `cycle` and a branch's `points` give, and `follow` starts from.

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

    A cycle's `state` is on its orbit, and its `eigenvalues` are the Floquet exponents. Its
    stability leaves out the one along the flow. A connection has the `state` and `eigenvalues` of
    the equilibrium that it leaves. The rest are None where they do not apply:

    | | |
    |---|---|
    | `period` | a cycle's least period |
    | `multipliers` | all of a cycle's Floquet multipliers, largest first; one is 1 |
    | `transverse` | those of them that belong to absent species |
    | `orbit`, `state_at(t)` | the orbit as `simulate` would give it, and at any times |
    | `least`, `greatest` | each component's extremes |
    | `target` | the equilibrium at which a connection arrives |
    | `crossings`, `word` | from `periodic_orbits`: the states on the section, and their symbols |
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
    _orbit: Orbit | None = None

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self._source.parameters, self._params.tolist(), strict=True))

    @property
    def period(self) -> float | None:
        if self._orbit is not None:
            return self._orbit.duration if KINDS[self.kind].family == "cycle" else math.inf
        return 2 * math.pi / self.frequencies[0] if len(self.frequencies) == 1 else None

    @property
    def multipliers(self) -> np.ndarray | None:
        if self._orbit is None or KINDS[self.kind].family != "cycle":
            return None
        return multipliers_of(self.eigenvalues, self._orbit.duration)

    @property
    def transverse(self) -> np.ndarray | None:
        multipliers = self.multipliers
        return None if multipliers is None else multipliers[self._its_orbit.across]

    @property
    def orbit(self) -> xr.Dataset | None:
        if self._orbit is None:
            return None
        shares = self._orbit.mesh.subdivided(3)
        variables = {
            "state": (("time", "component"), self._orbit.at(shares)),
            "status": ((), np.int8(Status.OK), Status.attrs()),
        }
        coords = {"time": self._orbit.duration * shares, "component": self._source.components}
        attrs = {"verb": "orbit", "model_params": json.dumps(self.params)}
        return xr.Dataset(variables, coords, {**self._source.attrs, **attrs})

    def state_at(self, t: ArrayLike) -> np.ndarray:
        """The states at these times since the start of the `orbit`."""
        orbit = self._its_orbit
        shares = finite_array("t", t) / orbit.duration
        if orbit.ends is None:
            shares = shares % 1
        elif ((shares < 0) | (shares > 1 + 1e-12)).any():
            raise InputError(f"The connection is known from t = 0 to {orbit.duration:.10g}.")
        return orbit.at(shares.ravel()).reshape(*shares.shape, -1)

    @property
    def least(self) -> np.ndarray:
        return (self._orbit.extremes[0] if self._orbit else self.state).copy()

    @property
    def greatest(self) -> np.ndarray:
        return (self._orbit.extremes[1] if self._orbit else self.state).copy()

    @property
    def target(self) -> np.ndarray | None:
        return None if self._orbit is None or self._orbit.ends is None else self._orbit.ends[1]

    @property
    def crossings(self) -> np.ndarray | None:
        return self._orbit.crossings if self._orbit else None

    @property
    def word(self) -> str | None:
        return self._orbit.word if self._orbit else None

    @property
    def _its_orbit(self) -> Orbit:
        if self._orbit is None:
            raise InputError(f"A point of kind {self.kind} has no orbit. Find one with cycle.")
        return self._orbit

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
