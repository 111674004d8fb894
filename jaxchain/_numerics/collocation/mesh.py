"""Piecewise polynomials on [0, 1], and meshes that equidistribute their error.

A profile holds values at 0 and at each interval's Radau points, of which the last is its end.
Radau's rule has order 13 at the ends, and damps what is too fast to resolve. Gauss's would turn a
stiff direction into a multiplier near 1.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

STAGES = 7
MOST_INTERVALS = 8192  # Bounds the time and memory spent on an orbit that no mesh resolves.
TOLERANCE = 3e-7  # On the last Legendre coefficient. The error at the ends is about its square.
_FEWEST_INTERVALS = 8
# Of an interval, in units of 1 / |eigenvalue|: exp(3) is then right to 3e-8.
_MAX_RATE_TIMES_WIDTH = 3.0
_STIFF_INTERVALS = 128  # A direction that needs more has shrunk by a factor of 1e-150.

_POINTS = np.concatenate([[-1], legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1], [1]])
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, STAGES))
_DERIVATIVES = 2 * legendre.legvander(_POINTS, STAGES - 1) @ legendre.legder(_TO_SERIES)
DIFFERENTIATION = _DERIVATIVES[1:, 1:].copy()
"""The matrix from the change since an interval's start to the derivative, at its Radau points."""
_INTEGRATION = np.linalg.inv(DIFFERENTIATION)
_WEIGHTS = _INTEGRATION[-1]

Interpolator = Callable[[np.ndarray], np.ndarray]
# Of an interval's range: how far its polynomial is allowed to rise above its points.
_CANDIDATE_OVERSHOOT = 0.2
# Of its modulus. A mode that decays faster is damped by Radau's rule, resolved or not.
_STRONGLY_DAMPED = 0.5
# Above this width-weighted refinement factor, an interval may hold a corner. A lower value gives
# more digits in an integral, on a larger mesh.
_CORNER = 0.6
_GOOD_GUESS = 2.5  # The refinement factor at which a mesh will do for Newton's method to start on.


class Mesh:
    """A partition of [0, 1] by `edges`, with the collocation `times` and their quadrature
    `weights`.

    A profile on it is an array (time, component).
    """

    def __init__(self, edges: np.ndarray) -> None:
        self.edges, self.widths = edges, np.diff(edges)
        inner = edges[:-1, None] + self.widths[:, None] * (1 + _POINTS[1:]) / 2
        inner[:, -1] = edges[1:]
        self.times = np.concatenate([[0], inner.ravel()])
        self.weights = np.concatenate([[0], np.outer(self.widths, _WEIGHTS).ravel()])
        self._rows = STAGES * np.arange(len(self))[:, None] + np.arange(STAGES + 1)

    @classmethod
    def even(cls, intervals: int = _FEWEST_INTERVALS) -> "Mesh":
        return cls(np.linspace(0, 1, intervals + 1))

    def __len__(self) -> int:
        return len(self.widths)

    def interpolator(self, times: np.ndarray) -> Interpolator:
        """The function that gives any profile's values at these times."""
        interval = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self) - 1)
        local = 2 * (times - self.edges[interval]) / self.widths[interval] - 1
        weights, rows = legendre.legvander(local, STAGES) @ _TO_SERIES, self._rows[interval]
        return lambda profile: (weights[:, None] @ profile[rows])[:, 0]

    @functools.cached_property
    def half_period_shift(self) -> Interpolator:
        return self.interpolator((self.times + 0.5) % 1)

    def subdivided(self, parts: int) -> np.ndarray:
        """The `times`, with each gap between them cut into so many parts."""
        numbers = np.arange(len(self.times))
        return np.interp(np.arange(parts * numbers[-1] + 1) / parts, numbers, self.times)

    def derivative(self, profile: np.ndarray) -> np.ndarray:
        """The derivative of the profile's polynomials, at every point but the first."""
        pieces = profile[self._rows]
        changes = DIFFERENTIATION @ (pieces[:, 1:] - pieces[:, :1])
        return (changes / self.widths[:, None, None]).reshape(-1, profile.shape[1])

    def integral(self, profile: np.ndarray) -> np.ndarray:
        """The integral of a profile from 0 to each of the `times`."""
        parts = self.widths[:, None, None] * (_INTEGRATION @ profile[self._rows[:, 1:]])
        before = np.cumsum(parts[:, -1:], axis=0) - parts[:, -1:]
        return np.vstack([0 * parts[0, 0], *(before + parts)])

    def rms(self, profile: np.ndarray) -> np.ndarray:
        return np.sqrt(self.weights @ profile**2)

    def greatest(self, values: np.ndarray) -> float:
        """The maximum of one component's polynomials, between the points too."""
        pieces = values[self._rows]
        highs, best = pieces.max(axis=1), values.max()
        candidates = np.flatnonzero(highs + _CANDIDATE_OVERSHOOT * np.ptp(pieces, axis=1) > best)
        for series in pieces[candidates[np.argsort(-highs[candidates])[:8]]] @ _TO_SERIES.T:
            extrema = np.clip(legendre.legroots(legendre.legder(series)).real, -1, 1)
            best = legendre.legval(extrema, series).max(initial=best)
        return float(best)

    def refinement(self, profile: np.ndarray) -> np.ndarray:
        """Each interval's refinement factor: into how many parts it should be cut.

        It comes from the last Legendre coefficients of a profile whose size is about 1.
        """
        tail = abs(_TO_SERIES[-2:] @ profile[self._rows]).max(axis=2, initial=0)
        # The last coefficient alone passes through zero here and there.
        errors = np.maximum(tail[:, 1], 0.3 * tail[:, 0] ** (STAGES / (STAGES - 1)))
        return (errors / TOLERANCE) ** (1 / STAGES)

    def is_rough(self, profile: np.ndarray) -> np.ndarray:
        """A mask of the intervals that would spoil the integral of a profile of about 1."""
        return self.refinement(profile) * self.widths ** (1 / STAGES) > _CORNER

    def refinement_for_jacobian(self, entries: np.ndarray) -> np.ndarray:
        """The refinement factors for the Jacobian's entries, which act for an interval's width."""
        sizes = abs(entries[self._rows]).max(axis=(1, 2))
        return self.refinement(entries) * (self.widths / np.maximum(1, self.widths * sizes)) ** (
            1 / STAGES
        )

    def refinement_for_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The refinement factors for the variational equation, from its eigenvalues (edge, n)."""

        def parts(rates: np.ndarray) -> np.ndarray:
            fastest = rates.max(axis=1)
            return self.widths * np.maximum(fastest[:-1], fastest[1:]) / _MAX_RATE_TIMES_WIDTH

        rates = abs(eigenvalues)
        every = parts(rates)
        undamped = parts(rates * (eigenvalues.real > -_STRONGLY_DAMPED * rates))
        # What has grown, as along a canard, must be seen to shrink again.
        most = _STIFF_INTERVALS + 2.2 * parts(np.maximum(eigenvalues.real, 0)).sum()
        return np.maximum(undamped, every * min(1, most / (every.sum() + 1e-9)))

    def adapted(self, refinement: np.ndarray) -> "Mesh":
        """A mesh on which these refinement factors would all be about 1."""
        density = np.maximum(refinement / self.widths, _FEWEST_INTERVALS)
        density = np.maximum(density, 0.25 / self.widths)  # Small errors say little of wide steps.
        # Features move between one mesh and the next, so neighbours get some of the density.
        padded = np.pad(density, 1, mode="edge")
        density = np.maximum(
            density, np.minimum(0.6 * np.maximum(padded[:-2], padded[2:]), 2 * density)
        )
        total = np.concatenate([[0], np.cumsum(density * self.widths)])
        count = min(MOST_INTERVALS, int(np.ceil(total[-1] - 1e-9)))
        return Mesh(np.interp(np.linspace(0, total[-1], count + 1), total, self.edges))

    def quartered(self, chosen: np.ndarray) -> "Mesh":
        cuts = self.edges[:-1][chosen] + np.outer([0.25, 0.5, 0.75], self.widths[chosen])
        return Mesh(np.union1d(self.edges, cuts))

    def doubled(self) -> "Mesh":
        """The mesh for two periods of an orbit."""
        return Mesh(np.concatenate([self.edges, 1 + self.edges[1:]]) / 2)


def fitted_mesh(curve: Callable[[np.ndarray], np.ndarray], intervals: int = 32) -> Mesh:
    """A mesh on which a function of time is good enough as a guess."""
    mesh = Mesh.even(intervals)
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
