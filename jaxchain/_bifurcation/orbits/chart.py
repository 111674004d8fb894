"""The coordinates in which orbits are solved for, and the field in them.

A component is `centre + unit * w`, or for a population `centre * exp(unit * w)`. A population then
keeps its relative accuracy in the deepest dip, and can still die out, as its centre passes through
zero. Absent species are left out, and so are counters, which act on nothing.

Conserved totals are kept by Baumgarte's stabilisation, as they are for equilibria. The restoring
term is the shortest in w, since in any fixed direction its rounding would swamp a deep dip.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxchain._backends.rows import RowFunction
from jaxchain._bifurcation.region import Region
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import NEARLY_ABSENT, Equations
from jaxchain._numerics.log_coordinates import LOG_FLOOR, from_logs, to_logs

from .periodicity import Periodicity
from .rates import ChartStructure, VariationalSolutions, linearised_rates, rates_along_paths
from .totals import total_weights


class Coordinates(NamedTuple):
    """How a `Chart` treats each of the model's components."""

    absent: np.ndarray
    logs: np.ndarray
    # Populations with a source of their own. They may be ever so rare, but cannot die out.
    persistent: np.ndarray
    unit: np.ndarray  # Of w; of a perturbation, for an absent species.
    size: np.ndarray  # Of the centre. That of a persistent one is the centre where the curve began.
    magnitude: np.ndarray  # Of the orbit where the curve began.


def absent_from(equations: Equations, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """A mask of the species that an orbit lacks, and that stay away at these parameters.

    Those that make up a total of zero are kept in, since that total is what keeps them away.
    """
    centre = states.mean(axis=0)
    absent = equations.invariant(np.array([~states.any(axis=0)]), centre, params)
    if absent.any() and (constraints := equations.constraints(params[None])) is not None:
        pivots, matrix, _ = constraints.pivoted(absent)
        absent = equations.invariant(absent & ~matrix[pivots & absent].any(axis=0), centre, params)
    return absent[0]


class Chart:
    """The map between an orbit's unknowns (scalars, profile) and its states and parameters.

    The scalars start with each present component's centre (log(centre / size) if it is persistent),
    the free parameters, and the logarithm of the duration. The profile (point, column) starts with
    w for each present component. A forced cycle may have none, and one then stands in, at zero.
    """

    def __init__(
        self, region: Region, params: np.ndarray, coordinates: Coordinates, periodicity: Periodicity
    ) -> None:
        counters = region.equations.conserved.counters
        self.region, self.present = region, ~coordinates.absent & ~counters
        self.absent, self._coordinates = coordinates.absent & ~counters, coordinates
        self.is_empty = not self.present.any()
        self.present[self.absent.argmax()] |= self.is_empty
        self.periodicity, self.is_forced = periodicity, region.equations.is_forced
        self.has_breaks = bool(len(periodicity.breaks))
        self.logs, self.persistent, self.unit, self.size = (
            part[self.present] for part in coordinates[1:5]
        )
        self.absent_unit, self.magnitude = coordinates.unit[self.absent], coordinates.magnitude
        offsets = np.where(self.logs, 1, self.magnitude[self.present]) / self.unit
        self.rounding = float(np.finfo(float).eps * offsets.max(initial=0))  # Of a state, in w.
        self.totals = region.equations.conserved.closed  # How many are kept.
        self._params, self.count = params, int(self.present.sum())
        self.free = slice(self.count, self.count + len(region.box.names))
        self.first_free = params[region.box.columns]
        self._any_persistent, self._compiled = self.persistent.any(), dict[Any, RowFunction]()
        self._columns = np.flatnonzero(self.present).tolist()
        self._fixed = np.concatenate([self.unit, self.absent_unit, region.equations.state, params])

    def params(self, scalars: np.ndarray) -> np.ndarray:
        """All the parameters, for scalars along the last axis."""
        params = np.empty((*scalars.shape[:-1], len(self._params)))
        params[:], params[..., self.region.box.columns] = self._params, scalars[..., self.free]
        return params

    def duration(self, scalars: np.ndarray) -> float:
        return float(np.exp(scalars[self.free.stop]))

    def widened(self, values: np.ndarray) -> np.ndarray:
        """The present components' values (the last axis), with zeros for the others."""
        whole = np.zeros((*values.shape[:-1], len(self.present)), values.dtype)
        whole[..., self.present] = values
        return whole

    def centres(self, scalars: np.ndarray) -> np.ndarray:
        """The present components' centres."""
        if not self._any_persistent:
            return scalars[: self.count]
        factors = from_logs(scalars[: self.count], self.persistent)
        return factors * np.where(self.persistent, self.size, 1)

    def centre_units(self, scalars: np.ndarray) -> np.ndarray:
        """The derivative of each centre by its scalar."""
        return np.where(self.persistent, self.centres(scalars), 1)

    def states(self, scalars: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """The states (point, component) of a profile."""
        states = np.zeros((len(profile), len(self.present)))
        # Component by component, since NumPy is slow on a short last axis.
        for w, column, centre, unit, is_log in zip(
            profile.T, self._columns, self.centres(scalars), self.unit, self.logs, strict=False
        ):
            states[:, column] = centre * np.exp(unit * w) if is_log else centre + unit * w
        return states

    def total_gradients(self, scalars: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """The gradients (point, total, component) in w of the totals that are kept."""
        if not self.totals:
            return np.empty((len(profile), 0, self.count))
        weights = total_weights(self.region.equations, self.params(scalars))[:, self.present]
        states = self.states(scalars, profile)[:, None, self.present]
        return weights * self.unit * np.where(self.logs, states, 1)

    def unknowns(self, states: np.ndarray, centre: np.ndarray, duration: float) -> np.ndarray:
        """The vector u of an orbit with these states, at the chart's own parameters."""
        states, centre = states[:, self.present], centre[self.present]
        ratios = abs(states / np.where(self.logs, centre, 1))
        relative = np.where(self.logs, ratios, states - centre)
        profile = to_logs(relative, self.logs, floor=LOG_FLOOR) / self.unit
        centre = to_logs(centre / np.where(self.persistent, self.size, 1), self.persistent)
        return np.concatenate([centre, self.first_free, [np.log(duration)], profile.ravel()])

    def direction(self, u: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """A tangent at `u`, over the centre and all the parameters."""
        params = np.zeros_like(self._params)
        params[self.region.box.columns] = tangent[self.free]
        return np.append(self.widened(tangent[: self.count] * self.centre_units(u)), params)

    def derivatives(
        self,
        scalars: np.ndarray,
        points: np.ndarray,
        times: np.ndarray,
        variations: VariationalSolutions,
    ) -> np.ndarray:
        """The table that `BoundaryValueProblem.derivatives` describes, with the variational
        equations."""
        used, first = self.free.stop + 1 + variations.generalized, 1 + points.shape[1]
        function = self._kernel(linearised_rates, variations)
        table = self._evaluated(function, scalars[:used], points, times)
        if self._any_persistent:
            table[..., first:][..., : self.count] *= self.centre_units(scalars)
        if self.has_breaks:
            # The duration and the switches follow the parameters exactly, at every iterate.
            table[..., first + self.free.stop] = 0
            steps = self.periodicity.differences(self.params(scalars))
            for axis in self.periodicity.moved_by:
                step = steps[axis] * np.eye(used)[self.count + axis]
                up, down = (
                    self._evaluated(function, scalars[:used] + side * step, points, times)[..., 0]
                    for side in (1, -1)
                )
                table[..., first + self.count + axis] = (up - down) / (2 * steps[axis])
        if used == len(scalars):
            return table
        return np.concatenate([table, np.zeros((*table.shape[:2], len(scalars) - used))], axis=2)

    def along_paths(self, scalars: np.ndarray, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The next derivative of the rates along paths (row, order, component), if the paths' own
        is zero."""
        function = self._kernel(rates_along_paths, paths.shape[1])
        rows = paths.reshape(len(paths), -1)
        return self._evaluated(function, scalars[: self.free.stop + 1], rows, times)

    def _kernel(self, make: Callable[[ChartStructure, Any], RowFunction], key: Any) -> RowFunction:
        if key not in self._compiled:
            shape = self.present, self.absent, self.logs, self.region.box.columns
            conserved = self.region.equations.conserved if self.totals else None
            structure = ChartStructure(
                self.region.field, conserved, *(tuple(part.tolist()) for part in shape)
            )
            self._compiled[key] = make(structure, key)
        return self._compiled[key]

    def _evaluated(
        self, function: RowFunction, scalars: np.ndarray, rows: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        shared = np.concatenate([self.centres(scalars), scalars[self.count :], self._fixed])
        if not self.is_forced:
            return function(rows, shared)
        if not self.has_breaks:
            return function(np.concatenate([rows, times[:, None]], axis=1), shared)
        params = self.params(scalars)
        shared[self.free.stop] = self.periodicity.closure(params)[0][-1]
        times, stretches = self.periodicity.sampled(params, times)
        return (
            function(np.concatenate([rows, times[:, None]], axis=1), shared).T * stretches
        ).T.copy()

    def transverse_jacobians(
        self, scalars: np.ndarray, points: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """The Jacobians among the absent species, in their units and that of the duration."""
        states = np.where(self.absent, NEARLY_ABSENT, self.states(scalars, points))
        params, duration, stretches = self.params(scalars), self.duration(scalars), np.ones(1)
        if self.has_breaks:
            duration = np.exp(self.periodicity.closure(params)[0][-1])
            times, stretches = self.periodicity.sampled(params, times)
        field, every = self.region.equations.field, np.tile(params, (len(states), 1))
        _, jacobians = linearise(field, states, every, LARGE_TILE, duration * times)
        ratios = duration * stretches[:, None, None] * self.absent_unit / self.absent_unit[:, None]
        return ratios * jacobians[:, self.absent][:, :, self.absent]

    @functools.cached_property
    def whole(self) -> "Chart":
        """The chart in which the absent species, too, are coordinates."""
        coordinates = self._coordinates._replace(absent=np.zeros_like(self.absent))
        return Chart(self.region, self._params, coordinates, self.periodicity)
