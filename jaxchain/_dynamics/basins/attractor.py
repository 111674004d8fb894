"""An attractor as a set of Poincaré samples, and whether another orbit's samples lie in it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from jaxchain._integrate.member import Member
from jaxchain._util.flags import Regime
from jaxchain._util.pytrees import take

from .poincare import PoincareSamples

ESCAPED, UNDECIDED = -1, -2  # The labels of members that have no attractor.
RESOLUTION = 1e-4  # Of an attractor's size: sets that are closer than this are one.
MATCHED_PEAKS = 16  # Kept for each member: enough that one chance visit is no match.
_NEIGHBOURS = 8  # A ball reaches twice as far as this neighbour, so the balls leave few gaps.
_OVERLAP = 0.7  # Of two samples of one chaotic set. Its rarely visited parts keep it below 1.
_SADDLE_PENALTY = 1e3  # On distances: only an orbit on a saddle's stable manifold comes so near.
# A member has left an attractor if it is so many of its ranges away, or has had no peak for so
# many of its longest gaps.
_RANGES_AWAY, _GAPS_LATE = 3, 2
_TOO_FAR = 1e100  # A larger scaled distance could overflow when the tree squares it.


class BallCover:
    """A set as a union of balls around points (point, component), in units of `unit`.

    Each ball is as wide as the gaps between its neighbours, so those of chaos or a torus cover the
    set between them.
    """

    def __init__(self, points: np.ndarray, unit: np.ndarray, radius: float | None = None) -> None:
        """A cycle or a steady state has one `radius` for all its points."""
        self.unit, scaled = unit, points / unit
        if radius:
            cells = np.round(scaled * (20 / RESOLUTION))
            scaled = scaled[np.unique(cells, axis=0, return_index=True)[1]]
        self._tree, self._radii = KDTree(scaled), np.full(len(scaled), radius or 0.0)
        if not radius:
            gaps = self._tree.query(scaled, k=[min(_NEIGHBOURS + 1, len(scaled))])[0][:, 0]
            self._radii = np.maximum(2 * gaps, RESOLUTION)

    @property
    def points(self) -> np.ndarray:
        return self._tree.data * self.unit

    def distance(self, points: np.ndarray) -> np.ndarray:
        """The distance to the set in radii: up to 1 is inside. Infinite for NaN."""
        scaled = points / self.unit
        is_usable = (abs(scaled) < _TOO_FAR).all(axis=-1)
        distances, nearest = self._tree.query(scaled[is_usable])
        distance = np.full(is_usable.shape, np.inf)
        distance[is_usable] = distances / self._radii[nearest]
        return distance

    def fraction_covered(self, points: np.ndarray, radii: float = 1) -> float:
        return float(np.mean(self.distance(points) <= radii))


@dataclass
class Attractor:
    """An attractor that a pilot trajectory has found, at one setting of the parameters."""

    regime: Regime
    exponents: np.ndarray
    attracting: bool  # It is known to attract all that is near it.
    repelling: bool  # It is known to repel some of that.
    period: float
    n_periods: int  # Of a forcing, in that.
    winding: np.ndarray
    angles: np.ndarray  # A mask of the components.
    cover: BallCover
    longest_gap: float  # Between peaks.
    orbit_times: np.ndarray
    orbit: np.ndarray
    member: Member  # One row, whose state is on the attractor.
    origin: np.ndarray  # A start that reaches it.
    present: np.ndarray  # The components that do not die out on it.
    absent: np.ndarray  # The components that are zero in every start known to reach it.

    @property
    def is_periodic(self) -> bool:
        """Whether it is a cycle or a steady state, whose samples are a few exact points."""
        return self.regime in (Regime.STEADY, Regime.CYCLE)

    def distance(self, samples: PoincareSamples) -> np.ndarray:
        """Each member's distance from it, in radii: up to 1 for those that have arrived."""
        if self.regime == Regime.STEADY:
            distance = self.cover.distance(samples.state)
        else:
            distance = self.cover.distance(samples.points[:, 0])
            rows = np.flatnonzero(distance <= 1)
            distance[rows] = self._distance_of_all_peaks(take(samples, rows))
        # Passing a saddle is not arriving. One on a face is told from that by the face alone.
        if self.repelling and not self.absent.any():
            distance *= _SADDLE_PENALTY
        is_on_face = (samples.state[:, self.absent] == 0).all(axis=1)
        return np.where(is_on_face & samples.succeeded, distance, np.inf)

    def is_same_as(self, other: "Attractor") -> bool:
        if self.is_periodic != other.is_periodic:
            return False
        if (self.regime == Regime.STEADY) != (other.regime == Regime.STEADY):
            return False
        overlaps = (
            self.cover.fraction_covered(other.cover.points),
            other.cover.fraction_covered(self.cover.points),
        )
        return max(overlaps) == 1 if self.is_periodic else max(overlaps) > _OVERLAP

    def _distance_of_all_peaks(self, samples: PoincareSamples) -> np.ndarray:
        needed = 2 if self.is_periodic else MATCHED_PEAKS // 2
        distance = self.cover.distance(samples.points[:, :needed]).max(axis=1)
        if not self.is_periodic:
            # The member may have left since its last peak, or be on a cycle in the cover's gaps.
            margin = np.maximum(np.ptp(self.orbit, axis=0), self.cover.unit)
            margin[self.angles] = np.inf
            is_near = (abs(samples.state - self.orbit.mean(axis=0)) <= _RANGES_AWAY * margin).all(
                axis=1
            )
            is_late = samples.end.t - samples.times[:, 0] > _GAPS_LATE * self.longest_gap
            repeats = returns(samples.points, self.cover.unit).any(axis=1)
            distance[~is_near | is_late | repeats] = np.inf
        return distance


def returns(points: np.ndarray, unit: np.ndarray, radius: float = RESOLUTION) -> np.ndarray:
    """Whether each earlier point of a sample (..., point, component) is its latest one."""
    return (abs(points[..., 1:, :] - points[..., :1, :]) <= radius * unit).all(axis=-1)


def nearest(attractors: list[Attractor], samples: PoincareSamples) -> tuple[np.ndarray, np.ndarray]:
    """The index of the attractor that each member has reached, or -1, and its distance."""
    if not attractors:
        return np.full(len(samples.times), -1), np.full(len(samples.times), np.inf)
    table = np.array([attractor.distance(samples) for attractor in attractors])
    is_periodic = np.array([[attractor.is_periodic] for attractor in attractors])
    best = np.argmin(np.where(table <= 1, table - 2 * is_periodic, np.inf), axis=0)
    distance = table.min(axis=0)
    return np.where(distance <= 1, best, -1), distance
