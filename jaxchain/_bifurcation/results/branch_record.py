"""The record of one computed curve, on which the numerics work. `Branch` is its public view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxchain._model.box import Box

from .ends import End
from .point_record import PointRecord, with_one_layout
from .source import Source

# Of the ranges of the state and the parameters. Each curve locates a point to about 1e-9, and
# `follow` promises to tell apart two that are 1e-5 apart.
_SAME_POINT = 1e-6


@dataclass(eq=False, repr=False)
class BranchRecord:
    """A curve's points in order, with its free parameters and why it stops at each end."""

    kind: str  # Of its ordinary points.
    box: Box
    points: list[PointRecord]
    ends: tuple[End, End]

    @property
    def source(self) -> Source:
        return self.points[0].source

    def special_points(self) -> list[PointRecord]:
        return [point for point in self.points if point.kind != self.kind]


def distinct_special_points(branches: Sequence[BranchRecord]) -> list[PointRecord]:
    """The branches' special points, with one that lies on several of them given once."""
    found, positions = list[PointRecord](), list[np.ndarray]()
    special = [branch.special_points() for branch in branches]
    alike = iter(with_one_layout([point for points in special for point in points]))
    ranges = [np.ptp([p.greatest for p in branch.points], axis=0) for branch in branches]
    for branch, points in zip(branches, special, strict=True):
        earlier = [*zip(found, positions, strict=True)]
        for point, widened in zip(points, alike, strict=False):
            rotates = False if point.orbit is None else point.orbit.gain != 0  # It has no greatest.
            position = np.concatenate([np.where(rotates, 0, point.greatest), widened.params])
            scale = np.concatenate([np.max(ranges, axis=0), abs(widened.params)])
            columns = [*map(widened.source.layout.parameter_index, branch.box.names)]
            scale[len(point.state) + np.array(columns, int)] = branch.box.width
            # A component that moves on no branch is compared to a little more than rounding.
            limit = _SAME_POINT * (scale + _SAME_POINT**0.5 * abs(position))
            if not any(
                old.kind == point.kind and (abs(there - position) <= limit).all()
                for old, there in earlier
            ):
                found.append(point)
                positions.append(position)
    return found
