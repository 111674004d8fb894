"""A set of branches that grows, and follows no curve twice."""

from collections.abc import Sequence

import numpy as np

from jaxchain._bifurcation.equilibria.starts import Departure, start_along
from jaxchain._bifurcation.equilibria.tracing import trace
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.branch_record import BranchRecord
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._numerics.arclength.curve import hermite, unit

_ON_A_CURVE = 3e-4
_MOST_CURVES, _MOST_STEPS = 200, 20_000


class Collection:
    def __init__(self, source: Source, region: Region, doubts: list[str] | None = None) -> None:
        self._source, self._region = source, region
        self.branches: list[BranchRecord] = []
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        self.doubts = [] if doubts is None else doubts

    def add(self, point: PointRecord) -> BranchRecord | None:
        """Follow the curve of such points, if it is new."""
        place = np.concatenate([point.state, point.params])
        if self.is_full() or self._holds(point.kind, place, point.frequencies, None):
            return None
        departure = start_along(self._region, point)
        if departure is None and point.kind != "equilibrium":
            where = self._region.box.where(point.params)
            self.doubts.append(f"the {point.kind} at {where} is too degenerate to follow")
        return self.depart(departure) if departure and departure.kind == point.kind else None

    def depart(self, departure: Departure) -> BranchRecord | None:
        if self.is_full():
            return None
        locus, first = departure
        pairs = np.sqrt(abs(locus.squared_frequencies(first.u)))
        pairs = tuple(-np.sort(-pairs)) if locus.kind != "bogdanov-takens" else ()
        place, heading = np.concatenate(locus.place(first.u)), locus.direction(first.tangent)
        if self._holds(locus.kind, place, pairs, heading):
            return None
        points, ends, _ = traced = trace(self._source, departure)
        self.doubts += traced.doubts_on(locus.kind)
        self.branches.append(BranchRecord(locus.kind, self._region.box, points, ends))
        places = np.array([np.concatenate([p.state, p.params]) for p in points])
        self._rows.append((places, np.array([p.arrival.direction for p in points if p.arrival])))
        return self.branches[-1]

    def is_full(self) -> bool:
        """A model with an angle has equilibria, and so curves, without end."""
        steps = sum(len(branch.points) for branch in self.branches)
        if full := len(self.branches) >= _MOST_CURVES or steps >= _MOST_STEPS:
            self.doubts.insert(0, "there are too many curves, so the search was cut short")
        return full

    def _holds(
        self, kind: str, place: np.ndarray, frequencies: Sequence[float], heading: np.ndarray | None
    ) -> bool:
        box, size = self._region.box, self._region.equations.size
        scale = np.concatenate(
            [np.maximum(size, abs(place[: len(size)])), np.ones(len(place) - len(size))]
        )
        scale[len(size) + box.columns] = box.width
        for branch, (places, tangents) in zip(self.branches, self._rows, strict=True):
            if branch.kind != kind:
                continue
            offsets = (places - place) / scale
            chords = np.diff(offsets, axis=0)
            lengths = np.maximum(np.linalg.norm(chords, axis=1), 1e-100)
            shares = (
                np.clip(-(offsets[:-1] * chords).sum(axis=1) / lengths**2, 0, 1)
                if len(chords)
                else chords[:, 0]
            )
            gaps = np.linalg.norm(offsets[:-1] + shares[:, None] * chords, axis=1)
            for i in np.flatnonzero(gaps < 0.1 * lengths + _ON_A_CURVE):
                out, into = (unit(tangents[k] / scale) for k in (i, i + 1))
                gap = hermite(
                    shares[i], offsets[i], offsets[i + 1], lengths[i] * out, lengths[i] * into
                )
                tangent = unit(out + shares[i] * (into - out))
                if (
                    np.linalg.norm(
                        gap - tangent * np.clip(gap @ tangent, -0.1 * lengths[i], 0.1 * lengths[i])
                    )
                    < _ON_A_CURVE
                    and (heading is None or abs(tangent @ unit(heading / scale)) > 0.99)
                    and _between(frequencies, branch.points[i], branch.points[i + 1])
                ):
                    return True
        return False


def _between(frequencies: Sequence[float], before: PointRecord, after: PointRecord) -> bool:
    """Curves of different pairs can lie very close together."""
    seen = [[*point.frequencies] or [0.0] for point in (before, after)]
    return all(
        any(0.98 * min(a, b) <= omega <= 1.02 * max(a, b) for a in seen[0] for b in seen[1])
        for omega in frequencies
    )
