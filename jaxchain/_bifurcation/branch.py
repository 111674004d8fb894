"""A curve of equilibria, of cycles, or of their bifurcations."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, SupportsIndex

import numpy as np
import xarray as xr

from jaxchain._model.box import Box
from jaxchain._numerics.arclength.walk import Stop, walk
from jaxchain._util.checks import finite_number
from jaxchain._util.errors import InputError, unknown

from . import orbital
from .equilibria.departures import along
from .equilibria.tracing import points_of
from .kinds import KINDS
from .region import Region
from .results.ends import End
from .results.point import Point, Points
from .results.rows import dataset_of
from .results.table import table

_MOST_ROWS = 40


class Branch:
    """What `follow` gives: a sequence of points, which prints as a table of the special ones.

    `kind` is that of its ordinary points, `bounds` holds the free parameters, and `ends` says
    why it stops at its first and at its last point.
    """

    def __init__(self, kind: str, box: Box, steps: Sequence[Point], ends: tuple[End, End]) -> None:
        self.kind, self.bounds, self.ends = kind, box.bounds(), ends
        self._box, self._steps, self._source = box, list(steps), steps[0]._source

    def points(self, kind: str | None = None) -> Points:
        """The special points in their order along the branch, or those of one kind."""
        if kind is not None and kind not in KINDS:
            raise unknown("kind of point", kind, KINDS)
        return Points(p for p in self._steps if p.kind != self.kind and kind in (None, p.kind))

    def at(self, /, **value: float) -> Points:
        """Every point at which a free parameter has a given value, as in `at(b1=2.5)`."""
        if len(value) != 1:
            raise InputError(f"at needs one value, as in at({self._box.names[0]}=1.0).")
        [(name, given)] = value.items()
        if name not in self.bounds:
            raise unknown("free parameter", name, self.bounds)
        return self._crossings(name, finite_number(name, given))

    def _crossings(self, name: str, target: float, near: Point | None = None) -> Points:
        """With a point to be `near`, only those that could be it."""
        axis = self._box.names.index(name)
        offsets = [step._params[self._box.columns[axis]] - target for step in self._steps]
        offsets = [0 if abs(gap) <= 1e-12 * self._box.width[axis] else gap for gap in offsets]
        steps = self._steps[:-1] if self.ends[0].reason == "loop" else self._steps
        found = Points()
        for index, (before, after) in enumerate(
            itertools.pairwise([*offsets, 0][: len(steps) + 1])
        ):
            if before == 0:
                found.append(steps[index])
            elif before * after < 0 and (
                near is None or _passes(near, *self._steps[index : index + 2])
            ):
                found.append(self._between(index, axis, target))
        return found

    def to_dataset(self) -> xr.Dataset:
        """Every step, the special ones included, with the free parameters as coordinates."""
        result = dataset_of(self._steps, self._source, [self._header()])
        free = {name: result["params"].sel(parameter=name, drop=True) for name in self.bounds}
        taken = {*result.variables, *result.dims}
        return result.assign_coords({name: v for name, v in free.items() if name not in taken})

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, index: SupportsIndex) -> Point:
        return self._steps[index]

    def __iter__(self) -> Iterator[Point]:
        return iter(self._steps)

    def __repr__(self) -> str:
        title = f"{KINDS[self.kind].curve} over {', '.join(self.bounds)}"
        points = self.points()
        special = table(points[:_MOST_ROWS], self._box.names) if points else "no special points"
        if len(points) > _MOST_ROWS:
            special += f"\n... and {len(points) - _MOST_ROWS} more"
        ends = [f"{side}: {end}" for side, end in zip(("start", "end"), self.ends, strict=True)]
        ends = [str(self.ends[0])] if self.ends[0].reason == "loop" else ends
        return "\n".join([f"{self._source.name}: {title}, {len(self)} steps", special, *ends])

    def _header(self) -> dict[str, Any]:
        return {"kind": self.kind, "bounds": self.bounds, "ends": self.ends, "steps": len(self)}

    def _between(self, index: int, axis: int, target: float) -> Point:
        """Follow the curve again from a step beside the target, with the target as a bound."""
        equations, box = self._source.equations, self._box
        field = equations.varying(box.names)
        for start in sorted(self._steps[index : index + 2], key=lambda p: p.kind != self.kind):
            assert start._arrival is not None
            sense = 1 if start is self._steps[index] else -1
            below = start._params[box.columns[axis]] < target
            low, high = box.low - box.width, box.high + box.width
            (high if below else low)[axis] = target
            region = Region(equations, field, box._replace(low=low, high=high), negative=True)
            margin = axis + below * len(box.names)
            if KINDS[self.kind].family != "equilibrium":
                if found := orbital.at_a_bound(region, start, self.kind, sense, margin):
                    return found
                continue
            pairs = start.frequencies
            if self.kind == "hopf":  # A special point may have another pair, or none.
                own = (self._steps[index + (start is self._steps[index])].frequencies or (0.0,))[0]
                pairs = (min(pairs, key=lambda omega: abs(omega - own), default=0.0),)
            departure = along(region, dataclasses.replace(start, kind=self.kind, frequencies=pairs))
            if departure is None:
                continue
            locus, first = departure
            scale = locus.direction(locus.scale(first.u))
            weights = np.divide(1, scale**2, out=np.zeros_like(scale), where=scale != 0)
            ahead = (locus.direction(first.tangent) * weights) @ (
                sense * start._arrival.direction
            ) > 0
            walked = walk(locus, first if ahead else first.reversed())
            if walked.stop is Stop.LIMIT and walked.limit == margin:
                return points_of(self._source, locus, walked.nodes[-1:])[0]
        raise InputError(
            f"The curve is singular at {box.names[axis]} = {target:g}. Ask for a value beside it."
        )


def _passes(point: Point, before: Point, after: Point) -> bool:
    reach = abs(after._params - before._params)
    return bool((abs(point._params - before._params) <= 3 * reach + 0.1 * reach.max()).all())


def distinct_points(branches: Sequence[Branch]) -> Points:
    """Their special points, with one that several share given once."""
    found, places = Points(), list[np.ndarray]()
    for branch in branches:
        earlier = [*zip(found, places, strict=True)]
        extent = max(abs(step.state).max() for step in branch)
        for point in branch.points():
            place = np.concatenate([point.greatest, point._params])
            scale = np.concatenate([np.full(len(point.state), extent), abs(point._params)])
            scale[len(point.state) + branch._box.columns] = branch._box.width
            if not any(
                old.kind == point.kind and (abs(there - place) <= 1e-6 * scale).all()
                for old, there in earlier
            ):
                found.append(point)
                places.append(place)
    return found
