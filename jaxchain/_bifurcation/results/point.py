"""The public view of an equilibrium, a cycle or a connection, ordinary or at a bifurcation."""

import copy
import json
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxchain._model.model import Model
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Status

from .point_record import PointRecord
from .table import describe, table

if TYPE_CHECKING:
    import xarray as xr

_T = TypeVar("_T")
_CLOSES = 1e-6  # Of its range: a component that ends a turn this near its start is periodic.
_END_SLACK = 1e-12  # Of a connection's duration: its last time must survive rounding.


class _RecordField(Generic[_T]):
    """An attribute of a `Point` that is the field of the same name in its record."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, point: Any, owner: type | None = None) -> _T:
        if point is None:
            raise AttributeError(f"{self._name} belongs to each point, not to the class")
        return getattr(record_of(point), self._name)

    def __set__(self, point: "Point", value: _T) -> None:
        setattr(record_of(point), self._name, value)


class Point:
    """What `equilibrium`, `cycle` and a branch's `points` give, and `follow` starts from.

    | | |
    |---|---|
    | `kind` | "equilibrium", "fold", "branch-point", "hopf", "cusp", "zero-hopf", ... |
    | `params`, `state` | a dict of the parameters and freed initial values, and an array |
    | `eigenvalues` | of the Jacobian, greatest real part first |
    | `stable` | whether all have a negative real part, so False at a bifurcation |
    | `unstable` | how many have a positive real part |
    | `type` | "node", "focus", "saddle", "saddle-focus", "non-hyperbolic" or "not-smooth" |
    | `frequencies`, `period` | of the pairs on the imaginary axis, fastest first; 2 pi / omega |
    | `coefficients` | of the normal form, as a dict |
    | `model` | the model, with this point as its defaults |

    A cycle's `state` is on its orbit, at t = 0 if it is forced, and its `eigenvalues` are the
    Floquet exponents. Its stability leaves out any along the flow. A connection has the `state` and
    `eigenvalues` of the equilibrium that it leaves. A map's point is a cycle, of period 1 if it is
    fixed, whose `eigenvalues` are its multipliers. The rest are None where they do not apply:

    | | |
    |---|---|
    | `period` | a cycle's least period |
    | `n_periods` | how many of the forcing's periods that is |
    | `winding` | a dict of the full turns that each angle gains in it, for those that go round |
    | `multipliers` | a cycle's Floquet multipliers, largest first; one is 1 unless it is forced |
    | `transverse` | those of them that belong to absent species |
    | `orbit`, `state_at(t)` | the orbit as `simulate` would give it, and at any times |
    | `least`, `greatest` | each component's extremes |
    | `target` | the equilibrium at which a connection arrives |
    | `crossings`, `word` | from `periodic_orbits`: the states on the section, and their symbols |
    """

    kind: _RecordField[str] = _RecordField()
    state: _RecordField[np.ndarray] = _RecordField()
    eigenvalues: _RecordField[np.ndarray] = _RecordField()
    frequencies: _RecordField[tuple[float, ...]] = _RecordField()
    stable: _RecordField[bool] = _RecordField()
    unstable: _RecordField[int] = _RecordField()
    type: _RecordField[str] = _RecordField()

    def __init__(self, record: PointRecord) -> None:
        self._record = record

    @property
    def params(self) -> dict[str, Any]:
        return self._record.source.layout.param_values(self._record.params)

    @property
    def period(self) -> float | None:
        return self._record.period

    @property
    def n_periods(self) -> int | None:
        return self._record.n_periods

    @property
    def winding(self) -> dict[str, int] | None:
        return self._record.winding

    @property
    def multipliers(self) -> np.ndarray | None:
        return self._record.multipliers

    @property
    def transverse(self) -> np.ndarray | None:
        return self._record.transverse

    @property
    def orbit(self) -> "xr.Dataset | None":
        orbit, source = self._record.orbit, self._record.source
        if orbit is None:
            return None
        fractions = orbit.mesh.edges if orbit.is_discrete else orbit.mesh.subdivided(3)
        times = orbit.duration * fractions
        variables = {
            "state": (("time", "component"), orbit.at(fractions)),
            "status": ((), np.int8(Status.OK), Status.attributes()),
        }
        coords = {
            "time": times.round() if orbit.is_discrete else times,
            "component": list(source.layout.components),
        }
        attrs = {"verb": "orbit", "model_params": json.dumps(self.params)}
        import xarray as xr  # It takes longer to import than most curves take to follow.

        return xr.Dataset(variables, coords, {**source.attrs, **attrs})

    def state_at(self, t: ArrayLike) -> np.ndarray:
        """The states at these times since the start of the `orbit`."""
        orbit = self._record.required_orbit
        fractions = finite_array("t", t) / orbit.duration
        turns = np.zeros_like(fractions)
        if orbit.is_discrete and np.any(np.mod(t, 1)):
            raise InputError("t counts a map's iterates, so it must be whole.")
        if orbit.ends is None:
            turns, fractions = np.divmod(fractions, 1)
        elif ((fractions < 0) | (fractions > 1 + _END_SLACK)).any():
            raise InputError(f"The connection is known from t = 0 to {orbit.duration:.10g}.")
        gain = orbit.states[-1] - orbit.states[0]  # That of a counter or an angle, in each period.
        gain = np.where(abs(gain) > _CLOSES * np.ptp(orbit.states, axis=0), gain, 0)
        return orbit.at(fractions.ravel()).reshape(*fractions.shape, -1) + turns[..., None] * gain

    @property
    def least(self) -> np.ndarray:
        return self._record.least

    @property
    def greatest(self) -> np.ndarray:
        return self._record.greatest

    @property
    def target(self) -> np.ndarray | None:
        return self._record.target

    @property
    def crossings(self) -> np.ndarray | None:
        return self._record.crossings

    @property
    def word(self) -> str | None:
        return self._record.word

    @property
    def coefficients(self) -> dict[str, float]:
        return self._record.coefficients

    @property
    def model(self) -> Model:
        source = self._record.source
        state = source.layout.named_state(self.state.tolist())
        return source.equations.model.replace(**(self.params | state))

    def __copy__(self) -> "Point":
        # Assigning to a copy's attribute must leave the original alone.
        return Point(copy.copy(self._record))

    def __repr__(self) -> str:
        return describe(self._record)


def record_of(point: Point) -> PointRecord:
    """The record behind a point that a user has handed back."""
    return point._record


class Points(list[Point]):
    """A list that prints as a table."""

    def __repr__(self) -> str:
        return table([*map(record_of, self)]) if self else "[]"
