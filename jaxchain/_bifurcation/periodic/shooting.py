"""Multiple shooting from crossing to crossing, for many orbits at once."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._model.field import Field
from jaxchain._numerics.newton import NewtonUpdate, batched_newton

from .cloud import Cloud

_DIFFERENCE, _LONGEST_STEP, _CONVERGED, _SAME = 1e-6, 0.03, 1e-8, 1e-6  # Of the attractor's extent.
_ITERATIONS = 14


class Chains(NamedTuple):
    places: np.ndarray  # (chain, link, component)
    spans: np.ndarray


class Shooting:
    def __init__(
        self, equations: Equations, integrator: BatchIntegrator, surface: Field, cloud: Cloud
    ):
        self._equations, self._integrator, self._surface, self._cloud = (
            equations,
            integrator,
            surface,
            cloud,
        )

    def refined(self, links: np.ndarray) -> Chains:
        """The distinct orbits that these chains lead to, other than repeats of shorter ones."""
        cloud, length = self._cloud, links.shape[1]
        guesses = np.dstack([cloud.places(cloud.states[links]), cloud.spans[links]])
        u, converged, iterations = batched_newton(self._update, guesses, _ITERATIONS)
        # Of chains on one orbit, the one that converged first is kept.
        u = u[converged][np.argsort(iterations[converged], kind="stable")]
        places, spans = u[..., :-1], u[..., -1]
        gaps = [abs(places - np.roll(places, k, axis=1)).max(axis=(1, 2)) for k in range(1, length)]
        kept = np.flatnonzero(
            (np.reshape(gaps, (length - 1, len(places))) > 10 * _SAME).all(axis=0)
        )
        kept = kept[_distinct(places[kept], _SAME)]
        return Chains(places[kept], spans[kept])

    def _update(self, u: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
        """A damped Newton step. `u` is (chain, link, each coordinate and then the time)."""
        places, spans = u[..., :-1], u[..., -1]
        moves, delays = self._steps(Chains(places, spans))
        sizes = np.maximum(abs(moves).max(axis=(1, 2)), 0.1 * abs(delays / spans).max(axis=1))
        damping = _LONGEST_STEP / np.maximum(sizes, _LONGEST_STEP)
        places, spans = places + damping[:, None, None] * moves, spans + damping[:, None] * delays
        going = np.flatnonzero((sizes >= _CONVERGED) & (sizes < 10 / 2**iteration))
        # Most chains are soon on the same few orbits.
        abandoned = ~np.isin(rows, rows[going[_distinct(places[going], 0.1 * _SAME)]])
        return NewtonUpdate(np.dstack([places, spans]), sizes < _CONVERGED, abandoned)

    @np.errstate(all="ignore")
    def _steps(self, chains: Chains) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, for each crossing's place and for the time to the next."""
        cloud, params, (count, length, size) = (
            self._cloud,
            self._equations.params,
            chains.places.shape,
        )
        places, moving = chains.places.reshape(-1, size), cloud.states.any(axis=0)
        shifts = _DIFFERENCE * np.vstack([np.zeros(size), np.diag(moving)])
        starts = cloud.states_at(places[:, None] + shifts)
        spans = np.repeat(chains.spans.ravel(), size + 1)
        ends = self._integrator(starts.reshape(-1, size), params, spans, steps=2e5)[0].reshape(
            starts.shape
        )
        arrivals, every = cloud.places(ends), np.tile(params, (len(places), 1))

        def per_place(states: np.ndarray) -> np.ndarray:
            return np.where(cloud.logs, states, 1) * cloud.scale

        heights, normals = linearise(self._surface, starts[:, 0], every, LARGE_TILE)
        own = np.zeros((len(places), size + 1, size + 1))
        own[:, :size, :size] = (arrivals[:, 1:] - arrivals[:, :1]).swapaxes(1, 2) / _DIFFERENCE
        own[:, :size, size] = linearise(self._equations.field, ends[:, 0], every, LARGE_TILE)[
            0
        ] / per_place(ends[:, 0])
        own[:, size, :size] = normals[:, 0] * per_place(starts[:, 0])
        misses = arrivals[:, 0].reshape(chains.places.shape) - np.roll(chains.places, -1, axis=1)
        known = -np.concatenate([misses, heights.reshape(count, length, 1)], axis=2).reshape(
            count, -1
        )

        matrix, link = np.zeros((count, length, size + 1, length, size + 1)), np.arange(length)
        matrix[:, link, :, link] = own.reshape(count, length, size + 1, -1).swapaxes(0, 1)
        matrix[:, link, :size, (link + 1) % length, :size] -= np.eye(size)
        matrix, steps = matrix.reshape(count, known.shape[1], -1), np.full_like(known, np.nan)
        sound = np.isfinite(known).all(axis=1) & np.isfinite(np.linalg.slogdet(matrix)[1])
        steps[sound] = np.linalg.solve(matrix[sound], known[sound, :, None])[..., 0]
        steps = steps.reshape(count, length, size + 1)
        return steps[..., :size] * moving, steps[..., size]


def _distinct(places: np.ndarray, tolerance: float) -> np.ndarray:
    """The first of each set of chains that have the same places, from whichever link they start."""
    keys = np.sort(places @ np.sqrt(2 + np.arange(places.shape[2])), axis=1)
    if not len(keys):
        return np.empty(0, int)
    pairs = spatial.KDTree(keys).query_pairs(3 * tolerance, p=np.inf, output_type="ndarray")
    return np.setdiff1d(np.arange(len(keys)), pairs[:, 1])
