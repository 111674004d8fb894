"""The curves of cycles that leave a point, each as a first sample just beside it."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxchain._bifurcation.orbits.path import Departure
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._model.derivatives import linearise
from jaxchain._numerics.arclength.curve import sample, unit
from jaxchain._numerics.collocation.mesh import Mesh

from .locus import CycleLocus, locus_through

BORN_AT = {"hopf": "cycle", "generalized-hopf": "cycle-fold", "double-hopf": "torus"}
BORN_AT["zero-hopf"] = "cycle-branch-point"
_SMALL = 2e-3  # The usual size of the first step off a point, relative to the state.
_PROBES = 8


def start_along(region: Region, point: PointRecord, kind: str = "cycle") -> Departure | None:
    """The branch through a cycle, or the curve of a bifurcation."""
    locus, u = _locus_at(region, point)
    found = (
        (locus, u)
        if kind == "cycle"
        else locus.extended(u, kind, point.coefficients.get("angle", 0))
    )
    return found[0].departure(found[1]) if found else None


def born_at(region: Region, point: PointRecord, kind: str, frequency: float) -> Departure | None:
    """The small cycles of one of an equilibrium's frequencies, or a curve of their bifurcations."""
    equations, state, period = region.equations, point.state, 2 * np.pi / frequency
    _, [jacobian] = linearise(equations.field, state[None], point.params[None])
    values, vectors = np.linalg.eig(jacobian)
    size = np.where((state != 0) & equations.model.positive, 0, equations.size)
    size = np.maximum(abs(state), size)
    vector = vectors[:, abs(values - 1j * frequency).argmin()] / size
    vector = np.where(abs(vector) > 1e-10 * abs(vector).max(), vector, 0) * size / abs(vector).max()
    mesh = Mesh.even()
    mesh = mesh.adapted(1.5 * mesh.demand_of_rates(np.tile(values * period, (len(mesh) + 1, 1))))
    wave = (np.exp(2j * np.pi * mesh.times)[:, None] * vector).real
    angle = period * sum(omega for omega in point.frequencies if omega != frequency)

    def of_size(amplitude: float) -> Departure | None:
        locus, u, direction = _pushed(region, point, mesh, state, amplitude * wave, period)
        if kind == "cycle":
            return locus.departure(u, direction)
        if (found := locus.extended(u, kind, angle)) is None:
            return None
        curve, longer = found
        outward = np.zeros_like(longer)
        curve.split(outward)[1][:, : locus.chart.count] = locus.split(direction)[1]
        return curve.departure(longer, outward)

    if kind == "cycle":
        return _telling(of_size, period, grows=True)
    return next(filter(None, map(of_size, _SMALL * np.array([2, 8, 30, 0.2]))), None)


def doubled(region: Region, point: PointRecord) -> Departure | None:
    locus, u = _locus_at(region, point)
    if (found := locus.extended(u, "period-doubling", np.pi)) is None:
        return None
    states, push = _with_push(*found)
    twice, period = locus.mesh.doubled(), 2 * locus.chart.duration(u)
    states, push = np.vstack([states, states[1:]]), np.vstack([push, -push[1:]])

    def of_size(amplitude: float) -> Departure | None:
        return CycleLocus.departure(
            *_pushed(region, point, twice, states, amplitude * push, period)
        )

    return _telling(of_size, period, grows=False)


def crossing(region: Region, point: PointRecord) -> list[Departure]:
    """The branches that meet at a branch point, with the one that it was found on last."""
    locus, u = _locus_at(region, point)
    found = locus.extended(u, "cycle-branch-point", 0)
    if found is None or point.transverse is None or (abs(point.transverse - 1) > 1e-4).all():
        return sorted(_in_the_kernel(locus, u), key=lambda d: _likeness(d, point))
    (states, push), period = _with_push(*found), locus.chart.duration(u)
    if region.equations.model.positive:
        push = np.where(push.any(axis=0), np.maximum(abs(push), 1e-300), 0)
    pushes = (
        _pushed(region, point, locus.mesh, states, share * _SMALL * push, period)
        for share in (1, 1e-2)
    )
    both = [
        next(filter(None, (CycleLocus.departure(*pushed) for pushed in pushes)), None),
        start_along(region, point),
    ]
    arrival = point.arrival
    has_invaded = arrival and arrival.direction[: len(point.state)][push.any(axis=0)].any()
    return [departure for departure in both[:: -1 if has_invaded else 1] if departure]


def _locus_at(region: Region, point: PointRecord) -> tuple[CycleLocus, np.ndarray]:
    orbit = point.required_orbit
    return locus_through(region, point.params, orbit.mesh, orbit.states, orbit.duration)


def _with_push(curve: CycleLocus, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states, and the carried disturbance in their units."""
    chart, (scalars, profile) = curve.chart, curve.split(u)
    states, v = chart.states(scalars, profile), profile[:, chart.count :]
    if not curve.carried.across:
        v = v / max(1, abs(v).max() / 20)
        return states, chart.widened(v * np.where(chart.logs, states[:, chart.present], chart.size))
    push, size = np.zeros_like(states), chart.region.equations.size[~chart.present]
    reach = abs(v / size).max(axis=0)
    push[:, ~chart.present] = v * (reach > 1e-7 * reach.max()) / reach.max()
    return states, push


def _pushed(
    region: Region,
    point: PointRecord,
    mesh: Mesh,
    states: np.ndarray,
    push: np.ndarray,
    period: float,
) -> tuple[CycleLocus, np.ndarray, np.ndarray]:
    locus, u = locus_through(region, point.params, mesh, states + push, period)
    further = states + 1.01 * push
    return locus, u, locus.chart.unknowns(further, mesh.weights @ further, period) - u


def _telling(
    of_size: Callable[[float], Departure | None], period: float, *, grows: bool
) -> Departure | None:
    """A first cycle so near the point that nothing lies between them. If it `grows`, it is also
    far enough off for its stability to show, whatever units the model has."""
    best, amplitude = None, _SMALL
    for _ in range(14):
        found = of_size(amplitude)
        if found is not None:
            floquet = found.first.solution.measured[0]
            gap = abs(floquet.within[np.isfinite(floquet.within)]).min(initial=np.inf)
            shift = abs(np.log(found.locus.chart.duration(found.first.u) / period))
        if found is None or gap > 0.05 or shift > 0.01:
            if best is not None:
                break
            amplitude /= 5
        elif grows and gap < 1e-7 and shift < 1e-5 and amplitude >= _SMALL:
            best, amplitude = found, 5 * amplitude
        else:
            return found
    return best


def _in_the_kernel(locus: CycleLocus, u: np.ndarray) -> Iterator[Departure]:
    """Where branches cross, the system has two null directions. Stepping out all round them finds
    each branch, with no need of second derivatives."""
    if (here := locus.linearised(u)) is None:
        return
    scale, rng, kernel = locus.scale(u), np.random.default_rng(0), []
    for _ in range(2):
        conditions = locus.conditions(u, u).joined(locus.plane(rng.standard_normal(len(u)) / scale))
        conditions.values[:] = rng.standard_normal(len(conditions.values))
        kernel.append(here.linear.solve(conditions)[0] / scale)
    basis, chords = np.linalg.qr(np.transpose(kernel))[0], list[np.ndarray]()
    locus.set_floors(u)
    for angle in np.linspace(0.1, 0.1 + 2 * np.pi, 2 * _PROBES, endpoint=False):
        heading = basis @ [np.cos(angle), np.sin(angle)]
        first = sample(locus, u + 2 * _SMALL * heading * scale, heading, scale, 30)
        if first is None or not (first.value[: locus.limits] > 0).all():
            continue
        chord = (first.u - u) / scale
        is_new = all(abs(unit(chord) @ old) < 0.97 for old in chords)
        if is_new and np.linalg.norm(chord) < 4 * _SMALL:
            chords.append(unit(chord))
            yield Departure(locus, first)


def _likeness(departure: Departure, point: PointRecord) -> float:
    """To the branch on which the point was found, by the centres and the free parameter."""
    (locus, first), count = departure, len(point.state)
    place, box = slice(locus.chart.free.stop), locus.box
    scale = locus.scale(first.u)[place]
    direction = point.arrival.direction if point.arrival else np.zeros(count + len(point.params))
    other = (
        np.append(direction[:count][locus.chart.present], direction[count + box.columns]) / scale
    )
    # The rest of a tangent is in the profile, so its length here tells something too.
    return -min(
        float(np.linalg.norm(first.tangent[place] / scale + side * other)) for side in (1, -1)
    )
