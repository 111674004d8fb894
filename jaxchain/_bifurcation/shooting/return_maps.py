"""The maps whose periodic orbits are a model's cycles, with their derivatives."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from jaxchain._dynamics.lyapunov.growth import Growth
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._integrate.settings import Options
from jaxchain._model.derivatives import SMALL_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._model.field import Field
from jaxchain._util.flags import Status

_RTOL, _MOST_STEPS = 1e-12, 150_000
_HALVES = np.array([0.5, 1.0])
_SIDE = 1e-6  # In units: the change that shows the sign of a single component's derivative.
_RETURN_ITERATIONS = 2
_NEARLY = 0.05  # Of the period: an orbit that is further out of phase has not nearly closed.


class Points(NamedTuple):
    """Rows of points to map. `numbers` are their places along the orbit."""

    states: np.ndarray
    numbers: np.ndarray
    params: np.ndarray
    units: np.ndarray  # Of the states: a change that counts as large.
    directions: np.ndarray  # (row, entry, column): those in which derivatives are wanted.


class Images(NamedTuple):
    """Those of some `Points`, which are NaN where a run fails."""

    states: np.ndarray
    derivatives: np.ndarray  # (row, entry, column)
    # Where an autonomous flow crosses the section at half its time, if it does.
    halfway: np.ndarray


class ReturnMap(Protocol):
    """A map of states, which may have `extra` entries after the model's components."""

    @property
    def extra(self) -> int: ...

    def __call__(self, points: Points, *, is_exact: bool = False) -> Images:
        """Unless it `is_exact`, it is right only to first order beside a periodic orbit."""


@dataclass(frozen=True)
class Iterate:
    """A model that is a map."""

    next_state: Field
    own_count: int  # Of the parameters.
    extra = 0

    def __call__(self, points: Points, *, is_exact: bool = False) -> Images:
        params, times = points.params[:, : self.own_count], points.numbers.astype(float)
        states, jacobians = linearise(self.next_state, points.states, params, SMALL_TILE, times)
        with np.errstate(all="ignore"):
            return Images(states, jacobians @ points.directions, states)


class Flow:
    """Runs a model from many states at once, with one perturbation each."""

    def __init__(self, equations: Equations) -> None:
        # A branch is located on both sides of a population's zero.
        model = copy.copy(equations.model)
        model.positive = False
        options: Options = {"threads": 1}  # Its runs are too brief to share out.
        self.sweep = Sweep(
            "cycle", model, None, options, _RTOL, hands_over_late=True, all_inputs=True
        )
        self._own = equations.own

    def members(
        self, states: np.ndarray, params: np.ndarray, since: np.ndarray, spans: np.ndarray
    ) -> Member:
        """Those that cannot start get no time to run."""
        is_valid = np.isfinite(states).all(axis=1) & (spans > 0) & (spans < np.inf) & (since >= 0)
        members = self.sweep.members_at(np.where(is_valid[:, None], states, 1), self._own(params))
        return members._replace(
            t=np.where(is_valid, since, 0),
            span=np.where(is_valid, spans, 0),
            max_steps=np.full(len(states), float(_MOST_STEPS)),
        )

    def rates(self, states: np.ndarray, params: np.ndarray) -> np.ndarray:
        return linearise(self.sweep.field, states, self._own(params))[0]

    @np.errstate(all="ignore")
    def __call__(self, points: Points, since: np.ndarray, spans: np.ndarray) -> Images:
        count, size, columns = points.directions.shape
        # The exponent of a single component has no sign, so a neighbour shows that.
        copies = columns + (size == 1)
        states, _, params, units, _ = (part.repeat(copies, axis=0) for part in points)
        vectors = points.directions.swapaxes(1, 2) / points.units[:, None]
        lengths = np.linalg.norm(vectors, axis=2, keepdims=True)
        if size == 1:
            states[1::2] += _SIDE * units[1::2]
        members = self.members(states, params, since.repeat(copies), spans.repeat(copies))
        below = (vectors / lengths).reshape(-1, 1, size) if size > 1 else 0 * members.augmented
        members = members._replace(
            augmented=np.concatenate([members.augmented, below], axis=1), tangent_scale=units
        )
        rows, end = self.sweep.integrate(_GrowthAndState(), members, _HALVES)
        has_failed = (end.status != Status.OK) | (members.span == 0) | end.underflowed.any(axis=1)
        ends, middles = (
            np.where(has_failed[:, None], np.nan, each).reshape(count, copies, size)
            for each in (end.augmented[:, 0], rows.state[:, 0])
        )
        sizes = np.exp(rows.growth.sum(axis=1)).reshape(count, copies, 1)[:, :columns] * lengths
        if size > 1:
            turned = end.augmented[:, 1].reshape(count, columns, size)
        else:
            turned = np.where(ends[:, 1:] < ends[:, :1], -1, 1) * np.sign(vectors)
        derivatives = turned * sizes * points.units[:, None] + 0 * ends[:, :columns]
        return Images(ends[:, 0], derivatives.swapaxes(1, 2), middles[:, 0])


class _Row(NamedTuple):
    growth: np.ndarray
    state: np.ndarray


@dataclass(frozen=True)
class _GrowthAndState(Growth):
    def row(self, state: object, y: object) -> object:  # type: ignore[override]
        return _Row(super().row(state, y).growth[0, 0], y)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Strobe:
    """A forced flow's map from one `phase` of the forcing to the same phase a period later."""

    flow: Flow
    equations: Equations
    phase: float
    extra = 0

    def __call__(self, points: Points, *, is_exact: bool = False) -> Images:
        periods = self.equations.forcing_period(points.params)
        return self.flow(points, (points.numbers + self.phase) * periods, periods)


@dataclass(frozen=True)
class Section:
    """An autonomous flow's map of the plane through `origin` that has this `normal`.

    The extra entry is a guess at the time of the return, which the map improves by one step of
    Newton's method. So its Jacobian has two eigenvalues of zero besides the multipliers.
    """

    flow: Flow
    equations: Equations
    origin: np.ndarray
    normal: np.ndarray
    extra = 1

    @np.errstate(all="ignore")
    def __call__(self, points: Points, *, is_exact: bool = False) -> Images:
        states, times, params = points.states[:, :-1], points.states[:, -1], points.params
        own = Points(
            states, points.numbers, params, points.units[:, :-1], points.directions[:, :-1, :-1]
        )
        for _ in range(1 + _RETURN_ITERATIONS * is_exact):
            ends, derivatives, middles = self.flow(own, 0 * times, times)
            rates = self.flow.rates(ends, params)
            speeds = (rates @ self.normal)[:, None]
            delays = (
                -(wrapped(self.equations, ends - self.origin, params) @ self.normal)[:, None]
                / speeds
            )
            times = np.where(speeds > 0, times[:, None] + delays, np.nan)[:, 0]
        along = np.column_stack([rates, np.ones(len(rates))])
        changes = along[:, :, None] * (-(self.normal @ derivatives) / speeds)[:, None]
        changes[:, :-1] += derivatives
        apart = wrapped(self.equations, middles - ends, params)
        lags = (apart @ self.normal)[:, None] / speeds
        halfway = np.where(
            abs(lags) < _NEARLY * times[:, None], ends + apart - lags * rates, np.nan
        )
        images = np.column_stack([ends + delays * rates, times])
        return Images(images, np.pad(changes, ((0, 0), (0, 0), (0, 1))), halfway)

    def through(self, state: np.ndarray, params: np.ndarray, units: np.ndarray) -> "Section":
        """That of the plane through this state which is normal to the flow, in these units."""
        rates = self.flow.rates(state[None], params[None])[0] * ~self.equations.conserved.counters
        return replace(self, origin=state, normal=rates / units**2)


def wrapped(equations: Equations, changes: np.ndarray, params: np.ndarray) -> np.ndarray:
    """Changes (row, entry) in the state, without the whole turns of any angles."""
    if not equations.angles.any():
        return changes
    turns = np.zeros(changes.shape)
    turns[:, : len(equations.state)] = equations.full_turns(params)
    return changes - turns * np.round(changes / np.where(turns > 0, turns, np.inf))
