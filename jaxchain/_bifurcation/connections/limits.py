"""The connection that a cycle of very long period is close to."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from jaxchain._bifurcation.equilibria.find import ordinary
from jaxchain._bifurcation.equilibria.newton import NewtonStarts, find_roots
from jaxchain._bifurcation.equilibria.starts import start_along
from jaxchain._bifurcation.equilibria.tracing import trace
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._model.derivatives import LARGE_TILE, SMALL_TILE, linearise
from jaxchain._numerics.collocation.mesh import fitted

from .points import connection, solved
from .saddle import quantities
from .sketch import Sketch

_AT_REST = 1e-2  # Of the orbit's size: so near that an equilibrium holds it up.


class Rest(NamedTuple):
    sample: int  # Among the orbit's points.
    state: np.ndarray


def rests_on(region: Region, cycle: PointRecord) -> list[Rest]:
    """The equilibria at which the cycle all but stops, in order. One that Newton's method cannot
    find, as at a singular corner or just beyond a fold, is the slowest point itself."""
    orbit, equations = cycle.required_orbit, region.equations
    states = orbit.states[:-1]
    size = np.maximum(np.ptp(states, axis=0), 1e-9 * np.maximum(abs(states[0]), equations.size))
    params = np.tile(cycle.params, (len(states), 1))
    speeds = np.linalg.norm(
        linearise(equations.field, states, params, LARGE_TILE)[0] / size, axis=1
    )
    slow = np.flatnonzero((speeds <= np.roll(speeds, 1)) & (speeds < np.roll(speeds, -1)))
    slow = slow[np.argsort(speeds[slow])][:64]
    is_still = speeds[slow] * orbit.duration < 0.02
    if not is_still.any():
        return []
    tiny = abs(states[slow]) < 1e-3 * size
    absent = equations.invariant(tiny, states.mean(axis=0), cycle.params)
    sizes = np.tile(size, (len(slow), 1))
    starts = NewtonStarts(states[slow], params[slow], sizes, absent, np.zeros_like(absent))
    roots = find_roots(equations.field, starts, positive=False, tile=SMALL_TILE).state
    is_near = (abs(roots - states[slow]) < _AT_REST * size).all(axis=1)
    roots = np.where(is_near[:, None], roots, np.where(absent, 0, states[slow]))

    rests, taken = list[Rest](), np.zeros(len(states), bool)
    for index, root in zip(slow[is_near | is_still], roots[is_near | is_still], strict=True):
        if not taken[index]:
            rests.append(Rest(int(index), root))
            away = np.roll((abs(states - root) > 10 * _AT_REST * size).any(axis=1), -index)
            stay = ~np.logical_or.accumulate(away) | ~np.logical_or.accumulate(away[::-1])[::-1]
            taken |= np.roll(stay, index)
    return sorted(rests, key=lambda rest: rest.sample)


def connection_near(
    region: Region, cycle: PointRecord, rests: list[Rest], reach: np.ndarray, onward: np.ndarray
) -> tuple[PointRecord, bool]:
    """And whether it was solved for, within `reach` of the cycle's parameter. In a heteroclinic
    loop it is the link that the parameter makes. Failing that, it is a stretch of the cycle.
    `onward` is the parameter's derivative by the logarithm of the period."""
    orbit, source, columns = cycle.required_orbit, cycle.source, region.box.columns
    count, size = len(orbit.states) - 1, np.ptp(orbit.states, axis=0)
    times = orbit.duration * np.append(orbit.mesh.times[:-1], 1 + orbit.mesh.times)
    states, sketches = np.vstack([orbit.states[:-1], orbit.states]), []
    for start, end in zip(rests, [*rests[1:], rests[0]], strict=True):
        span = slice(start.sample, end.sample + 1 + count * (end.sample <= start.sample))
        # A link that runs along an invariant face is there at any parameters.
        hugs = (
            (abs(states[span]).max(axis=0) < _AT_REST * size)
            & (start.state == 0)
            & (end.state == 0)
        )
        link = np.where(hugs, 0, states[span])
        sketches.append(Sketch(times[span], link, start.state, end.state, cycle.params))
    sketches.sort(key=lambda sketch: -sketch.states.any(axis=0).sum())

    is_one = all((abs(rest.state - rests[0].state) <= _AT_REST * size).all() for rest in rests)
    kind = "homoclinic" if is_one else "heteroclinic"
    for sketch in sketches:
        found = solved(source, region, sketch)
        if found and (abs(found.params - cycle.params)[columns] <= reach).all():
            found.arrival = cycle.arrival
            return found, True
    times, link, *places, params = sketches[0]
    fold = _fold_ahead(region, cycle, places[0], onward) if is_one else None
    if fold is not None:
        places, params = [fold.state, fold.state], fold.params
    spline = CubicSpline((times - times[0]) / np.ptp(times), link)
    mesh = fitted(spline)
    found = connection(
        source, kind, np.array(places), params, mesh, spline(mesh.times), np.ptp(times)
    )
    found.arrival = cycle.arrival
    if fold is not None:
        found.eigenvalues, found.type, found.unstable = fold.eigenvalues, fold.type, fold.unstable
        found.stable, found.known_coefficients = (
            False,
            found.coefficients | quantities(fold.eigenvalues),
        )
    return found, fold is not None


def _fold_ahead(
    region: Region, cycle: PointRecord, slowest: np.ndarray, onward: np.ndarray
) -> PointRecord | None:
    """Before equilibria appear on a cycle, its period goes as the distance to the power -1/2."""
    equations, box, source = region.equations, region.box, cycle.source
    here, beyond = cycle.params[box.columns], cycle.params.copy()
    beyond[box.columns] += onward
    nowhere = np.zeros((1, len(slowest)), bool)
    starts = NewtonStarts(
        slowest[None], beyond[None], equations.size[None], slowest[None] == 0, nowhere
    )
    [state] = find_roots(equations.field, starts, positive=False, tile=SMALL_TILE).state
    if not (abs(state - slowest) <= 0.1 * np.ptp(cycle.required_orbit.states, axis=0) + 1e-9).all():
        return None
    reach = 3 * abs(onward)
    near = dataclasses.replace(region, box=box._replace(low=here - reach, high=here + reach))
    departure = start_along(near, ordinary(source, state[None], beyond[None])[0])
    for point in trace(source, departure).points if departure else ():
        if point.kind == "fold" and abs(point.params[box.columns] - here - onward / 2) < reach / 10:
            return point
    return None
