"""The orbits of one attractor."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxchain._bifurcation.results.point import Point, Points

_MOST_ROWS = 80


class Orbits(Points):
    """What `periodic_orbits` gives: a list of cycles, by their number of crossings.

    `counts` says how many there are of each number. The rest are None unless the return map has
    one dimension:

    | | |
    |---|---|
    | `of` | the component that the map is in |
    | `critical_points` | its values at which the map turns or jumps |
    | `words` | each orbit's symbols, from its greatest value on: 0 below the first critical point |
    | `entropy` | the topological entropy for each crossing, in natural logarithms |
    | `return_map` | a sample of the map: values, above those that follow them |
    """

    def __init__(
        self,
        points: Iterable[Point],
        max_period: int,
        of: str | None = None,
        critical_points: Any = None,
        entropy: float | None = None,
        return_map: Any = None,
    ) -> None:
        super().__init__(points)
        self.max_period, self.of, self.entropy = max_period, of, entropy
        self.critical_points = None if of is None else np.asarray(critical_points, float)
        self.return_map = None if of is None else np.asarray(return_map, float)

    @property
    def counts(self) -> dict[int, int]:
        found = Counter(len(point.crossings) for point in self if point.crossings is not None)
        return {period: found[period] for period in range(1, self.max_period + 1)}

    @property
    def words(self) -> list[str] | None:
        return None if self.of is None else [str(point.word) for point in self]

    def __repr__(self) -> str:
        lines = [repr(Points(self[:_MOST_ROWS]))] if self else []
        if len(self) > _MOST_ROWS:
            lines.append(f"... and {len(self) - _MOST_ROWS} more")
        counts = ", ".join(map(str, self.counts.values()))
        lines.append(f"orbits with 1 to {self.max_period} crossings: {counts} ({len(self)} in all)")
        if self.critical_points is None:
            lines.append("no words: the return map is not a function of one component that turns")
        else:
            positions = ", ".join(f"{value:.6g}" for value in self.critical_points)
            lines += [
                f"critical points: {self.of} = {positions}",
                f"topological entropy: {self.entropy:.3f}",
            ]
        return "\n".join(lines)
