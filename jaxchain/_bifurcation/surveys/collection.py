"""A set of branches that grows, and follows no curve twice."""

from collections.abc import Sequence

import numpy as np

from jaxchain._bifurcation.equilibria.starts import EquilibriumCurveStart, start_along
from jaxchain._bifurcation.equilibria.tracing import trace
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.branch_record import BranchRecord
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.curve import hermite, unit

# In scaled units. It allows for the error of a cubic between a known curve's steps.
_ON_A_CURVE = 3e-4
_MOST_CURVES, _MOST_STEPS = 200, 20_000  # They end the search in a model with curves without end.
# The cosine above which a new curve runs along a known one, and does not just cross it.
_PARALLEL = 0.99
# Of a step's length: how far the curve may stray from its chord, or run past its ends.
_CHORD_SLACK = 0.1
_SLOWER, _FASTER = 0.98, 1.02  # A frequency may have an extremum between two steps.


class CurveCollection:
    """The distinct curves of equilibria found so far in a region, and the caveats about them."""

    def __init__(self, source: Source, region: Region, caveats: list[str] | None = None) -> None:
        self._source, self._region = source, region
        self.branches: list[BranchRecord] = []
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self.caveats = [] if caveats is None else caveats

    def add(self, point: PointRecord) -> BranchRecord | None:
        """Follows the curve of such points, and returns it, if it is new."""
        position = np.concatenate([point.state, point.params])
        if self.is_full() or self._holds(point.kind, position, point.frequencies, None):
            return None
        curve_start = start_along(self._region, point)
        if curve_start is None and point.kind != "equilibrium":
            where = self._region.box.where(point.params)
            self.caveats.append(f"the {point.kind} at {where} is too degenerate to follow")
        return (
            self.add_from(curve_start) if curve_start and curve_start.kind == point.kind else None
        )

    def add_from(self, curve_start: EquilibriumCurveStart) -> BranchRecord | None:
        """Follows the curve from this start, and returns it, if it is new."""
        if self.is_full():
            return None
        curve, first = curve_start
        pairs = np.sqrt(abs(curve.squared_frequencies(first.u)))
        pairs = tuple(-np.sort(-pairs)) if curve.kind != "bogdanov-takens" else ()
        position = np.concatenate(curve.state_and_params(first.u))
        direction = curve.direction(first.tangent)
        if self._holds(curve.kind, position, pairs, direction):
            return None
        points, ends, *_ = traced = trace(self._source, curve_start)
        self.caveats += traced.caveats_on(curve.kind)
        self.branches.append(BranchRecord(curve.kind, self._region.box, points, ends))
        positions = np.array([np.concatenate([p.state, p.params]) for p in points])
        self._rows.append((positions, np.array([p.arrival.direction for p in points if p.arrival])))
        return self.branches[-1]

    def is_full(self) -> bool:
        """Whether the search must stop, which is then noted among the caveats.

        A model may have equilibria, and so curves, without end.
        """
        steps = sum(len(branch.points) for branch in self.branches)
        if full := len(self.branches) >= _MOST_CURVES or steps >= _MOST_STEPS:
            self.caveats.insert(0, "there are too many curves, so the search was cut short")
        return full

    def _holds(
        self,
        kind: str,
        position: np.ndarray,
        frequencies: Sequence[float],
        direction: np.ndarray | None,
    ) -> bool:
        """Whether a known curve of `kind` passes through a position, with these frequencies.

        `position` and `direction` are over the state and all the parameters. With a `direction`,
        the curve must also be tangent to it.
        """
        box, equations = self._region.box, self._region.equations
        size = equations.frame_at(position[: len(equations.state)]).unit
        scale = np.concatenate([size, np.ones(len(position) - len(size))])
        scale[len(size) + box.columns] = box.width
        for branch, (positions, tangents) in zip(self.branches, self._rows, strict=True):
            if branch.kind != kind:
                continue
            offsets = (positions - position) / scale
            chords = np.diff(offsets, axis=0)
            lengths = np.maximum(np.linalg.norm(chords, axis=1), 1e-100)
            fractions = (
                np.clip(-(offsets[:-1] * chords).sum(axis=1) / lengths**2, 0, 1)
                if len(chords)
                else chords[:, 0]
            )
            gaps = np.linalg.norm(offsets[:-1] + fractions[:, None] * chords, axis=1)
            for i in np.flatnonzero(gaps < _CHORD_SLACK * lengths + _ON_A_CURVE):
                at_start, at_end = (unit(tangents[k] / scale) for k in (i, i + 1))
                slopes, slack = (
                    (lengths[i] * at_start, lengths[i] * at_end),
                    _CHORD_SLACK * lengths[i],
                )
                gap = hermite(fractions[i], offsets[i], offsets[i + 1], *slopes)
                tangent = unit(at_start + fractions[i] * (at_end - at_start))
                if (
                    np.linalg.norm(gap - tangent * np.clip(gap @ tangent, -slack, slack))
                    < _ON_A_CURVE
                    and (direction is None or abs(tangent @ unit(direction / scale)) > _PARALLEL)
                    and _between(frequencies, branch.points[i], branch.points[i + 1])
                ):
                    return True
        return False


def _between(frequencies: Sequence[float], before: PointRecord, after: PointRecord) -> bool:
    """Whether each frequency lies between those of two neighbouring steps.

    Curves of different pairs can lie very close together.
    """
    seen = [[*point.frequencies] or [0.0] for point in (before, after)]
    return all(
        any(_SLOWER * min(a, b) <= omega <= _FASTER * max(a, b) for a in seen[0] for b in seen[1])
        for omega in frequencies
    )
