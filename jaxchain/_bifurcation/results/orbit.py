"""The orbit of a cycle or a connection."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxchain._numerics.collocation.mesh import STAGES, Mesh
from jaxchain._numerics.log_coordinates import LOG_FLOOR, from_logs, to_logs

INSTANT = 1e-13
"""The width of the interval that stands for a jump, as a fraction of the duration."""

_REAL = 1e-14  # The sine of a multiple of pi is only this near zero.
_LOG_MAX = 709  # The exponential of anything greater overflows.


@dataclass(eq=False)
class Orbit:
    """An orbit as piecewise polynomials on a mesh, in time as a fraction of the `duration`."""

    mesh: Mesh
    states: np.ndarray  # (time, component), at the mesh's times.
    logs: np.ndarray  # The components whose logarithms are the polynomials.
    duration: float
    transverse: np.ndarray  # Which of a cycle's multipliers belong to absent species.
    ends: np.ndarray | None = None  # The equilibria that a connection leaves and arrives at.
    crossings: np.ndarray | None = None  # Of the section, for `periodic_orbits`.
    word: str | None = None
    periods: int = 0  # Of the forcing, if there is any.
    winding: np.ndarray | None = None  # The full turns that each component gains, if any does.
    is_discrete: bool = False  # Whether it is a map's, with one iterate in each interval.
    section: float = 0.0  # The fraction of the duration at which shooting cut it. It is not stored.

    @classmethod
    def of_a_map(cls, points: np.ndarray) -> "Orbit":
        """From its points, with the last one's image after them. Straight lines join them."""
        count, none = len(points) - 1, np.zeros(points.shape[1], bool)
        pieces = np.moveaxis(straight_line(points[:-1], points[1:]), 0, 1)[:, 1:]
        states = np.vstack([points[:1], pieces.reshape(-1, points.shape[1])])
        return cls(Mesh.even(count), states, none, float(count), none, is_discrete=True)

    @property
    def breaks(self) -> np.ndarray:
        """The fractions of the duration at which the state or the field jumps."""
        return self.mesh.edges[1:][self.mesh.widths < 10 * INSTANT]

    @property
    def iterates(self) -> np.ndarray:
        """A map's points, with the last one's image after them."""
        return self.states[::STAGES]

    @property
    def gain(self) -> np.ndarray:
        """How much each angle that goes round grows in one period."""
        change = self.states[-1] - self.states[0]
        return 0 * change if self.winding is None else change * (self.winding != 0)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """The states (fraction, component) at fractions of the duration."""
        return self._states_of(self.mesh.interpolator(fractions)(self._profile))

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """Each component's least and greatest value: (2, component)."""
        if self.is_discrete:
            return np.array([self.iterates.min(axis=0), self.iterates.max(axis=0)])
        ends = [[s * self.mesh.greatest(s * row) for row in self._profile.T] for s in (-1, 1)]
        found = np.sort(self._states_of(np.array(ends)), axis=0)
        return found if self.ends is None else np.sort([*found, *self.ends], axis=0)[[0, -1]]

    @functools.cached_property
    def _profile(self) -> np.ndarray:
        sizes = np.where(self.logs, abs(self.states), self.states)
        return to_logs(sizes, self.logs, floor=LOG_FLOOR)

    def _states_of(self, profile: np.ndarray) -> np.ndarray:
        return np.where(self.logs, np.sign(self.states[0]), 1) * from_logs(profile, self.logs)


def straight_line(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Its values at the points of one interval of a mesh."""
    fractions = Mesh.even(1).times.reshape(-1, *[1] * first.ndim)
    return np.where(first == last, first, (1 - fractions) * first + fractions * last)


def multipliers_of(exponents: np.ndarray, period: float = 1.0) -> np.ndarray:
    """The Floquet multipliers exp(period * exponents). Real ones come out exactly real."""
    turns = np.exp(1j * period * exponents.imag)
    turns.imag[abs(turns.imag) < _REAL] = 0
    return np.exp(np.minimum(period * exponents.real, _LOG_MAX)) * turns
