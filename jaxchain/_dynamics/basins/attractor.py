"""An attractor as a cloud of trail points, and whether a trail lies in it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from jaxchain._integrate.member import Member
from jaxchain._util.flags import Regime
from jaxchain._util.pytrees import take

from .poincare import Trails

RESOLUTION = 1e-4  # Of an attractor's size: sets that are closer than this are one.
TRAIL = 16
_NEIGHBOURS = 8


class Cloud:
    """Each point stands for a ball around it, as wide as the gaps between its neighbours. So a
    cycle's points are sharp, and those of chaos or a torus cover the set between them."""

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

    def remoteness(self, points: np.ndarray) -> np.ndarray:
        """The distance to the cloud in radii: up to 1 is inside. Infinite for NaN."""
        scaled = points / self.unit
        is_usable = (abs(scaled) < 1e100).all(axis=-1)
        distances, nearest = self._tree.query(scaled[is_usable])
        remoteness = np.full(is_usable.shape, np.inf)
        remoteness[is_usable] = distances / self._radii[nearest]
        return remoteness

    def covers(self, points: np.ndarray, radii: float = 1) -> float:
        return float(np.mean(self.remoteness(points) <= radii))


@dataclass
class Attractor:
    regime: Regime
    exponents: np.ndarray
    attracting: bool
    repelling: bool
    period: float
    cloud: Cloud
    longest_gap: float  # Between peaks.
    orbit_times: np.ndarray
    orbit: np.ndarray
    member: Member  # One row, whose state is on the attractor.
    origin: np.ndarray  # A start that reaches it.
    absent: np.ndarray  # The components that are zero in every start known to reach it.

    @property
    def is_sharp(self) -> bool:
        return self.regime in (Regime.STEADY, Regime.CYCLE)

    def remoteness(self, trails: Trails) -> np.ndarray:
        """Up to 1 for the members that have arrived."""
        if self.regime == Regime.STEADY:
            remoteness = self.cloud.remoteness(trails.state)
        else:
            remoteness = self.cloud.remoteness(trails.points[:, 0])
            rows = np.flatnonzero(remoteness <= 1)
            remoteness[rows] = self._of_whole_trail(take(trails, rows))
        # Passing a saddle is not arriving. One on a face is told from that by the face alone.
        if self.repelling and not self.absent.any():
            remoteness *= 1e3
        is_on_face = (trails.state[:, self.absent] == 0).all(axis=1)
        return np.where(is_on_face & trails.is_sound, remoteness, np.inf)

    def is_same_as(self, other: "Attractor") -> bool:
        if self.is_sharp != other.is_sharp:
            return False
        if (self.regime == Regime.STEADY) != (other.regime == Regime.STEADY):
            return False
        shares = self.cloud.covers(other.cloud.points), other.cloud.covers(self.cloud.points)
        return max(shares) == 1 if self.is_sharp else max(shares) > 0.7

    def _of_whole_trail(self, trails: Trails) -> np.ndarray:
        needed = 2 if self.is_sharp else TRAIL // 2
        remoteness = self.cloud.remoteness(trails.points[:, :needed]).max(axis=1)
        if not self.is_sharp:
            # The member may have left since its last peak, or be on a cycle in the cloud's gaps.
            margin = np.maximum(np.ptp(self.orbit, axis=0), self.cloud.unit)
            is_near = (abs(trails.state - self.orbit.mean(axis=0)) <= 3 * margin).all(axis=1)
            is_late = trails.end.t - trails.times[:, 0] > 2 * self.longest_gap
            repeats = returns(trails.points, self.cloud.unit).any(axis=1)
            remoteness[~is_near | is_late | repeats] = np.inf
        return remoteness


def returns(points: np.ndarray, unit: np.ndarray, radius: float = RESOLUTION) -> np.ndarray:
    """Whether each earlier point of a trail (..., point, component) is its latest one."""
    return (abs(points[..., 1:, :] - points[..., :1, :]) <= radius * unit).all(axis=-1)


def nearest(attractors: list[Attractor], trails: Trails) -> tuple[np.ndarray, np.ndarray]:
    """The index of the attractor that each member has reached, or -1, and its remoteness."""
    if not attractors:
        return np.full(len(trails.times), -1), np.full(len(trails.times), np.inf)
    table = np.array([attractor.remoteness(trails) for attractor in attractors])
    is_sharp = np.array([[attractor.is_sharp] for attractor in attractors])
    best = np.argmin(np.where(table <= 1, table - 2 * is_sharp, np.inf), axis=0)
    remoteness = table.min(axis=0)
    return np.where(remoteness <= 1, best, -1), remoteness
