"""A return map of one dimension: its turning points, its words and its entropy."""

import functools
import itertools
from collections import Counter, deque
from collections.abc import Iterator

import numpy as np
from scipy import signal

_THIN = 0.03  # Of the map's height: how far a point may lie from the line through its neighbours.
_GRID = 1_000_000  # Points at which the iterated map is tabulated, to bracket its fixed points.
ALPHABET = "0123456789abcdefghijklmnopqrstuvwxyz"
_MOSTLY_SMOOTH = 0.98  # If more of the points lie beside jumps, they are a scatter and not a graph.
# A jump is higher than a thin map's scatter, as a fraction of the extent, and steeper than a lap.
_JUMP_HEIGHT = 0.03
_JUMP_SLOPE = 100
# A gap between bands is wider than its 40 neighbours together by this ratio, and than this fraction
# of the extent. A stretch that is only seldom visited is not.
_GAP_RATIO = 3
_GAP_WIDTH = 1e-3
_PROMINENCE = 3  # Times the map's thickness. A lower peak is scatter, not a turning point.
# Turns or jumps within so many points of each other are one, blurred by scatter.
_SAME_FEATURE = 25
_FEWEST_TO_FIT = 12  # A top with fewer points is a cusp, or too sparse for a cubic.
# How far from an extremum's value the cubic is fitted: so many times the scatter, which would
# otherwise decide the fit, and at least this fraction of the extent.
_FIT_DEPTH_IN_NOISE, _MIN_FIT_DEPTH = 10, 1e-4


class ReturnMap:
    """The map from one component's value at a crossing (`x`, sorted) to that at the next (`y`).

    Its `thickness` is how far the points scatter about one curve, as a fraction of their extent.
    """

    def __init__(self, current: np.ndarray, following: np.ndarray) -> None:
        self.x, self._links = np.unique(current, return_index=True)
        self.y, self._extent = following[self._links], np.ptp(current)
        x, y = self.x, self.y
        between = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        is_smooth = np.ones(len(x), bool)
        for first, last in self._jumps:
            is_smooth[max(0, first - 2) : last + 3] = False
        # All but a few points, which may be next to a cusp or a gap.
        deviations = np.sort(abs(y[1:-1] - between)[is_smooth[1:-1]])[-12:]
        self.thickness = (
            float(deviations[0] / self._extent) if is_smooth.mean() > _MOSTLY_SMOOTH else np.inf
        )

    @property
    def is_a_function(self) -> bool:
        return self.thickness < _THIN

    def chains(self, length: int) -> np.ndarray:
        """The links (chain, link) nearest to each periodic orbit of the map itself."""

        def orbits(starts: np.ndarray) -> Iterator[np.ndarray]:
            return itertools.accumulate(
                range(length), lambda x, _: np.interp(x, self.x, self.y), initial=starts
            )

        grid = np.linspace(self.x[0], self.x[-1], _GRID)
        residual = deque(orbits(grid), maxlen=1)[0] - grid
        before = np.flatnonzero(np.diff(residual > 0))
        starts = grid[before] + (grid[1] - grid[0]) * residual[before] / (
            residual[before] - residual[before + 1]
        )
        values = np.transpose([*orbits(starts)][:-1])
        values = values[values[:, 0] >= values.max(axis=1)]
        return self._links[np.minimum(np.searchsorted(self.x, values), len(self.x) - 1)]

    def critical_points(self) -> np.ndarray:
        """Where the map turns or jumps. A maximum and a minimum side by side span a gap."""
        x, noise = self.x, (_PROMINENCE * self.thickness + 1e-7) * self._extent
        positions = [(x[first] + x[last]) / 2 for first, last in self._jumps]
        for start, end in np.reshape([0, *self._jumps.ravel(), len(x) - 1], (-1, 2)):
            piece = self.y[start : end + 1]
            peaks = [signal.find_peaks(s * piece, prominence=noise)[0] for s in (1, -1)]
            turns = start + np.sort(np.concatenate(peaks))
            for group in _grouped(turns[(turns > start + 2) & (turns < end - 2)]):
                is_alone = len(group) == 1
                positions.append(
                    self._vertex(group[0], noise) if is_alone else x[group[[0, -1]]].mean()
                )
        return np.sort(positions)

    @functools.cached_property
    def _jumps(self) -> np.ndarray:
        """The indices (jump, 2) on either side of each jump. In a thick map, the sides mingle."""
        rises = abs(np.diff(self.y))
        steep = np.flatnonzero(
            (rises > _JUMP_HEIGHT * self._extent) & (rises > _JUMP_SLOPE * np.diff(self.x))
        )
        return np.array([(group[0], group[-1] + 1) for group in _grouped(steep)], int).reshape(
            -1, 2
        )

    def _vertex(self, turn: int, noise: float) -> float:
        """The position of an extremum, from a cubic through the top, unless that is a cusp."""
        depth = max(_FIT_DEPTH_IN_NOISE * noise, _MIN_FIT_DEPTH * self._extent)
        is_far = abs(self.y - self.y[turn]) > depth
        low = turn - np.append(is_far[turn::-1], True).argmax() + 1
        top = slice(low, turn + np.append(is_far[turn:], True).argmax())
        if top.stop - top.start < _FEWEST_TO_FIT:
            return float(self.x[turn])
        cubic = np.polynomial.Polynomial.fit(self.x[top], self.y[top], 3)
        roots = cubic.deriv().roots()
        vertex = roots[abs(roots - self.x[turn]).argmin()].real
        fits = abs(cubic(self.x[top]) - self.y[top]).max() < 2 * noise
        return float(vertex if fits and self.x[top][0] < vertex < self.x[top][-1] else self.x[turn])

    def entropy(self, critical: np.ndarray) -> float:
        """The topological entropy: the rate at which the map's graph grows longer as it is
        iterated.

        Only the attractor's own bands count.
        """
        x, step = self.x, np.diff(self.x)
        around = np.convolve(step, np.ones(41), "same") - step
        gaps = np.flatnonzero((step > _GAP_RATIO * around) & (step > _GAP_WIDTH * self._extent))
        holes = x[np.vstack([np.column_stack([gaps, gaps + 1]), self._jumps])]
        cuts = np.unique([x[0], x[-1], *holes.ravel(), *critical])
        laps = [
            (low, high)
            for low, high in itertools.pairwise(cuts)
            if not ((holes[:, 0] <= low) & (high <= holes[:, 1])).any()
        ]

        pieces, growth = Counter(dict.fromkeys(laps, 1.0)), []
        for _ in range(192):
            images = Counter[tuple[float, float]]()
            for (start, end), weight in pieces.items():
                for low, high in laps:
                    if max(start, low) < min(end, high):
                        ends = np.interp([max(start, low), min(end, high)], x, self.y)
                        images[min(ends), max(ends)] += weight
            length = sum((end - start) * weight for (start, end), weight in images.items())
            length /= self._extent
            if not length > 0:
                return 0.0
            growth.append(np.log(length))
            pieces = Counter(
                {
                    ends: weight / length
                    for ends, weight in images.items()
                    if weight > 1e-12 * length
                }
            )
        # Bands are visited in turn, and most of their periods divide 96.
        return max(0.0, float(np.mean(growth[96:])))


def _grouped(indices: np.ndarray) -> list[np.ndarray]:
    """Sorted indices, split into runs that lie close together."""
    return (
        np.split(indices, np.flatnonzero(np.diff(indices) > _SAME_FEATURE) + 1)
        if len(indices)
        else []
    )


def word_of(values: np.ndarray, critical: np.ndarray) -> str:
    """A symbol for each value, which counts the critical points below it."""
    return "".join(ALPHABET[lap] for lap in np.searchsorted(critical, values))


def has_symbols(critical: np.ndarray) -> bool:
    """Whether a map with these critical points has several laps, and a symbol for each."""
    return 0 < len(critical) < len(ALPHABET)
