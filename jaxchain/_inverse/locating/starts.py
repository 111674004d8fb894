"""Equilibria and cycles to descend from, all over a box."""

import itertools

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxchain._bifurcation.cycles.guess import closest_returns, section_returns, strobe_misses
from jaxchain._bifurcation.equilibria.newton import NewtonStarts, find_roots
from jaxchain._bifurcation.equilibria.search import distinct_states, random_multiples
from jaxchain._bifurcation.orbits.angles import unwound, winding_of
from jaxchain._bifurcation.orbits.extents import stays_nonnegative
from jaxchain._bifurcation.orbits.totals import onto_the_plane
from jaxchain._bifurcation.region import Region
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._sensitivity.invariants import NODES, Closure, Face, Periods, amplitude, unknowns_of
from jaxchain._util.pytrees import take

from .problem import DescentStarts

# These counts are for each set of parameters. More would miss fewer points, and take longer.
_INTERIOR_GUESSES, _FACE_GUESSES, _MAX_EQUILIBRIA = 24, 16, 6
_NEARBY_RUNS, _MAX_CYCLES = 12, 5
# Runs are measured in steps, since the model's time scale is unknown. The longer window is for
# those that did not return within the shorter.
_TRANSIENT_STEPS, _WINDOW_STEPS, _SAMPLES = 4000, (500, 5000), 4096
_TRANSIENT_PERIODS, _LONGEST, _MOST_STEPS = 150, 12, 1e5  # The same for a forced model.
_MIN_RANGE = 1e-4  # Of a component's size. A run that moves less has settled on an equilibrium.
_EXTINCT = 1e-6  # Of its size. A component below this, and not growing, is put on its face.
_MAX_MISS = 0.2  # Of the run's extent. From a wider miss, shooting is unlikely to close the cycle.
# On logarithms: guesses at neighbouring parameters are one cycle if their periods agree to about
# 1/50 and their amplitudes to 1/8. An amplitude from a few nodes is the rougher of the two.
_PERIOD_WEIGHT, _AMPLITUDE_WEIGHT = 50, 8
# A mode's frequency over its growth rate. One that turns more slowly is far from any Hopf point.
_MIN_ROTATION = 3
_ZERO_ENTRY = 1e-10  # Of a unit eigenvector: rounding, in a component that the mode leaves alone.


def params_at(region: Region, fractions: np.ndarray) -> np.ndarray:
    """The whole parameter vectors (row, parameter) at rows of fractions of the box."""
    params, box = np.tile(region.equations.params, (len(fractions), 1)), region.box
    params[:, box.columns] = box.at(fractions)
    return params


def equilibrium_starts(region: Region, count: int) -> DescentStarts | None:
    """The equilibria that Newton's method finds at `count` sets of parameters, or None.

    Where there are many, it keeps some of those with the most species, and some at random.
    """
    equations, fractions = region.equations, region.box.low_discrepancy(count)
    rng = np.random.default_rng(0)
    params, positive = params_at(region, fractions), equations.model.positive
    origin, size = equations.frame_at(equations.state)
    faces, each = equations.faces(params[0], LARGE_TILE), _INTERIOR_GUESSES + _FACE_GUESSES
    absent = faces[
        rng.integers(len(faces), size=(count, each)) * (np.arange(each) >= _INTERIOR_GUESSES)
    ]
    guesses = _scattered(equations, rng, count * each)
    guesses[::each], absent = equations.start(params), absent.reshape(guesses.shape)
    deflated = ~absent & (faces.any(axis=0) | positive) & (guesses != 0)
    newton_starts = NewtonStarts(
        guesses, params.repeat(each, 0), np.tile(size, (len(guesses), 1)), absent, deflated
    )
    constraints = equations.constraints(newton_starts.params)
    roots = find_roots(
        equations.field,
        newton_starts,
        positive=positive,
        tile=LARGE_TILE,
        constraints=constraints,
        origin=origin,
    ).state
    rows = []
    for fraction, values, own in zip(fractions, params, np.split(roots, count), strict=True):
        by_richness = distinct_states(own[np.isfinite(own[:, 0])], size)[::-1]
        kept = [
            *by_richness[: _MAX_EQUILIBRIA // 2],
            *rng.permutation(by_richness[_MAX_EQUILIBRIA // 2 :]),
        ]
        for state in kept[:_MAX_EQUILIBRIA]:
            face = Face.through(equations, state[None], values)
            rows.append(DescentStarts(face.coordinates(state), fraction, face))
    return _stacked(rows)


def _scattered(equations: Equations, rng: np.random.Generator, count: int) -> np.ndarray:
    """Random states. Most are of the order of the model's own motion, and some are far from it."""
    origin, units = equations.frame_at(equations.state)
    multiples = random_multiples(rng, count, len(units), equations.model.positive)
    if origin.any():
        multiples = multiples * np.where(origin == 0, 1, rng.choice([-1, 1], multiples.shape))
    return origin + units * multiples


def _with_the_totals(equations: Equations, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The states moved onto the plane of the totals, and back towards the model's start as far as
    it takes to leave no population below zero."""
    if not equations.conserved.closed:
        return states
    units, moved = equations.frame_at(equations.state).unit, []
    for state, row in zip(states, params, strict=True):
        start = equations.start(row)
        change = onto_the_plane(equations, row, state, units) - start
        is_low = stays_nonnegative(equations, start, row) & (start + change < 0)
        moved.append(start + change * (0.9 * start[is_low] / -change[is_low]).min(initial=1))
    return np.array(moved)


def cycle_starts(region: Region, count: int, integrator: BatchIntegrator) -> DescentStarts | None:
    """Guesses of cycles at about `count` sets of parameters, or None if there are none.

    Some are the close returns of runs, which in chaos lead to unstable cycles. The others are
    ellipses round equilibria, which lead to the cycles of a Hopf point, stable or not.
    """
    equations, fractions = region.equations, region.box.low_discrepancy(count)
    rng, positive = np.random.default_rng(0), equations.model.positive
    size = equations.frame_at(equations.state).unit
    # Each set of parameters runs from beside the model's state, and from far away.
    near = equations.state + 1e-2 * size * rng.random((count, len(size)))
    if positive:
        near = np.where(equations.state == 0, 0, near)
    states = np.vstack([near, _scattered(equations, rng, count)])
    fractions = np.vstack([fractions, region.box.low_discrepancy(2 * count)[count:]])
    rows = list[DescentStarts]()
    ellipses, periods = list[DescentStarts](), Periods.of(equations)
    if equations.is_forced:
        rows = _strobed_starts(region, integrator, states, fractions, periods)
        return _stacked(_distinct_cycles(rows, count)[: _MAX_CYCLES * count])
    if (steady := equilibrium_starts(region, count)) is not None:
        steady_states = steady.face.states(steady.u)
        jacobians = linearise(
            equations.field, steady_states, params_at(region, steady.fractions), LARGE_TILE
        )[1]
        jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
        jacobians[:, equations.conserved.counters] = 0
        ellipses = _hopf_ellipses(steady, jacobians, count, positive)
        closure = Closure(0.0, np.zeros(len(size)), periods)
        ellipses = [row._replace(face=row.face._replace(closure=closure)) for row in ellipses]
        # A small attractor may be reached only from near an equilibrium, at the right distance.
        centres = take(steady, rng.integers(len(steady.u), size=_NEARBY_RUNS * count))
        offsets = np.geomspace(0.01, 0.5, len(centres.u))[:, None] * rng.standard_normal(
            centres.u.shape
        )
        face = centres.face._replace(absent=centres.face.absent & positive)
        states = np.vstack([states, face.states(centres.u + offsets)])
        fractions = np.vstack([fractions, centres.fractions])
    params = params_at(region, fractions)
    states = _with_the_totals(equations, states, params)
    _, end = integrator(states, equations.own(params), 1e30, steps=_TRANSIENT_STEPS)
    states = end.augmented[:, 0]
    for steps in _WINDOW_STEPS:
        own = equations.own(params)
        spans = integrator(states, own, 1e30, steps=steps)[1].t
        runs, _ = integrator(states, own, spans, np.linspace(0, 1, _SAMPLES), 4 * steps + _SAMPLES)
        unresolved = np.isfinite(runs).all(axis=(1, 2))
        moves = np.ptp(runs[unresolved], axis=1) > _MIN_RANGE * size
        unresolved[unresolved] = moves[:, ~equations.conserved.counters].any(axis=1)
        for k in np.flatnonzero(unresolved):
            found = _close_returns(region, runs[k], spans[k], fractions[k], params[k], periods)
            rows, unresolved[k] = rows + found, not found
        if not unresolved.any():
            break
        states, params, fractions = states[unresolved], params[unresolved], fractions[unresolved]
    return _stacked(_distinct_cycles(rows, count)[: _MAX_CYCLES * count] + ellipses)


def _strobed_starts(
    region: Region,
    integrator: BatchIntegrator,
    states: np.ndarray,
    fractions: np.ndarray,
    periods: Periods,
) -> list[DescentStarts]:
    """Guesses of a forced model's cycles: the close returns of runs from these states, and where a
    run has no cycle of one period, its mean, beside which an unstable one often lies."""
    equations, params = region.equations, params_at(region, fractions)
    own, forcing, rows = equations.own(params), equations.forcing_period(params), []
    states = _with_the_totals(equations, states, params)
    states = integrator(states, own, _TRANSIENT_PERIODS * forcing, steps=_MOST_STEPS)[0][:, 0]
    times = np.linspace(0, 1, NODES * _LONGEST + 1)
    runs, _ = integrator(np.nan_to_num(states), own, _LONGEST * forcing, times, _MOST_STEPS)
    for k in np.flatnonzero(np.isfinite(runs + states[:, None]).all(axis=(1, 2))):
        run = _on_its_face(equations, runs[k], params[k])
        lags = [
            1 + lag
            for lag in closest_returns(strobe_misses(equations, params[k], run, NODES), _MAX_MISS)[
                :2
            ]
        ]
        guesses = [(run[: NODES * lag + 1 : lag], lag) for lag in lags]
        guesses += [(np.tile(run.mean(axis=0), (NODES + 1, 1)), 1)] * (1 not in lags)
        rows += [
            _start_of(equations, params[k], run, nodes, lag * forcing[k], fractions[k], periods)
            for nodes, lag in guesses
        ]
    return rows


def _distinct_cycles(rows: list[DescentStarts], count: int) -> list[DescentStarts]:
    """The starts without near repeats, the rarest first. Most runs end on the same few cycles."""
    if not rows:
        return rows
    spacing = 1.5 / count ** (1 / len(rows[0].fractions))
    features = np.array(
        [
            [
                *row.fractions / spacing,
                _PERIOD_WEIGHT * row.u[-1],
                _AMPLITUDE_WEIGHT * np.log(amplitude(row.u) + _MIN_RANGE),
            ]
            for row in rows
        ]
    )
    neighbours, kept = KDTree(features).query_ball_point(features, 1, p=np.inf), list[int]()
    for row in np.argsort([*map(len, neighbours)], kind="stable"):
        if set(neighbours[row]).isdisjoint(kept):
            kept.append(row)
    return [rows[row] for row in kept]


def _hopf_ellipses(
    steady: DescentStarts, jacobians: np.ndarray, count: int, positive: bool
) -> list[DescentStarts]:
    """Ellipses of many sizes round equilibria, in the modes nearest to the imaginary axis."""
    modes = []
    for k, jacobian in enumerate(jacobians):
        face = take(steady.face, k)
        units = face.units(face.states(steady.u[k]))
        values, vectors = np.linalg.eig(jacobian * units / units[:, None])
        for value, vector in zip(values, vectors.T, strict=True):
            own = face._replace(absent=face.absent & (abs(vector) < _ZERO_ENTRY))
            is_possible = not positive or (own.absent == face.absent).all()
            if is_possible and value.imag > _MIN_ROTATION * abs(value.real):
                modes.append((abs(value.real) / value.imag, k, own, value.imag, vector))
    modes = sorted(modes, key=lambda mode: mode[0])[: count // 2 + 1]
    turn, ellipses = np.exp(2j * np.pi * np.arange(NODES) / NODES)[:, None], []
    radii = np.geomspace(0.03, 1, 2 * count)
    for radius, (_, k, face, frequency, vector) in zip(radii, itertools.cycle(modes)):
        nodes = steady.u[k] + radius * (turn * vector).real
        ellipses.append(
            DescentStarts(
                np.append(nodes, np.log(2 * np.pi / frequency)), steady.fractions[k], face
            )
        )
    return ellipses


def _close_returns(
    region: Region,
    run: np.ndarray,
    span: float,
    fraction: np.ndarray,
    params: np.ndarray,
    periods: Periods,
) -> list[DescentStarts]:
    """Up to two guesses of cycles, from a run (time, component) sampled evenly over `span`."""
    equations, found = region.equations, []
    run = _on_its_face(equations, run, params)
    start, lags, misses = section_returns(equations, params, run)
    for lag in lags[closest_returns(misses, _MAX_MISS)[:2]]:
        positions = start + lag * np.arange(NODES + 1) / NODES
        nodes = np.transpose([np.interp(positions, np.arange(len(run)), part) for part in run.T])
        found.append(
            _start_of(equations, params, run, nodes, span * lag / (len(run) - 1), fraction, periods)
        )
    return found


def _on_its_face(equations: Equations, run: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The run without the species that are dying out."""
    peaks = abs(run[: len(run) // 2]).max(axis=0), abs(run[len(run) // 2 :]).max(axis=0)
    dying_out = (peaks[1] < _EXTINCT * equations.size_at(0 * run[0])) & (peaks[1] <= peaks[0])
    return np.where(equations.invariant(dying_out[None], run.mean(axis=0), params)[0], 0, run)


def _start_of(
    equations: Equations,
    params: np.ndarray,
    run: np.ndarray,
    nodes: np.ndarray,
    period: float,
    fraction: np.ndarray,
    periods: Periods,
) -> DescentStarts:
    """The start at some states of a run: a cycle's nodes, and then the state a period on."""
    nodes = nodes + (unwound(equations, params, nodes[0]) - nodes[0])
    n_periods = round(period / equations.forcing_period(params)) if equations.is_forced else 0
    closure = Closure(
        1.0 * n_periods, 1.0 * winding_of(equations, params, nodes[-1] - nodes[0]), periods
    )
    states = np.where(equations.angles, np.resize(nodes, run.shape), run)
    face = Face.through(equations, states, params)._replace(closure=closure)
    return DescentStarts(unknowns_of(nodes[:-1], period, face), fraction, face)


def _stacked(rows: list[DescentStarts]) -> DescentStarts | None:
    return jax.tree.map(lambda *leaves: np.array(leaves), *rows) if rows else None
