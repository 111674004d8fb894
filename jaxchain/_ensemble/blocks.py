"""An ensemble, cut into boxes whose members are numbered one after another."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Blocks:
    """A division of a grid of this `shape` into blocks, in each of which the members' numbers are
    consecutive. So a block's `extent` is ones, then a part of one axis, and then whole axes."""

    shape: tuple[int, ...]
    extent: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], most: int) -> "Blocks":
        """The largest blocks that have at most so many members."""
        extent = []
        for length in reversed(shape):
            extent.append(min(length, max(most, 1)))
            most //= length
        return cls(shape, tuple(extent[::-1]))

    def __len__(self) -> int:
        return math.prod(self._grid)

    @property
    def size(self) -> int:
        return math.prod(self.extent)

    def place(self, number: int) -> tuple[int, ...]:
        """A block's index in the grid of blocks."""
        return tuple(map(int, np.unravel_index(number, self._grid))) if self.shape else ()

    def region(self, number: int) -> tuple[slice, ...]:
        """A block's slices of the grid of members."""
        sides = zip(self.place(number), self.extent, self.shape, strict=True)
        return tuple(slice(at * side, min((at + 1) * side, end)) for at, side, end in sides)

    def members(self, run: range) -> range:
        """The numbers of the members in a range of blocks."""
        return range(self._first(run.start), self._first(run.stop))

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(-(-end // side) for end, side in zip(self.shape, self.extent, strict=True))

    def _first(self, number: int) -> int:
        if number == len(self):
            return math.prod(self.shape)
        corner = [side.start for side in self.region(number)]
        return int(np.ravel_multi_index(corner, self.shape)) if corner else 0
