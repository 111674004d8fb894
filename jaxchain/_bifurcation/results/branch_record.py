"""The record of one computed curve, on which the numerics work. `Branch` is its public view."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxchain._model.box import Box

from .ends import End
from .point_record import PointRecord
from .source import Source

# Of the state's size and the parameters' ranges. Each curve locates a point to about 1e-9, and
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
    for branch in branches:
        earlier = [*zip(found, positions, strict=True)]
        extent = max(abs(point.state).max() for point in branch.points)
        for point in branch.special_points():
            position = np.concatenate([point.greatest, point.params])
            scale = np.concatenate([np.full(len(point.state), extent), abs(point.params)])
            scale[len(point.state) + branch.box.columns] = branch.box.width
            if not any(
                old.kind == point.kind and (abs(there - position) <= _SAME_POINT * scale).all()
                for old, there in earlier
            ):
                found.append(point)
                positions.append(position)
    return found
