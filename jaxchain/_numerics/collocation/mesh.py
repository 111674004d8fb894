"""Piecewise polynomials on [0, 1], and meshes that equidistribute their error.

A profile holds values at 0 and at each interval's Radau points, of which the last is its end.
Radau's rule has order 13 at the ends, and damps what is too fast to resolve. Gauss's would turn a
stiff direction into a multiplier near 1.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from jaxchain._backends.cpu.loops.native import Matrix, native
from jaxchain._numerics.eigenvalues import modulus

from . import pieces
from .pieces import STAGES as STAGES

MOST_INTERVALS = 8192  # Bounds the time and memory spent on an orbit that no mesh resolves.
TOLERANCE = 3e-7  # On the last Legendre coefficient. The error at the ends is about its square.
_FEWEST_INTERVALS = 8
# Of an interval, in units of 1 / |eigenvalue|: exp(3) is then right to 3e-8.
_MAX_RATE_TIMES_WIDTH = 3.0
_STIFF_INTERVALS = 128  # A direction that needs more has shrunk by a factor of 1e-150.

_POINTS = np.concatenate([[-1], legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1], [1]])
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, STAGES))
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_DERIVATIVES = 2 * legendre.legvander(_POINTS, STAGES - 1) @ legendre.legder(_TO_SERIES)
DIFFERENTIATION = _DERIVATIVES[1:, 1:].copy()
"""The matrix from the change since an interval's start to the derivative, at its Radau points."""
_INTEGRATION = np.linalg.inv(DIFFERENTIATION)
_WEIGHTS = _INTEGRATION[-1].copy()
_FRACTIONS = (1 + _POINTS) / 2  # Of an interval, at its points.
# Of the Lagrange polynomials through those.
_LEADING = 1 / (_FRACTIONS[:, None] - _FRACTIONS + np.eye(STAGES + 1)).prod(axis=1)
_ENDS = np.array([0.0, 1.0])
_SAME_EDGE = 1e-10

Interpolator = Callable[[np.ndarray], np.ndarray]
# Of its modulus. A mode that decays faster is damped by Radau's rule, resolved or not.
_STRONGLY_DAMPED = 0.5
# Above this width-weighted refinement factor, an interval may hold a corner. A lower value gives
# more digits in an integral, on a larger mesh.
_CORNER = 0.6
_GOOD_GUESS = 2.5  # The refinement factor at which a mesh will do for Newton's method to start on.


class Mesh:
    """A partition of [0, 1] by `edges`, with the collocation `times` and their quadrature
    `weights`.

    A profile on it is an array (time, component). The `breaks` are edges that every mesh made from
    this one keeps, 0 and 1 among them.
    """

    def __init__(self, edges: np.ndarray, breaks: np.ndarray = _ENDS) -> None:
        self.edges, self.widths, self.breaks = edges, edges[1:] - edges[:-1], breaks
        self.times, self.weights = np.zeros((2, STAGES * len(self.widths) + 1))
        pieces.place_points(edges, _FRACTIONS, _WEIGHTS, self.times, self.weights)
        self._shifts: dict[int, Interpolator] = {}

    @functools.cached_property
    def _rows(self) -> np.ndarray:
        """The numbers of each interval's points, its start included."""
        return STAGES * np.arange(len(self))[:, None] + np.arange(STAGES + 1)

    @classmethod
    def even(cls, intervals: int = _FEWEST_INTERVALS) -> "Mesh":
        return cls(np.linspace(0, 1, intervals + 1))

    def with_breaks(self, breaks: np.ndarray) -> "Mesh":
        """The mesh with these edges as well, in the place of any that all but coincide."""
        if not len(breaks):
            return self
        gaps = abs(self.edges[:, None] - breaks).min(axis=1)
        return Mesh(np.union1d(self.edges[gaps > _SAME_EDGE], breaks), breaks)

    @property
    def follows_break(self) -> np.ndarray:
        """A mask of the intervals whose first point lies on the other side of a break."""
        return np.isin(self.edges[:-1], self.breaks[1:-1])

    def __len__(self) -> int:
        return len(self.widths)

    def interpolator(self, times: np.ndarray) -> Interpolator:
        """The function that gives any profile's values at these times."""
        weights = np.empty((len(times), STAGES + 2))
        pieces.lagrange_weights(self.edges, np.asarray(times), _FRACTIONS, _LEADING, weights)

        def interpolate(profile: np.ndarray) -> np.ndarray:
            assert len(profile) == len(self.times)
            pieces.interpolate(
                weights, profile, values := np.empty((len(weights), profile.shape[1]))
            )
            return values

        return interpolate

    def shift_by_part(self, parts: int) -> Interpolator:
        """The function that gives a periodic profile's values one of so many parts later."""
        if parts not in self._shifts:
            later = self.times + 1 / parts
            self._shifts[parts] = self.interpolator(later - (later >= 1))
        return self._shifts[parts]

    def subdivided(self, parts: int) -> np.ndarray:
        """The `times`, with each gap between them cut into so many parts."""
        numbers = np.arange(len(self.times))
        return np.interp(np.arange(parts * numbers[-1] + 1) / parts, numbers, self.times)

    def derivative(self, profile: np.ndarray, *, with_first: bool = False) -> np.ndarray:
        """The derivative of the profile's polynomials at every point, but for the first."""
        pieces.differentiate(self.widths, _DERIVATIVES, profile, found := np.empty(profile.shape))
        return found if with_first else found[1:]

    def integral(self, profile: np.ndarray) -> np.ndarray:
        """The integral of a profile from 0 to each of the `times`."""
        parts = self.widths[:, None, None] * (_INTEGRATION @ profile[self._rows[:, 1:]])
        before = np.cumsum(parts[:, -1:], axis=0) - parts[:, -1:]
        return np.vstack([0 * parts[0, 0], *(before + parts)])

    def rms(self, profile: np.ndarray) -> np.ndarray:
        pieces.root_mean_square(self.weights, profile, found := np.empty(profile.shape[1]))
        return found

    def greatest(self, values: np.ndarray) -> float:
        """The maximum of one component's polynomials, between the points too."""
        return pieces.greatest(_TO_POWERS, values)

    def refinement(self, profile: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """Each interval's refinement factor: into how many parts it should be cut.

        It comes from the last Legendre coefficients of a profile, whose components have these
        `sizes`, or else are about 1.
        """
        return self._refinement(profile, sizes)[0]

    def _refinement(
        self, profile: np.ndarray, sizes: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The refinement factors, and each interval's largest modulus."""
        found, sizes = (
            np.empty((3, len(self))),
            np.ones(profile.shape[1]) if sizes is None else sizes,
        )
        pieces.tails(_TO_SERIES, profile, sizes, found)
        # The last coefficient alone passes through zero here and there.
        errors = np.maximum(found[1], 0.3 * found[0] ** (STAGES / (STAGES - 1)))
        return (errors / TOLERANCE) ** (1 / STAGES), found[2]

    def is_rough(self, profile: np.ndarray) -> np.ndarray:
        """A mask of the intervals that would spoil the integral of a profile of about 1."""
        return self.refinement(profile) * self.widths ** (1 / STAGES) > _CORNER

    def refinement_for_jacobian(self, entries: np.ndarray) -> np.ndarray:
        """The refinement factors for the Jacobian's entries, which act for an interval's width."""
        refinement, sizes = self._refinement(entries, None)
        return refinement * (self.widths / np.maximum(1, self.widths * sizes)) ** (1 / STAGES)

    def refinement_for_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The refinement factors for the variational equation, from its eigenvalues (edge, n)."""
        _fastest_rates(
            np.ascontiguousarray(eigenvalues, complex).view(float),
            rates := np.empty((3, len(self) + 1)),
        )
        every, undamped, growing = (
            np.maximum(rates[:, :-1], rates[:, 1:]) * self.widths / _MAX_RATE_TIMES_WIDTH
        )
        # What has grown, as along a canard, must be seen to shrink again.
        most = _STIFF_INTERVALS + 2.2 * growing.sum()
        return np.maximum(undamped, every * min(1, most / (every.sum() + 1e-9)))

    def adapted(self, refinement: np.ndarray) -> "Mesh":
        """A mesh on which these refinement factors would all be about 1."""
        density = np.maximum(refinement / self.widths, _FEWEST_INTERVALS)
        density = np.maximum(density, 0.25 / self.widths)  # Small errors say little of wide steps.
        # Features move between one mesh and the next, so neighbours get some of the density.
        padded = np.concatenate([density[:1], density, density[-1:]])
        density = np.maximum(
            density, np.minimum(0.6 * np.maximum(padded[:-2], padded[2:]), 2 * density)
        )
        total = np.concatenate([[0], np.cumsum(density * self.widths)])
        marks = np.interp(self.breaks, self.edges, total)
        counts = np.ceil(np.diff(marks) * min(1, MOST_INTERVALS / total[-1]) - 1e-9).clip(1)
        numbers = np.append(0, np.cumsum(counts)).astype(int)
        edges = np.interp(np.interp(np.arange(numbers[-1] + 1), numbers, marks), total, self.edges)
        edges[numbers] = self.breaks
        return Mesh(edges, self.breaks)

    def quartered(self, chosen: np.ndarray) -> "Mesh":
        cuts = self.edges[:-1][chosen] + np.outer([0.25, 0.5, 0.75], self.widths[chosen])
        return Mesh(np.union1d(self.edges, cuts), self.breaks)

    def repeated(self, count: int) -> "Mesh":
        """The mesh for so many periods of an orbit."""
        return Mesh(np.append(0, np.add.outer(np.arange(count), self.edges[1:])) / count)


@native
def _fastest_rates(eigenvalues: Matrix, rates: Matrix) -> None:
    """Fills in each edge's largest modulus, that of the undamped modes, and its fastest growth."""
    assert len(eigenvalues) == rates.shape[1]
    for edge in range(len(eigenvalues)):
        every, undamped, growing = 0.0, 0.0, 0.0
        for k in range(0, eigenvalues.shape[1], 2):
            real = eigenvalues[edge, k]
            rate = modulus(real, eigenvalues[edge, k + 1])
            every, growing = max(rate, every), max(real, growing)
            undamped = max(rate if real > -_STRONGLY_DAMPED * rate else 0.0, undamped)
        rates[0, edge], rates[1, edge], rates[2, edge] = every, undamped, growing


def fitted_mesh(curve: Callable[[np.ndarray], np.ndarray], first: Mesh | None = None) -> Mesh:
    """A mesh on which a function of time is good enough as a guess, adapted from the `first`."""
    mesh = first or Mesh.even(32)
    for _ in range(12):
        profile = curve(mesh.times)
        extent = np.ptp(profile, axis=0)
        refinement = mesh.refinement(
            profile / np.maximum(extent, 1e-6 * abs(profile).max() + 1e-300)
        )
        if not refinement.max() > _GOOD_GUESS:
            break
        mesh = mesh.adapted(refinement)
    return mesh
