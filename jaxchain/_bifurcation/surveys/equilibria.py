"""Finds the curves of equilibria's bifurcations in a plane of two parameters, with no start."""

from collections.abc import Sequence

import numpy as np

from jaxchain._bifurcation.equilibria.find import nearest, ordinary_points
from jaxchain._bifurcation.equilibria.search import search
from jaxchain._bifurcation.equilibria.starts import starts_through
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.branch_record import BranchRecord
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.box import Box
from jaxchain._model.equations import Equations
from jaxchain._util.errors import warn

from .collection import CurveCollection

EDGE = 2e-3  # Models are often singular on the very edge of a box, as where a rate is zero.


class EquilibriumSurvey:
    """Scans lines across a plane for bifurcations, and follows each into its curve.

    With `every_equilibrium`, a line starts from all that a search finds, and curves are switched
    wherever they meet. Otherwise it starts from those nearest the model's state, and stays on them.
    """

    def __init__(
        self,
        source: Source,
        box: Box,
        plane: tuple[int, int],
        params: np.ndarray,
        *,
        every_equilibrium: bool,
    ) -> None:
        equations: Equations = source.equations
        self._source, self._params, self._every = source, params, every_equilibrium
        self.region = Region(equations, equations.varying(box.names), box.only(*plane), False)
        self.curves = CurveCollection(source, self.region)
        self.lines: list[tuple[Region, list[BranchRecord]]] = []
        self.has_equilibria = False

    def grid(self, lines: int) -> list[tuple[int, float]]:
        """The arguments of `scan` for so many lines along each axis, spread over the plane."""
        box = self.region.box
        return [
            (axis, box.low[1 - axis] + fraction * box.width[1 - axis])
            for fraction in np.linspace(EDGE, 1 - 1.3 * EDGE, lines)
            for axis in (0, 1)
        ]

    def line(self, axis: int, at: float) -> tuple[Region, list[PointRecord]]:
        """The line along `axis`, with the other parameter `at` a value, and equilibria on it."""
        plane, box = self.region.box, self.region.box.only(axis)
        params = np.tile(self._params, (3, 1))
        params[:, plane.columns[1 - axis]] = at
        params[:, box.columns[0]] = box.low + box.width * np.array([0.47, 3 * EDGE, 1 - 3 * EDGE])
        region = Region(self.region.equations, self.region.field, box.shrunk(EDGE / 2), False)
        return region, self._starts(params)

    def scan(self, axis: int, at: float) -> None:
        """Follows that line's equilibria, and the curves of their bifurcations."""
        if self.curves.is_full():
            return
        region, starts = self.line(axis, at)
        line = CurveCollection(self._source, region, self.curves.caveats)
        self.lines.append((region, line.branches))
        for start in starts:
            self.has_equilibria = True
            line.add(start)
        for branch in line.branches:  # It grows as branches are switched.
            for point in branch.special_points():
                if self._every and point.kind == "branch-point":
                    for curve_start in starts_through(region, point, copies=False)[0]:
                        line.add_from(curve_start)
                self._follow(point)

    def _starts(self, params: np.ndarray) -> list[PointRecord]:
        """The equilibria from which to follow a line, at each row of `params`."""
        source, starts = self._source, list[PointRecord]()
        if not self._every:
            starts = nearest(source, params, n_starts=8)
        for row in params if self._every else ():
            found = search(source.equations, row, negative=False, n_starts=48, continua=False)
            states = found.states[found.isolated]
            starts += ordinary_points(source, states, np.tile(row, (len(states), 1)))
        return [start for start in starts if start.type != "not-smooth"]

    def _follow(self, point: PointRecord) -> None:
        """Follows a bifurcation's curve, and those that meet it at its codimension-2 points."""
        box, waiting = self.region.box, [self.curves.add(point)]
        while waiting:
            curve = waiting.pop()
            for special in curve.special_points() if curve else ():
                if special.kind != "generalized-hopf" and box.surrounds(special.params):
                    others, _ = starts_through(self.region, special)
                    kinds = {d.kind for d in others} | {special.arrival and special.arrival.kind}
                    if self._every or "branch-point" not in kinds:
                        waiting += [self.curves.add_from(curve_start) for curve_start in others]


def warn_of_caveats(caveats: Sequence[str], where_more: str = "") -> None:
    """Warns of the first few caveats, if there are any. `where_more` follows their number."""
    if distinct := list(dict.fromkeys(caveats)):
        more = f"; and {len(distinct) - 2} more{where_more}" * (len(distinct) > 2)
        warn(f"Some curves may be missing or incomplete: {'; '.join(distinct[:2])}{more}.")
