"""From a stretch of orbit that nearly closes, to the cycle beside it."""

from collections.abc import Callable

import numpy as np

from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.orbit import Orbit
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.box import box_between
from jaxchain._model.equations import Equations
from jaxchain._numerics.collocation.mesh import fitted
from jaxchain._numerics.log_coordinates import to_logs
from jaxchain._util.errors import warn

from .locus import CycleLocus, locus_through
from .points import point_of
from .tracing import ROUGH, rough

OrbitGuess = Callable[[np.ndarray], np.ndarray]
"""The states at shares of one turn."""

_SAME = 2e-6  # Of the orbit's extent.


def solved(
    source: Source, params: np.ndarray, shape: OrbitGuess, period: float
) -> tuple[PointRecord, float] | None:
    """The cycle with its least period, and the error of its multipliers."""
    equations = source.equations
    region = Region(equations, equations.varying(()), box_between([], {}), negative=True)
    if (fit := curve_near_guess(region, params, shape, period)) is None:
        return None
    locus, guess = fit
    first_length = locus.lengths(guess)[0]
    if (found := locus.refined(guess)) is None:
        return None
    locus, solution = found
    floquet = locus.final_floquet(solution)
    # An equilibrium solves the same equations, with any period.
    if locus.lengths(solution.u)[0] < 1e-4 * first_length or abs(floquet.trivial) > 0.1:
        return None
    locus, solution, floquet = locus.sharpened(solution, floquet=floquet)
    point = point_of(source, locus, solution.u, floquet)
    orbit = point.required_orbit
    if (turns := turns_in(equations, orbit)) > 1:
        return solved(
            source, params, lambda shares: orbit.at(shares / turns), orbit.duration / turns
        )
    return point, floquet.error


def curve_near_guess(
    region: Region, params: np.ndarray, shape: OrbitGuess, period: float
) -> tuple[CycleLocus, np.ndarray] | None:
    """On a mesh that suits the shape, with the shape as its unknowns."""

    def profile(shares: np.ndarray) -> np.ndarray:
        states = shape(shares)
        logs = region.equations.model.positive & (states > 0).all(axis=0)
        return np.nan_to_num(to_logs(states, logs))

    mesh = fitted(profile)
    states = shape(mesh.times)
    if not (np.isfinite(states).all() and np.ptp(states, axis=0).any()):
        return None
    locus, guess = locus_through(region, params, mesh, states, period)
    with np.errstate(all="ignore"):
        better = mesh.adapted(np.clip(locus.demand(guess), 0.5, 3))
    locus, [guess] = locus.on(better, guess)
    return locus, guess


def vouched_for(point: PointRecord, error: float) -> PointRecord:
    if error > ROUGH:
        warn(f"The cycle of period {point.period:.6g} was found, but {rough(error)}.")
    return point


def extents(equations: Equations, states: np.ndarray) -> np.ndarray:
    """Each component's range, unless that is slight beside the others'."""
    extent, usual = np.ptp(states, axis=0), np.maximum(abs(states).max(axis=0), equations.size)
    return np.maximum(extent, 1e-3 * usual * (extent / usual).max() + 1e-300)


def turns_in(equations: Equations, orbit: Orbit) -> int:
    counts, mesh = np.arange(1, len(orbit.mesh) // 2 + 2), orbit.mesh
    # Edges crowd where the orbit moves.
    marks = mesh.edges[np.linspace(0, len(mesh) - 1, 7).astype(int)]
    later = orbit.at((marks + 1 / counts[:, None]).ravel() % 1).reshape(len(counts), len(marks), -1)
    gaps = abs(later - later[0]) / extents(equations, orbit.states)
    return int(counts[gaps.max(axis=(1, 2)) < _SAME].max())


def section_returns(
    equations: Equations, states: np.ndarray, *, at_once: bool = False
) -> tuple[int, np.ndarray, np.ndarray]:
    """Among evenly timed states, one that is on the move, or the first; the numbers of samples
    after which the orbit passes it again; and by how far it misses each time."""
    scaled = states / extents(equations, states)
    chords = np.diff(scaled[: len(scaled) // 3 + 2], axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    start = 0 if at_once else int(np.argmax(lengths >= 0.5 * np.quantile(lengths, 0.8)))
    offsets = scaled[start:] - scaled[start]
    heights = offsets @ chords[start]
    before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
    shares = heights[before] / (heights[before] - heights[before + 1])
    places = offsets[before] + shares[:, None] * (offsets[before + 1] - offsets[before])
    return start, before + shares, np.linalg.norm(places, axis=1)


def closest_returns(misses: np.ndarray, within: float) -> list[int]:
    """The returns that are much closer than any before them."""
    chosen = []
    for index, miss in enumerate(misses):
        if miss < within:
            chosen.append(index)
            within = miss / 3
    return chosen[:5]
