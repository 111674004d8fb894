"""From a stretch of orbit that runs from near one equilibrium to near another, to a connection."""

from typing import NamedTuple

import numpy as np
import scipy  # Its parts are imported on first use.

from jaxchain._bifurcation.equilibria.starts import perturbed_params
from jaxchain._bifurcation.orbits.angles import wrapped
from jaxchain._bifurcation.orbits.chart import Chart, Coordinates, absent_from
from jaxchain._bifurcation.orbits.extents import extents
from jaxchain._bifurcation.orbits.periodicity import Periodicity
from jaxchain._bifurcation.region import Region
from jaxchain._numerics.collocation.mesh import fitted_mesh

from .curve import ConnectionCurve, Endpoint, linearised_end
from .saddle import SpectralSplitting, gap, unstable_dimension

# Where the orbit is cut off, as a fraction of its size. The error is below its square. On an
# offset it is cut off sooner, where that error is a few times the rounding of the state.
_NEAR = 3e-6
# Along a neutral direction it creeps, and the error has all the longer to decay.
_NEAR_IF_NEUTRAL = 1e-2
# Of the orbit's size. Ends this close are one equilibrium that was found twice.
_SAME_EQUILIBRIUM = 1e-7


class ConnectionGuess(NamedTuple):
    """A stretch of orbit (time, component) from near the `source` to near the `target`."""

    times: np.ndarray
    states: np.ndarray
    source: np.ndarray
    target: np.ndarray
    params: np.ndarray


def curve_near(region: Region, guess: ConnectionGuess) -> tuple[ConnectionCurve, np.ndarray] | None:
    """The curve of connections near a guess, and the guess as its unknowns.

    It is None unless such a connection is one that a single parameter makes and breaks.
    """
    equations, params = region.equations, guess.params
    positions = np.array([guess.source, guess.target])
    other_params, size = perturbed_params(region, params), extents(equations, guess.states)
    absent = [absent_from(equations, states, other_params) for states in positions[:, None]]
    lacking, nowhere = absent_from(equations, guess.states, other_params), np.zeros_like(absent[0])
    magnitude = abs(guess.states).max(axis=0)
    coordinates = Coordinates(lacking, nowhere, nowhere, size, size, magnitude)
    chart = Chart(region, params, coordinates, Periodicity(region, params, np.zeros(len(size)), 1))
    present = chart.present

    jacobians = np.concatenate(
        [
            linearised_end(chart, own[present], position[None, present], params[None])[1]
            for own, position in zip(absent, positions, strict=True)
        ]
    )
    if not (np.isfinite(jacobians).all() and jacobians.any(axis=(1, 2)).all()):
        return None
    values = np.linalg.eigvals(jacobians)
    counts = [
        unstable_dimension(values[0], at_start=True),
        unstable_dimension(values[1], at_start=False),
    ]
    if counts[0] != counts[1] or not 0 < counts[0] < chart.count - chart.totals:
        return None

    times, w = guess.times, (guess.states - guess.source)[:, present] / chart.size
    shift, endpoints = (guess.target - guess.source)[present] / chart.size, []
    for side, sign in enumerate((1, -1)):
        rate = abs(values[side]).max()
        split = SpectralSplitting(jacobians[side, None] / rate, counts[side])
        near = max(_NEAR_IF_NEUTRAL if split.is_neutral else _NEAR, 3 * chart.rounding**0.5)
        slowest = abs(gap(values[side], counts[side])).min() / rate * (not split.is_neutral)
        endpoints.append(Endpoint(absent[side][present], counts[side], near, rate, slowest))
        offsets = (w - side * shift)[::sign]
        found = _with_tail(sign * times[::sign], offsets, sign * jacobians[side], split, side, near)
        if found is None:
            return None
        times, w = sign * found[0][::sign], found[1][::sign] + side * shift

    duration = times[-1] - times[0]
    spline = scipy.interpolate.CubicSpline((times - times[0]) / duration, w)
    mesh = fitted_mesh(spline)
    beside = wrapped(equations, params, guess.target - guess.source)[present] / chart.size
    has_target, is_other = (
        bool(abs(x).max() >= _SAME_EQUILIBRIUM + 10 * chart.rounding) for x in (shift, beside)
    )
    kind = "heteroclinic" if is_other else "homoclinic"
    curve = ConnectionCurve(chart, mesh, kind, (endpoints[0], endpoints[1]), has_target)
    scalars = [guess.source[present], chart.first_free, [np.log(duration)]]
    scalars += [guess.target[present]] * has_target
    u = np.concatenate([*scalars, spline(mesh.times).ravel()])
    with np.errstate(all="ignore"):
        rates = np.minimum(curve.refinement(u), 4)
    mesh = mesh.adapted(np.maximum(rates, 1))
    curve.mesh = mesh
    return curve, np.concatenate([*scalars, spline(mesh.times).ravel()])


def _with_tail(
    times: np.ndarray,
    offsets: np.ndarray,
    jacobian: np.ndarray,
    split: SpectralSplitting,
    side: int,
    near: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The times and offsets of an orbit that leaves an equilibrium, made to start in its eigenspace
    at the distance `near`.

    The linear flow takes out what strays from that space, and leads back from the first point.
    """
    own = split.stable if side else split.unstable
    distances = split.distance(offsets, own)
    close = np.flatnonzero(distances[: distances.argmax()] < near)
    if len(close):
        times, offsets = times[close[-1] :], offsets[close[-1] :]
    values, vectors = np.linalg.eig(jacobian)
    leaves = np.argsort(np.argsort(-values.real)) < round(np.trace(own[0]))
    parts = np.linalg.lstsq(vectors, offsets[0], rcond=None)[0]

    def flow(spans: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return ((np.exp(np.outer(spans, values[modes])) * parts[modes]) @ vectors[:, modes].T).real

    offsets = offsets - flow(times - times[0], ~leaves)
    if len(close):
        return (times, offsets) if len(times) > 3 else None
    if split.is_neutral:
        return None
    longest = (np.log(distances[0] / near) + 5) / values.real[leaves].min()
    count = int(np.clip(4 * longest * abs(values[leaves].imag).max(), 400, 1e5))
    spans = -longest * np.linspace(1, 0, count, endpoint=False) ** 1.5
    tail = flow(spans, leaves)
    kept = split.distance(tail, own) >= near
    return np.append(times[0] + spans[kept], times), np.vstack([tail[kept], offsets])
