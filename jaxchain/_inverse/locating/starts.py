"""Equilibria and cycles to descend from, all over a box."""

import itertools

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxchain._bifurcation.cycles.guess import closest_returns, section_returns
from jaxchain._bifurcation.equilibria.newton import NewtonStarts, find_roots
from jaxchain._bifurcation.equilibria.search import distinct_states, random_multiples
from jaxchain._bifurcation.region import Region
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._sensitivity.invariants import NODES, Face, swing, unknowns_of
from jaxchain._util.pytrees import take

from .landscape import Starts

_INSIDE, _ON_FACES, _MOST_KEPT = 24, 16, 6  # For each set of parameters.
_BESIDE = 12  # Runs from beside equilibria, for each set of parameters.
_TRANSIENT, _WINDOWS, _SAMPLES = 4000, (500, 5000), 4096  # The first two are steps.


def params_at(region: Region, shares: np.ndarray) -> np.ndarray:
    params, box = np.tile(region.equations.params, (len(shares), 1)), region.box
    params[:, box.columns] = box.at(shares)
    return params


def equilibria(region: Region, count: int) -> Starts | None:
    """Where there are many, some of those with the most species, and some at random."""
    equations, shares = region.equations, region.box.low_discrepancy(count)
    rng = np.random.default_rng(0)
    params, positive, size = params_at(region, shares), equations.model.positive, equations.size
    faces, each = equations.faces(params[0], LARGE_TILE), _INSIDE + _ON_FACES
    absent = faces[rng.integers(len(faces), size=(count, each)) * (np.arange(each) >= _INSIDE)]
    guesses = size * random_multiples(rng, count * each, len(size), positive)
    guesses[::each], absent = equations.state, absent.reshape(guesses.shape)
    deflated = ~absent & (faces.any(axis=0) | positive) & (guesses != 0)
    tries = NewtonStarts(
        guesses, params.repeat(each, 0), np.tile(size, (len(guesses), 1)), absent, deflated
    )
    roots = find_roots(equations.field, tries, positive=positive, tile=LARGE_TILE).state
    rows = []
    for share, values, own in zip(shares, params, np.split(roots, count), strict=True):
        fullest = distinct_states(own[np.isfinite(own[:, 0])], size)[::-1]
        kept = [*fullest[: _MOST_KEPT // 2], *rng.permutation(fullest[_MOST_KEPT // 2 :])]
        for state in kept[:_MOST_KEPT]:
            face = Face.through(equations, state[None], values)
            rows.append(Starts(face.coordinates(state), share, face))
    return _stacked(rows)


def cycles(region: Region, count: int, integrator: BatchIntegrator) -> Starts | None:
    """From the close returns of runs, which in chaos lead to unstable cycles; and from rings round
    equilibria, which lead to those of a Hopf point, stable or not."""
    equations, shares = region.equations, region.box.low_discrepancy(count)
    rng, size, positive = np.random.default_rng(0), equations.size, equations.model.positive
    # Each set of parameters runs from beside the model's state, and from far away.
    near = equations.state + 1e-2 * size * rng.random((count, len(size)))
    if positive:
        near = np.where(equations.state == 0, 0, near)
    states = np.vstack([near, size * random_multiples(rng, count, len(size), positive)])
    shares = np.vstack([shares, region.box.low_discrepancy(2 * count)[count:]])
    rows = list[Starts]()
    rings = list[Starts]()
    if (rests := equilibria(region, count)) is not None:
        rests_at = rests.face.states(rests.u)
        jacobians = linearise(
            equations.field, rests_at, params_at(region, rests.shares), LARGE_TILE
        )[1]
        jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
        rings = _rings(rests, jacobians, count, positive)
        # A small attractor may be reached only from near an equilibrium, at the right distance.
        hosts = take(rests, rng.integers(len(rests.u), size=_BESIDE * count))
        offsets = np.geomspace(0.01, 0.5, len(hosts.u))[:, None] * rng.standard_normal(
            hosts.u.shape
        )
        face = hosts.face._replace(absent=hosts.face.absent & positive)
        states = np.vstack([states, face.states(hosts.u + offsets)])
        shares = np.vstack([shares, hosts.shares])
    params = params_at(region, shares)
    states = integrator(states, params, 1e30, steps=_TRANSIENT)[1].augmented[:, 0]
    for steps in _WINDOWS:
        spans = integrator(states, params, 1e30, steps=steps)[1].t
        runs, _ = integrator(
            states, params, spans, np.linspace(0, 1, _SAMPLES), 4 * steps + _SAMPLES
        )
        again = np.isfinite(runs).all(axis=(1, 2))
        again[again] = (np.ptp(runs[again], axis=1) > 1e-4 * size).any(axis=1)
        for k in np.flatnonzero(again):
            found = _turns(region, runs[k], spans[k], shares[k], params[k])
            rows, again[k] = rows + found, not found
        if not again.any():
            break
        states, params, shares = states[again], params[again], shares[again]
    return _stacked(_unlike(rows, count)[: 5 * count] + rings)


def _unlike(rows: list[Starts], count: int) -> list[Starts]:
    """Most runs end on the same few cycles. The rarest come first."""
    if not rows:
        return rows
    spacing = 1.5 / count ** (1 / len(rows[0].shares))
    marks = np.array(
        [[*row.shares / spacing, 50 * row.u[-1], 8 * np.log(swing(row.u))] for row in rows]
    )
    alike, kept = KDTree(marks).query_ball_point(marks, 1, p=np.inf), list[int]()
    for row in np.argsort([*map(len, alike)], kind="stable"):
        if set(alike[row]).isdisjoint(kept):
            kept.append(row)
    return [rows[row] for row in kept]


def _rings(rests: Starts, jacobians: np.ndarray, count: int, positive: bool) -> list[Starts]:
    """Of many sizes, in the modes that are nearest to neither growing nor dying."""
    modes = []
    for k, jacobian in enumerate(jacobians):
        face = Face(*(part[k] for part in rests.face))
        units = face.units(face.states(rests.u[k]))
        values, vectors = np.linalg.eig(jacobian * units / units[:, None])
        for value, vector in zip(values, vectors.T, strict=True):
            own = face._replace(absent=face.absent & (abs(vector) < 1e-10))
            is_possible = not positive or (own.absent == face.absent).all()
            if is_possible and value.imag > 3 * abs(value.real):
                modes.append((abs(value.real) / value.imag, k, own, value.imag, vector))
    modes = sorted(modes, key=lambda mode: mode[0])[: count // 2 + 1]
    turn, rings = np.exp(2j * np.pi * np.arange(NODES) / NODES)[:, None], []
    radii = np.geomspace(0.03, 1, 2 * count)
    for radius, (_, k, face, frequency, vector) in zip(radii, itertools.cycle(modes)):
        nodes = rests.u[k] + radius * (turn * vector).real
        rings.append(Starts(np.append(nodes, np.log(2 * np.pi / frequency)), rests.shares[k], face))
    return rings


def _turns(
    region: Region, run: np.ndarray, span: float, share: np.ndarray, params: np.ndarray
) -> list[Starts]:
    equations = region.equations
    peaks = abs(run[: len(run) // 2]).max(axis=0), abs(run[len(run) // 2 :]).max(axis=0)
    fading = (peaks[1] < 1e-6 * equations.size) & (peaks[1] <= peaks[0])
    run = np.where(equations.invariant(fading[None], run.mean(axis=0), params)[0], 0, run)
    face = Face.through(equations, run, params)
    start, lags, misses = section_returns(equations, run)
    found = []
    for lag in lags[closest_returns(misses, 0.2)[:2]]:
        places = start + lag * np.arange(NODES) / NODES
        nodes = np.transpose([np.interp(places, np.arange(len(run)), part) for part in run.T])
        found.append(Starts(unknowns_of(nodes, span * lag / (len(run) - 1), face), share, face))
    return found


def _stacked(rows: list[Starts]) -> Starts | None:
    return jax.tree.map(lambda *leaves: np.array(leaves), *rows) if rows else None
