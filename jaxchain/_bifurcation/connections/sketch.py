"""From a stretch of orbit that runs from near one equilibrium to near another, to a connection."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from jaxchain._bifurcation.equilibria.starts import moved_within
from jaxchain._bifurcation.orbits.chart import Chart
from jaxchain._bifurcation.region import Region
from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._numerics.collocation.mesh import fitted

from .locus import ConnectionLocus, Terminus
from .saddle import Split, gap, leaving

# Where the orbit is cut off, as a share of its size. Along a neutral direction it creeps, and the
# error has all the longer to decay.
_NEAR, _NEAR_IF_NEUTRAL = 3e-6, 1e-2


class Sketch(NamedTuple):
    times: np.ndarray
    states: np.ndarray
    source: np.ndarray
    target: np.ndarray
    params: np.ndarray


def locus_near(region: Region, sketch: Sketch) -> tuple[ConnectionLocus, np.ndarray] | None:
    """None unless such a connection is one that a single parameter makes and breaks."""
    equations, params = region.equations, sketch.params
    places = np.array([sketch.source, sketch.target])
    faces = np.vstack([~sketch.states.any(axis=0), places == 0])
    absent = equations.invariant(faces, sketch.states.mean(axis=0), moved_within(region, params))
    present, extent = ~absent[0], np.ptp(sketch.states, axis=0)
    usual = np.maximum(abs(sketch.source), equations.size)
    size = np.maximum(extent, 1e-3 * usual * min(1, (extent / usual).max()))
    chart = Chart(region, params, present, np.zeros_like(present), size)

    _, jacobians = linearise(
        equations.field, np.where(absent[1:], NEARLY_ABSENT, places), np.array([params] * 2)
    )
    jacobians = jacobians[:, present][:, :, present] * chart.size / chart.size[:, None]
    if not (np.isfinite(jacobians).all() and jacobians.any(axis=(1, 2)).all()):
        return None
    values = np.linalg.eigvals(jacobians)
    counts = [leaving(values[0], at_start=True), leaving(values[1], at_start=False)]
    if counts[0] != counts[1] or not 0 < counts[0] < chart.count:
        return None

    times, w = sketch.times, (sketch.states - sketch.source)[:, present] / chart.size
    shift, termini = (sketch.target - sketch.source)[present] / chart.size, []
    for side, way in enumerate((1, -1)):
        rate = abs(values[side]).max()
        split = Split(jacobians[side, None] / rate, counts[side])
        near = _NEAR_IF_NEUTRAL if split.is_neutral else _NEAR
        slowest = abs(gap(values[side], counts[side])).min() / rate * (not split.is_neutral)
        termini.append(Terminus(absent[1 + side, present], counts[side], near, rate, slowest))
        offsets = (w - side * shift)[::way]
        found = _with_tail(way * times[::way], offsets, way * jacobians[side], split, side, near)
        if found is None:
            return None
        times, w = way * found[0][::way], found[1][::way] + side * shift

    duration = times[-1] - times[0]
    spline = CubicSpline((times - times[0]) / duration, w)
    mesh = fitted(spline)
    kind = "homoclinic" if abs(shift).max() < 1e-7 else "heteroclinic"
    locus = ConnectionLocus(chart, mesh, kind, (termini[0], termini[1]))
    scalars = [sketch.source[present], chart.first_free, [np.log(duration)]]
    scalars += [sketch.target[present]] * (kind == "heteroclinic")
    u = np.concatenate([*scalars, spline(mesh.times).ravel()])
    with np.errstate(all="ignore"):
        rates = np.minimum(locus.demand(u), 4)
    mesh = mesh.adapted(np.maximum(rates, 1))
    locus.mesh = mesh
    return locus, np.concatenate([*scalars, spline(mesh.times).ravel()])


def _with_tail(
    times: np.ndarray,
    offsets: np.ndarray,
    jacobian: np.ndarray,
    split: Split,
    side: int,
    near: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """An orbit that leaves an equilibrium, made to start in its eigenspace at the distance `near`.
    The linear flow takes out what strays from that space, and leads back from the first point."""
    own = split.inward if side else split.outward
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
