"""The defining system of a connection between equilibria, with projection boundary conditions.

The orbit starts a small distance from one, in its unstable eigenspace, and ends as near the other,
in its stable one. The error is below that distance squared. The source is the chart's centre, and a
different target makes up the last scalars.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxchain._bifurcation.orbits.chart import Chart
from jaxchain._bifurcation.orbits.curve import OrbitCurve
from jaxchain._bifurcation.orbits.totals import total_weights
from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._numerics.arclength.corrector import Solution
from jaxchain._numerics.collocation.linear import BoundaryConditions
from jaxchain._numerics.collocation.mesh import Mesh
from jaxchain._numerics.collocation.problem import CollocationSolution, Conditions
from jaxchain._numerics.products import right_inverse

from .saddle import SpectralSplitting, gap

_DIFFERENCE = 1e-7  # In scaled units: the step of the central differences in the scalars.
_ROUNDING = 1e-14  # Of a value: the least step that leaves a difference some digits.
_RESTORING = 1.3719  # Times the fastest rate. It is not round, so it meets no eigenvalue.
_SLOWEST = 0.02  # Of the slowest rate at the start. The orbit lasts ever longer as that vanishes.


class Endpoint(NamedTuple):
    """The equilibrium at one end of a connection."""

    absent: np.ndarray  # Of the orbit's components, those that the equilibrium lacks.
    unstable_dimension: int
    distance: float  # At which the orbit is cut off.
    rate: float  # Its fastest.
    slowest: float  # As a fraction of that; 0 if one is neutral.


def linearised_end(
    chart: Chart, absent: np.ndarray, states: np.ndarray, params: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The right-hand sides and the Jacobians at rows of equilibria, in the chart's units.

    Both have a term that restores the conserved totals, whose directions are then stable ones.
    """
    equations, present = chart.region.equations, chart.present
    states = chart.widened(np.where(absent, NEARLY_ABSENT, states))
    rhs, jacobians = linearise(equations.field, states, params)
    rhs = rhs[:, present] / chart.size
    jacobians = jacobians[:, present][:, :, present] * chart.size / chart.size[:, None]
    if chart.totals and np.isfinite(jacobians).all():
        weights = np.array([total_weights(equations, row) for row in params])
        gradients = weights[:, :, present] * chart.size
        rate = _RESTORING * abs(np.linalg.eigvals(jacobians[0])).max()
        gains = rate * right_inverse(gradients * ~absent)
        rhs = rhs - (gains @ weights @ (states - equations.start(params))[..., None])[..., 0]
        jacobians = jacobians - gains @ gradients
    return rhs, jacobians


class ConnectionCurve(OrbitCurve):
    """A curve of homoclinic or heteroclinic orbits.

    After the limits of every `OrbitCurve` come the rates nearest zero at each end, and each
    population at each end.
    """

    def __init__(
        self,
        chart: Chart,
        mesh: Mesh,
        kind: str,
        endpoints: tuple[Endpoint, Endpoint],
        has_target: bool,
    ) -> None:
        super().__init__(chart, mesh, extras=chart.count * has_target)
        self._has_target = has_target  # A homoclinic orbit has one if an angle gains a turn.
        self.kind, self.endpoints, region = kind, endpoints, chart.region
        self.populations = ~np.concatenate([end.absent for end in endpoints])
        self.populations &= region.equations.model.positive and not region.negative
        self.first_population = self.first_amplitude + 1 + 4
        self.limits = self.first_population + int(self.populations.sum())

    def equilibria(self, scalars: np.ndarray) -> np.ndarray:
        """The two equilibria: (..., source or target, component)."""
        source = scalars[..., : self.chart.count]
        target = scalars[..., self.chart.free.stop + 1 : self.scalars]
        return np.stack([source, target if self._has_target else source], axis=-2)

    def scale(self, u: np.ndarray) -> np.ndarray:
        scale = super().scale(u)
        if self._has_target:
            target = np.maximum(abs(self.equilibria(u)[1]), self.chart.size)
            scale[self.chart.free.stop + 1 : self.scalars] = target
        return scale

    def conditions(self, anchor: np.ndarray) -> Conditions:
        return lambda u: [self._boundary_conditions(u)]

    def _boundary_conditions(self, u: np.ndarray) -> BoundaryConditions:
        """The boundary conditions. Their derivatives go through eigenspaces, so they are
        differenced."""
        (scalars, profile), count = self.split(u), self.chart.count
        ends = np.concatenate([scalars, profile[0], profile[-1]])
        steps = np.append(_DIFFERENCE * self.scale(u)[: self.scalars], np.full(2 * count, 1e-9))
        # On an offset, a position's step goes by the orbit's extent, as far as rounding allows.
        for places in self.equilibria(np.arange(self.scalars)):
            steps[places] = _DIFFERENCE * self.chart.size + _ROUNDING * abs(scalars[places])
        steps = (ends + steps) - ends
        rows = ends + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
        try:
            values = self._at_the_ends(rows)
        except np.linalg.LinAlgError:
            values = np.full((len(rows), count + self.scalars - len(self.box.names) + 1), np.nan)
        jacobian = ((values[1 : 1 + len(ends)] - values[1 + len(ends) :]) / (2 * steps[:, None])).T
        by_ends = jacobian[:, self.scalars :].reshape(-1, 2, count)
        return BoundaryConditions(values[0], jacobian[:, : self.scalars], by_ends)

    def _at_the_ends(self, rows: np.ndarray) -> np.ndarray:
        """The conditions' values, for rows of (scalars, first point, last point).

        At each end: f = 0, no part outside the proper eigenspace, and the distance within it.
        """
        chart, positions = self.chart, self.equilibria(rows)
        found = []
        for side, end in enumerate(self.endpoints):
            if side == 0 or self._has_target:
                rhs, jacobians = self._linearised(rows, side)
                found.append(np.where(end.absent, positions[:, side] / chart.size, rhs / end.rate))
                split = SpectralSplitting(jacobians / end.rate, end.unstable_dimension)
            w = rows[:, self.scalars :].reshape(len(rows), 2, -1)[:, side]
            offsets = w + (positions[:, 0] - positions[:, side]) / chart.size
            own, other = (split.stable, split.unstable) if side else (split.unstable, split.stable)
            codimension = end.unstable_dimension if side else chart.count - end.unstable_dimension
            basis = np.linalg.svd(other[0])[0][:, :codimension]
            found.append((other @ offsets[..., None])[..., 0] @ basis)
            found.append(split.distance(offsets, own)[:, None] - end.distance)
        return np.concatenate(found, axis=1)

    def _linearised(self, rows: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """`linearised_end` at the source (side 0) or the target (side 1)."""
        states, params = self.equilibria(rows)[:, side], self.chart.params(rows)
        return linearised_end(self.chart, self.endpoints[side].absent, states, params)

    def amplitudes(self, u: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.norm(self.split(u)[1], axis=1).max()])

    def measure(self, solved: CollocationSolution, ahead: np.ndarray) -> Any:
        """How far each end is from losing its splitting: (probe, 4), positive while it holds."""
        rows = np.array([at[: self.scalars] for at in (solved.last.u, ahead, solved.last.u)])
        rates = []
        for side, end in enumerate(self.endpoints):
            if not np.isfinite(jacobians := self._linearised(rows, side)[1]).all():
                return None
            sides = gap(np.linalg.eigvals(jacobians), end.unstable_dimension) * [1, -1] / end.rate
            sides -= _SLOWEST * end.slowest
            if not end.slowest:
                sides[:, side] = 1
            rates.append(sides)
        return np.hstack(rates)

    def own_tests(self, solution: Solution) -> np.ndarray:
        positions = (self.equilibria(solution.probes) / self.chart.size).reshape(3, -1)
        return np.hstack([solution.measured, positions[:, self.populations]])
