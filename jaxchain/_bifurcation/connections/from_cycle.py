"""The connection that a cycle of very long period is close to."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy  # Its parts are imported on first use.

from jaxchain._bifurcation.equilibria.find import ordinary_points
from jaxchain._bifurcation.equilibria.newton import NewtonStarts
from jaxchain._bifurcation.equilibria.starts import start_along
from jaxchain._bifurcation.equilibria.tracing import trace
from jaxchain._bifurcation.orbits.angles import wrapped
from jaxchain._bifurcation.orbits.extents import extents
from jaxchain._bifurcation.orbits.totals import nontrivial
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._model.derivatives import LARGE_TILE, SMALL_TILE, linearise
from jaxchain._numerics.collocation.mesh import fitted_mesh

from .guess import ConnectionGuess
from .points import connection, connection_near_guess
from .saddle import roots_from, saddle_quantities

_NEAR_EQUILIBRIUM = 1e-2  # Of the orbit's size: so near that an equilibrium holds it up.
# Of the orbit's size. At a speed that would cover less in a whole period, the cycle all but stops.
_STILL = 0.02
# Of the orbit's size. A component this small is tried as absent from the equilibrium.
_NEAR_FACE = 1e-3
# Of the orbit's size. An equilibrium further from the slowest point is not what slows the cycle.
_NEAR_SLOWEST = 0.1
# Of the orbit's size. A passage lasts until the orbit is this far off, so that two slow points
# beside one equilibrium count once.
_PASSAGE_RADIUS = 10 * _NEAR_EQUILIBRIUM
# Of the radius of the search. A fold further from where the period predicts it is another one.
_MAX_FOLD_MISS = 0.1


class SlowPassage(NamedTuple):
    """An equilibrium that a cycle passes slowly."""

    sample: int  # Among the orbit's points.
    state: np.ndarray


def slow_passages(region: Region, cycle: PointRecord) -> list[SlowPassage]:
    """The equilibria at which the cycle all but stops, in order.

    One that Newton's method cannot find, as at a singular corner or just beyond a fold, is the
    slowest point itself.
    """
    orbit, equations = cycle.required_orbit, region.equations
    states = orbit.states[:-1]
    size = extents(equations, states)
    params = np.tile(cycle.params, (len(states), 1))
    speeds = np.linalg.norm(
        linearise(equations.field, states, params, LARGE_TILE)[0] / size, axis=1
    )
    slow = np.flatnonzero((speeds <= np.roll(speeds, 1)) & (speeds < np.roll(speeds, -1)))
    slow = slow[np.argsort(speeds[slow])][:64]
    is_still = speeds[slow] * orbit.duration < _STILL
    if not is_still.any():
        return []
    tiny = abs(states[slow]) < _NEAR_FACE * size
    absent = equations.invariant(tiny, states.mean(axis=0), cycle.params)
    sizes = np.tile(np.where(np.isfinite(size), size, 1), (len(slow), 1))
    starts = NewtonStarts(states[slow], params[slow], sizes, absent, np.zeros_like(absent))
    roots = roots_from(equations, starts, SMALL_TILE)
    is_near = (abs(roots - states[slow]) < _NEAR_EQUILIBRIUM * size).all(axis=1)
    roots = np.where(is_near[:, None], roots, np.where(absent, 0, states[slow]))

    passages, taken = list[SlowPassage](), np.zeros(len(states), bool)
    for index, root in zip(slow[is_near | is_still], roots[is_near | is_still], strict=True):
        if not taken[index]:
            passages.append(SlowPassage(int(index), root))
            offsets = wrapped(equations, cycle.params, states - root)
            away = np.roll((abs(offsets) > _PASSAGE_RADIUS * size).any(axis=1), -index)
            stay = ~np.logical_or.accumulate(away) | ~np.logical_or.accumulate(away[::-1])[::-1]
            taken |= np.roll(stay, index)
    return sorted(passages, key=lambda passage: passage.sample)


def connection_near(
    region: Region,
    cycle: PointRecord,
    passages: list[SlowPassage],
    tolerance: np.ndarray,
    drift: np.ndarray,
) -> tuple[PointRecord, bool]:
    """The connection that a cycle tends to, and whether it was solved for.

    It must lie within `tolerance` of the cycle's parameter. In a heteroclinic loop it is the link
    that the parameter makes. Failing that, it is a stretch of the cycle. `drift` is the parameter's
    derivative by the logarithm of the period.
    """
    orbit, source, columns = cycle.required_orbit, cycle.source, region.box.columns
    count, size = len(orbit.states) - 1, extents(region.equations, orbit.states)
    times = orbit.duration * np.append(orbit.mesh.times[:-1], 1 + orbit.mesh.times)
    states, guesses = np.vstack([orbit.states[:-1], orbit.states + orbit.gain]), []
    for start, end in zip(passages, [*passages[1:], passages[0]], strict=True):
        is_later = end.sample <= start.sample
        span = slice(start.sample, end.sample + 1 + count * is_later)
        # A link that runs along an invariant face is there at any parameters.
        on_face = (
            (abs(states[span]).max(axis=0) < _NEAR_EQUILIBRIUM * size)
            & (start.state == 0)
            & (end.state == 0)
        )
        link = np.where(on_face, 0, states[span])
        target = end.state + orbit.gain * is_later
        guesses.append(ConnectionGuess(times[span], link, start.state, target, cycle.params))
    guesses.sort(key=lambda guess: -(guess.states.any(axis=0) & np.isfinite(size)).sum())

    offsets = np.array([passage.state for passage in passages]) - passages[0].state
    is_one = (
        abs(wrapped(region.equations, cycle.params, offsets)) <= _NEAR_EQUILIBRIUM * size
    ).all()
    kind = "homoclinic" if is_one else "heteroclinic"
    for guess in guesses:
        found = connection_near_guess(source, region, guess)
        if found and (abs(found.params - cycle.params)[columns] <= tolerance).all():
            found.arrival = cycle.arrival
            return found, True
    times, link, *positions, params = guesses[0]
    fold = _fold_ahead(region, cycle, positions[0], drift) if is_one else None
    if fold is not None:
        positions, params = [fold.state, fold.state + orbit.gain], fold.params
    spline = scipy.interpolate.CubicSpline((times - times[0]) / np.ptp(times), link)
    mesh = fitted_mesh(lambda fractions: (spline(fractions) - link[0]) / size)
    found = connection(
        source, kind, np.array(positions), params, mesh, spline(mesh.times), np.ptp(times)
    )
    found.arrival = cycle.arrival
    if fold is not None:
        found.eigenvalues, found.type, found.unstable = fold.eigenvalues, fold.type, fold.unstable
        found.stable = False
        quantities = saddle_quantities(nontrivial(region.equations, fold.eigenvalues))
        found.known_coefficients = found.coefficients | quantities
    return found, fold is not None


def _fold_ahead(
    region: Region, cycle: PointRecord, slowest: np.ndarray, drift: np.ndarray
) -> PointRecord | None:
    """The saddle-node that is about to appear on the cycle, or None.

    Before equilibria appear on a cycle, its period goes as the distance to the power -1/2.
    """
    equations, box, source = region.equations, region.box, cycle.source
    here, beyond = cycle.params[box.columns], cycle.params.copy()
    beyond[box.columns] += drift
    nowhere = np.zeros((1, len(slowest)), bool)
    starts = NewtonStarts(
        slowest[None],
        beyond[None],
        equations.frame_at(slowest).unit[None],
        slowest[None] == 0,
        nowhere,
    )
    [state] = roots_from(equations, starts, SMALL_TILE)
    extent = extents(equations, cycle.required_orbit.states)
    if not (abs(state - slowest) <= _NEAR_SLOWEST * extent).all():
        return None
    radius = 3 * abs(drift)
    near = dataclasses.replace(region, box=box._replace(low=here - radius, high=here + radius))
    curve_start = start_along(near, ordinary_points(source, state[None], beyond[None])[0])
    for point in trace(source, curve_start).points if curve_start else ():
        miss = abs(point.params[box.columns] - here - drift / 2)
        if point.kind == "fold" and miss < _MAX_FOLD_MISS * radius:
            return point
    return None
