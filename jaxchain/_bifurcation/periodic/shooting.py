"""Multiple shooting from crossing to crossing, for many orbits at once."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from jaxchain._bifurcation.orbits.totals import onto_the_plane
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._model.field import Field
from jaxchain._numerics.newton import NewtonUpdate, batched_newton

from .section_samples import SectionSamples

# Lengths are fractions of the attractor's extent.
_DIFFERENCE = 1e-6  # The finite-difference step.
# Longer Newton steps are damped, or a chain would leave its own orbit for another.
_MAX_STEP = 0.03
_CONVERGED = 1e-8  # On the last step. Collocation gives the remaining digits.
_SAME = 1e-6  # Converged chains this close are one orbit.
_REPEATS = 10 * _SAME  # A chain this close to a shift of itself goes round a shorter orbit.
_ITERATIONS = 14  # A chain that needs more is not near an orbit.
# The longest first step. It halves at each iteration, which drops chains that do not converge.
_FIRST_ALLOWANCE = 10


class Chains(NamedTuple):
    """Closed chains of crossings, with the time (chain, link) from each crossing to the next."""

    positions: np.ndarray  # (chain, link, component)
    spans: np.ndarray


class MultipleShooting:
    """Newton's method for periodic orbits, whose unknowns are their crossings and the times
    between. With no `surface` those times are the forcing's period."""

    def __init__(
        self,
        equations: Equations,
        integrator: BatchIntegrator,
        surface: Field | None,
        samples: SectionSamples,
    ):
        self._equations, self._integrator = equations, integrator
        self._surface, self._samples = surface, samples

    def refined(self, links: np.ndarray) -> Chains:
        """The distinct orbits that these chains lead to, other than repeats of shorter ones."""
        samples, length = self._samples, links.shape[1]
        guesses = np.dstack([samples.positions(samples.states[links]), samples.spans[links]])
        u, converged, iterations = batched_newton(self._update, guesses, _ITERATIONS)
        # Of chains on one orbit, the one that converged first is kept.
        u = u[converged][np.argsort(iterations[converged], kind="stable")]
        positions, spans = u[..., :-1], u[..., -1]
        gaps = [
            abs(positions - np.roll(positions, k, axis=1)).max(axis=(1, 2))
            for k in range(1, length)
        ]
        kept = np.flatnonzero(
            (np.reshape(gaps, (length - 1, len(positions))) > _REPEATS).all(axis=0)
        )
        kept = kept[_distinct(positions[kept], _SAME)]
        return Chains(positions[kept], spans[kept])

    def _update(self, u: np.ndarray, rows: np.ndarray, iteration: int) -> NewtonUpdate:
        """A damped Newton step. `u` is (chain, link, each coordinate and then the time)."""
        positions, spans = u[..., :-1], u[..., -1]
        moves, delays = self._steps(Chains(positions, spans))
        sizes = np.maximum(abs(moves).max(axis=(1, 2)), 0.1 * abs(delays / spans).max(axis=1))
        damping = _MAX_STEP / np.maximum(sizes, _MAX_STEP)
        positions = self._samples.reduced(positions + damping[:, None, None] * moves)
        spans = spans + damping[:, None] * delays
        active = np.flatnonzero((sizes >= _CONVERGED) & (sizes < _FIRST_ALLOWANCE / 2**iteration))
        # Most chains are soon on the same few orbits.
        abandoned = ~np.isin(rows, rows[active[_distinct(positions[active], 0.1 * _SAME)]])
        return NewtonUpdate(np.dstack([positions, spans]), sizes < _CONVERGED, abandoned)

    @np.errstate(all="ignore")
    def _steps(self, chains: Chains) -> tuple[np.ndarray, np.ndarray]:
        """The Newton steps in each crossing's position and in the time to the next; NaN if
        singular."""
        samples, params = self._samples, self._equations.params
        count, length, size = chains.positions.shape
        positions, moving = chains.positions.reshape(-1, size), samples.states.any(axis=0)
        shifts = _DIFFERENCE * np.vstack([np.zeros(size), np.diag(moving)])
        starts = samples.states_at(positions[:, None] + shifts)
        spans = np.repeat(chains.spans.ravel(), size + 1)
        ends = self._integrator(starts.reshape(-1, size), params, spans, steps=2e5)[0].reshape(
            starts.shape
        )

        def units(states: np.ndarray) -> np.ndarray:
            return np.where(samples.logs, states, 1) * samples.scale

        # Left to itself, each total would have a multiplier of 1, and the equations be singular.
        ends = onto_the_plane(self._equations, params, ends, units(ends) * moving)
        arrivals, every = samples.positions(ends), np.tile(params, (len(positions), 1))
        own, heights = np.zeros((len(positions), size + 1, size + 1)), np.zeros(len(positions))
        own[:, :size, :size] = (arrivals[:, 1:] - arrivals[:, :1]).swapaxes(1, 2) / _DIFFERENCE
        if self._surface is None:
            own[:, size, size] = 1
        else:
            heights, normals = linearise(self._surface, starts[:, 0], every, LARGE_TILE)
            rhs, _ = linearise(self._equations.field, ends[:, 0], every, LARGE_TILE)
            own[:, :size, size] = np.where(samples.counters, 0, rhs) / units(ends[:, 0])
            own[:, size, :size] = normals[:, 0] * units(starts[:, 0])
        misses = arrivals[:, 0].reshape(chains.positions.shape) - np.roll(
            chains.positions, -1, axis=1
        )
        misses = samples.wrapped(misses)
        known = -np.concatenate([misses, heights.reshape(count, length, 1)], axis=2).reshape(
            count, -1
        )

        matrix, link = np.zeros((count, length, size + 1, length, size + 1)), np.arange(length)
        matrix[:, link, :, link] = own.reshape(count, length, size + 1, -1).swapaxes(0, 1)
        matrix[:, link, :size, (link + 1) % length, :size] -= np.eye(size)
        matrix, steps = matrix.reshape(count, known.shape[1], -1), np.full_like(known, np.nan)
        regular = np.isfinite(known).all(axis=1) & np.isfinite(np.linalg.slogdet(matrix)[1])
        steps[regular] = np.linalg.solve(matrix[regular], known[regular, :, None])[..., 0]
        steps = steps.reshape(count, length, size + 1)
        return steps[..., :size] * moving, steps[..., size]


def _distinct(positions: np.ndarray, tolerance: float) -> np.ndarray:
    """The first of each set of chains that have the same places, from whichever link they start."""
    keys = np.sort(positions @ np.sqrt(2 + np.arange(positions.shape[2])), axis=1)
    if not len(keys):
        return np.empty(0, int)
    pairs = spatial.KDTree(keys).query_pairs(3 * tolerance, p=np.inf, output_type="ndarray")
    return np.setdiff1d(np.arange(len(keys)), pairs[:, 1])
