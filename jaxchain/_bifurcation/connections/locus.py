"""The defining system of a connection between equilibria.

The orbit starts a small distance from one, in its unstable eigenspace, and ends as near the other,
in its stable one. The error is below that distance squared.
The source is the chart's centre, and a different target makes up the last scalars.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxchain._bifurcation.orbits.chart import Chart
from jaxchain._bifurcation.orbits.path import Path
from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._numerics.arclength.corrector import Solution
from jaxchain._numerics.collocation.linear import Conditions
from jaxchain._numerics.collocation.mesh import Mesh
from jaxchain._numerics.collocation.problem import Solved

from .saddle import Split, gap

_DIFFERENCE = 1e-7
_SLOWEST = 0.02  # Of the slowest rate at the start. The orbit lasts ever longer as that vanishes.


class Terminus(NamedTuple):
    absent: np.ndarray  # Of the orbit's components, those that the equilibrium lacks.
    leaving: int  # How many of its eigenvalues lead away.
    distance: float  # At which the orbit is cut off.
    rate: float  # Its fastest.
    slowest: float  # As a share of that; 0 if one is neutral.


class ConnectionLocus(Path):
    """After the limits of every `Path` come the rates nearest zero at each end, and each
    population at each end."""

    def __init__(self, chart: Chart, mesh: Mesh, kind: str, termini: tuple[Terminus, Terminus]):
        super().__init__(chart, mesh, extras=chart.count * (kind == "heteroclinic"))
        self.kind, self.termini, region = kind, termini, chart.region
        self.populations = ~np.concatenate([end.absent for end in termini])
        self.populations &= region.equations.model.positive and not region.negative
        self.first_population = self.first_length + 1 + 4
        self.limits = self.first_population + int(self.populations.sum())

    def equilibria(self, scalars: np.ndarray) -> np.ndarray:
        """(..., source or target, component)"""
        source = scalars[..., : self.chart.count]
        target = scalars[..., self.chart.free.stop + 1 : self.scalars]
        return np.stack([source, target if self.kind == "heteroclinic" else source], axis=-2)

    def scale(self, u: np.ndarray) -> np.ndarray:
        scale = super().scale(u)
        if self.kind == "heteroclinic":
            target = np.maximum(abs(self.equilibria(u)[1]), self.chart.size)
            scale[self.chart.free.stop + 1 : self.scalars] = target
        return scale

    def conditions(self, u: np.ndarray, anchor: np.ndarray) -> Conditions:
        """Their derivatives go through eigenspaces, so they are central differences."""
        (scalars, profile), count = self.split(u), self.chart.count
        ends = np.concatenate([scalars, profile[0], profile[-1]])
        steps = np.append(_DIFFERENCE * self.scale(u)[: self.scalars], np.full(2 * count, 1e-9))
        rows = ends + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
        try:
            values = self._at_the_ends(rows)
        except np.linalg.LinAlgError:
            values = np.full((len(rows), count + self.scalars - len(self.box.names) + 1), np.nan)
        slopes = ((values[1 : 1 + len(ends)] - values[1 + len(ends) :]) / (2 * steps[:, None])).T
        found = Conditions.zeros(values.shape[1], self.scalars, profile)
        found.values[:], found.by_scalars[:] = values[0], slopes[:, : self.scalars]
        found.by_profile[:, 0], found.by_profile[:, -1] = np.split(slopes[:, self.scalars :], 2, 1)
        return found

    def _at_the_ends(self, rows: np.ndarray) -> np.ndarray:
        chart, places = self.chart, self.equilibria(rows)
        found = []
        for side, end in enumerate(self.termini):
            slopes, jacobians = self._linearised(rows, side)
            if side == 0 or self.kind == "heteroclinic":
                found.append(np.where(end.absent, places[:, side], slopes / end.rate) / chart.size)
            split = Split(jacobians / end.rate, end.leaving)
            w = rows[:, self.scalars :].reshape(len(rows), 2, -1)[:, side]
            offsets = w + (places[:, 0] - places[:, side]) / chart.size
            own, other = (split.inward, split.outward) if side else (split.outward, split.inward)
            strays = end.leaving if side else chart.count - end.leaving
            basis = np.linalg.svd(other[0])[0][:, :strays]
            found.append((other @ offsets[..., None])[..., 0] @ basis)
            found.append(split.distance(offsets, own)[:, None] - end.distance)
        return np.concatenate(found, axis=1)

    def _linearised(self, rows: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        chart = self.chart
        states = np.where(self.termini[side].absent, NEARLY_ABSENT, self.equilibria(rows)[:, side])
        params = np.array([chart.params(row) for row in rows])
        slopes, jacobians = linearise(chart.region.equations.field, chart.widened(states), params)
        inner = jacobians[:, chart.present][:, :, chart.present]
        return slopes[:, chart.present], inner * chart.size / chart.size[:, None]

    def lengths(self, u: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        return np.array([np.linalg.norm(self.split(u)[1], axis=1).max()])

    def measure(self, solved: Solved, ahead: np.ndarray) -> Any:
        rows = np.array([at[: self.scalars] for at in (solved.last.u, ahead, solved.last.u)])
        rates = []
        for side, end in enumerate(self.termini):
            if not np.isfinite(jacobians := self._linearised(rows, side)[1]).all():
                return None
            sides = gap(np.linalg.eigvals(jacobians), end.leaving) * [1, -1] / end.rate
            sides -= _SLOWEST * end.slowest
            if not end.slowest:
                sides[:, side] = 1
            rates.append(sides)
        return np.hstack(rates)

    def own_tests(self, solution: Solution) -> np.ndarray:
        places = (self.equilibria(solution.probes) / self.chart.size).reshape(3, -1)
        return np.hstack([solution.measured, places[:, self.populations]])
