"""The measures of a cycle that vanish where its curve ends."""

import math
from typing import NamedTuple

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Stack, Vector, native
from jaxchain._bifurcation.orbits.chart import Chart
from jaxchain._numerics.arclength.curve import dot, norm
from jaxchain._numerics.collocation.mesh import Mesh


class Departures(NamedTuple):
    """How a cycle departs from three simpler ones."""

    # (2, point, component): from its mean, and from itself when a shorter cycle would repeat.
    shapes: np.ndarray
    plane: np.ndarray | None  # The real and the imaginary part of its eigenfunction, as rows.
    may_vanish: tuple[bool, bool]  # Whether each of the shapes can.

    @classmethod
    def of(cls, chart: Chart, mesh: Mesh, profile: np.ndarray, *, is_complex: bool) -> "Departures":
        count, factor = chart.count, chart.periodicity.least_factor
        shapes, w = np.empty((2, len(profile), count)), profile
        if is_rotation := chart.periodicity.winding.any():
            w = profile - mesh.times[:, None] * (profile[-1] - profile[0])
        _shapes(mesh.weights, w, mesh.shift_by_part(factor)(w) if factor > 1 else w, shapes)
        plane = np.reshape(np.split(profile[:, count:], 2, axis=1), (2, -1)) if is_complex else None
        return cls(shapes, plane, (not (chart.is_forced or is_rotation), factor > 1))

    def amplitudes(self, before: "Departures | None" = None) -> np.ndarray:
        """The distances of the cycle from a point and from several turns of a shorter cycle, and of
        a complex eigenfunction from a real one.

        Each is negative if it is opposite to what it was `before`, and 1 if it cannot vanish. Every
        point counts alike, however long it lasts.
        """
        before, points = before or self, self.shapes.shape[1]
        new, old = self.shapes.reshape(2, -1), before.shapes.reshape(2, -1)
        amplitudes = np.ones(3)
        for k in (0, 1):
            if self.may_vanish[k]:
                size = math.copysign(norm(new[k]) / math.sqrt(points), dot(new[k], old[k]))
                amplitudes[k] = size / (amplitudes[0] or 1)
        if self.plane is not None and before.plane is not None:
            long, short = np.linalg.svd(self.plane, compute_uv=False)
            amplitudes[2] = np.copysign(short / long, np.linalg.det(self.plane @ before.plane.T))
        return amplitudes


@native
def _shapes(weights: Vector, profile: Matrix, later: Matrix, shapes: Stack) -> None:
    for i in range(shapes.shape[2]):
        mean = 0.0
        for point in range(len(profile)):
            mean += weights[point] * profile[point, i]
        for point in range(len(profile)):
            shapes[0, point, i] = profile[point, i] - mean
            shapes[1, point, i] = (profile[point, i] - later[point, i]) / 2
