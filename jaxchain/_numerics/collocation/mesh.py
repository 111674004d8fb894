"""Piecewise polynomials on [0, 1], and meshes that share their error out evenly.

A profile holds values at 0 and at each interval's Radau points, of which the last is its end.
Radau's rule has order 13 at the ends, and damps what is too fast to resolve. Gauss's would turn a
stiff direction into a multiplier near 1.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

STAGES = 7
MOST_INTERVALS = 8192
TOLERANCE = 3e-7  # On the last Legendre coefficient. The error at the ends is about its square.
_FEWEST_INTERVALS = 8
_REACH = 3.0  # Of an interval, in units of 1 / |eigenvalue|: exp(3) is then right to 3e-8.
_STIFF_INTERVALS = 128  # A direction that needs more has shrunk by a factor of 1e-150.

_POINTS = np.concatenate([[-1], legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real[:-1], [1]])
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, STAGES))
_SLOPES = 2 * legendre.legvander(_POINTS, STAGES - 1) @ legendre.legder(_TO_SERIES)
DIFFERENCES = _SLOPES[1:, 1:]
"""From the rise since an interval's start to the slope, at its Radau points."""
_WEIGHTS = np.linalg.inv(DIFFERENCES)[-1]

Shift = Callable[[np.ndarray], np.ndarray]


class Mesh:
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

    def reader(self, times: np.ndarray) -> Shift:
        """The function that gives any profile's values at these times."""
        interval = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self) - 1)
        local = 2 * (times - self.edges[interval]) / self.widths[interval] - 1
        weights, rows = legendre.legvander(local, STAGES) @ _TO_SERIES, self._rows[interval]
        return lambda profile: (weights[:, None] @ profile[rows])[:, 0]

    @functools.cached_property
    def half_a_turn_on(self) -> Shift:
        return self.reader((self.times + 0.5) % 1)

    def subdivided(self, parts: int) -> np.ndarray:
        """The `times`, with each gap between them cut into so many parts."""
        numbers = np.arange(len(self.times))
        return np.interp(np.arange(parts * numbers[-1] + 1) / parts, numbers, self.times)

    def slopes(self, profile: np.ndarray) -> np.ndarray:
        """At every point but the first."""
        pieces = profile[self._rows]
        rises = DIFFERENCES @ (pieces[:, 1:] - pieces[:, :1])
        return (rises / self.widths[:, None, None]).reshape(-1, profile.shape[1])

    def rms(self, profile: np.ndarray) -> np.ndarray:
        return np.sqrt(self.weights @ profile**2)

    def greatest(self, values: np.ndarray) -> float:
        """Of one component's polynomials, between the points too."""
        pieces = values[self._rows]
        highs, best = pieces.max(axis=1), values.max()
        hopeful = np.flatnonzero(highs + 0.2 * np.ptp(pieces, axis=1) > best)
        for series in pieces[hopeful[np.argsort(-highs[hopeful])[:8]]] @ _TO_SERIES.T:
            turns = np.clip(legendre.legroots(legendre.legder(series)).real, -1, 1)
            best = legendre.legval(turns, series).max(initial=best)
        return float(best)

    def demand(self, profile: np.ndarray) -> np.ndarray:
        """Into how many parts each interval should be cut, for a profile of size about 1."""
        tail = abs(_TO_SERIES[-2:] @ profile[self._rows]).max(axis=2, initial=0)
        # The last coefficient alone passes through zero here and there.
        errors = np.maximum(tail[:, 1], 0.3 * tail[:, 0] ** (STAGES / (STAGES - 1)))
        return (errors / TOLERANCE) ** (1 / STAGES)

    def demand_of_coefficients(self, entries: np.ndarray) -> np.ndarray:
        """The same for the Jacobian's entries, which act for an interval's width."""
        sizes = abs(entries[self._rows]).max(axis=(1, 2))
        return self.demand(entries) * (self.widths / np.maximum(1, self.widths * sizes)) ** (
            1 / STAGES
        )

    def demand_of_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The same for disturbances, from the Jacobian's eigenvalues at the edges."""

        def parts(rates: np.ndarray) -> np.ndarray:
            fastest = rates.max(axis=1)
            return self.widths * np.maximum(fastest[:-1], fastest[1:]) / _REACH

        rates = abs(eigenvalues)
        every, lasting = parts(rates), parts(rates * (eigenvalues.real > -0.5 * rates))
        # What has grown, as along a canard, must be seen to shrink again.
        most = _STIFF_INTERVALS + 2.2 * parts(np.maximum(eigenvalues.real, 0)).sum()
        return np.maximum(lasting, every * min(1, most / (every.sum() + 1e-9)))

    def adapted(self, demand: np.ndarray) -> "Mesh":
        density = np.maximum(demand / self.widths, _FEWEST_INTERVALS)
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
        return Mesh(np.concatenate([self.edges, 1 + self.edges[1:]]) / 2)


def fitted(curve: Callable[[np.ndarray], np.ndarray], intervals: int = 32) -> Mesh:
    """A mesh on which a function of time is good enough as a guess."""
    mesh = Mesh.even(intervals)
    for _ in range(12):
        profile = curve(mesh.times)
        extent = np.ptp(profile, axis=0)
        demand = mesh.demand(profile / np.maximum(extent, 1e-6 * abs(profile).max() + 1e-300))
        if not demand.max() > 2.5:
            break
        mesh = mesh.adapted(demand)
    return mesh
