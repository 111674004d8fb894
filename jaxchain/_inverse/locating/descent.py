"""Descent to a bifurcation from many starts at once, on the manifold of equilibria or cycles.

Each iteration is a composite step, as in Nocedal and Wright's trust-region methods for equality
constraints: a normal step back to the manifold, and a tangential step along it. The state moves
with the parameters, so a descent goes round a fold and needs nothing stable.

The optimiser's loss is the distance to the bifurcation, to first order. It is 0 there, whatever the
model's units, which suits Polyak's step: on this loss that is the Gauss-Newton step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxchain._backends.program import Progress
from jaxchain._inverse.descents import initial_opt_state, optimizer_step

from .conditions import BifurcationConditions, conditions_of
from .problem import DescentProblem

# Lengths are in the metric of `DescentProblem`, in which the box's sides are 1.
# The largest trust radius. Longer steps save iterations, but jump between branches.
_MAX_STEP = 0.12
_FEASIBLE = 1e-3  # A normal step this short is near enough to the manifold to trust the spectrum.
# Far within what makes a candidate, so that repeats of one point are seen as such.
_CONVERGED = 2e-9
_MIN_RADIUS = 1e-3  # Of `_MAX_STEP`. A descent that has shrunk to this is circling a near miss.
# Newton's method has lost the manifold if its step is this long, or it needs more steps than this.
_DIVERGED, _MAX_NORMAL_STEPS = 10, 7
# A start that is this near to its first condition's curve turns to all the conditions together.
_FIRST_CONDITION_MET = _MAX_STEP / 12
_RANK_TOLERANCE = 1e-13  # The constraints lose rank at a branch point, or when a parameter is held.
_REGULARISATION = 1e-14  # Keeps the step finite where a condition is constant along the manifold.

POLYAK = optax.with_extra_args_support(optax.polyak_sgd(max_learning_rate=_MAX_STEP, eps=1e-30))


class DescentResults(NamedTuple):
    """The path of each start's descent, and the best iterate on it."""

    iterates: np.ndarray  # (start, step, variable)
    gaps: np.ndarray  # (start, step); NaN for the steps that only went back to the manifold.
    best: np.ndarray  # Each start's iterate that seemed the least distance away,
    distance: np.ndarray  # that distance,
    frequencies: list[tuple[float, ...]]  # and the frequencies there.


class _CompositeStep(NamedTuple):
    """The two parts of the full step from one iterate, before any limit on their lengths."""

    normal: np.ndarray  # Back to the manifold.
    conditions: BifurcationConditions | None = None
    tangential: Any = None  # Along it, to where the conditions would hold or come nearest to that.
    distance: float = np.inf  # To the bifurcation, regardless of the bounds.
    is_partial: bool = False  # The tangential step is for the last condition alone.


def descend(
    kind: str,
    problem: DescentProblem,
    initial: np.ndarray,
    optimizer: Any,
    steps: int,
    progress: Progress,
) -> DescentResults:
    """Descends from each row of `initial` (start, variable), except those that are NaN.

    A start's trust radius shrinks when its direction reverses, and when it loses the manifold and
    must backtrack towards its last feasible iterate.
    """
    count, free = len(initial), slice(problem.n_unknowns, None)
    path, gaps = np.full((count, steps, initial.shape[1]), np.nan), np.full((count, steps), np.nan)
    found = DescentResults(path, gaps, initial.copy(), np.full(count, np.inf), [()] * count)
    z, last_feasible = initial.copy(), np.full_like(initial, np.nan)
    radius, last_direction, normal_steps = np.ones(count), np.zeros_like(initial), np.zeros(count)
    active, opt_state = np.isfinite(initial[:, 0]), initial_opt_state(optimizer, initial)
    # Half first go to one condition's curve, which leads to points that are hidden from afar.
    is_partial = np.arange(count) % 2 == 1
    for iteration in range(steps):
        if not len(starts := np.flatnonzero(active)):
            break
        directions = np.full_like(z, np.nan)
        for k, *linearised in zip(starts, *problem.linearise(starts, z[starts]), strict=True):
            step = _composite_step(kind, z[k, free], *linearised, is_partial=is_partial[k])
            length = float(np.linalg.norm(step.normal))
            normal_steps[k] += 1
            if not length < _DIVERGED or normal_steps[k] > _MAX_NORMAL_STEPS:
                z[k] = (z[k] + 3 * last_feasible[k]) / 4
                radius[k], normal_steps[k] = radius[k] / 4, 0
                active[k] = np.isfinite(z[k, 0]) and radius[k] > _MIN_RADIUS
                continue
            z[k] += step.normal * min(1, 2 * _MAX_STEP / (length + 1e-300))
            if length > _FEASIBLE:
                continue
            if step.conditions is None:
                active[k] = False
                continue
            gaps[k, iteration] = step.conditions.gap_after(step.normal)
            path[k, iteration] = last_feasible[k] = z[k]
            if (distance := max(step.distance, length)) < found.distance[k]:
                found.best[k], found.distance[k] = z[k], distance
                found.frequencies[k] = step.conditions.frequencies
            is_partial[k] = step.is_partial
            has_reversed = last_direction[k] @ step.tangential < 0
            radius[k] = radius[k] / 3 if has_reversed else min(1, 1.3 * radius[k])
            last_direction[k], directions[k], normal_steps[k] = step.tangential, step.tangential, 0
            has_no_step = max(length, float(abs(step.tangential).max())) < _CONVERGED / 10
            active[k] = distance > _CONVERGED and not (radius[k] < _MIN_RADIUS or has_no_step)
        updates, opt_state = _optimizer_updates(optimizer, z, directions, opt_state)
        lengths = np.linalg.norm(updates := np.nan_to_num(updates), axis=1)
        z += updates * np.minimum(1, radius * _MAX_STEP / (lengths + 1e-300))[:, None]
        z[:, free] = z[:, free].clip(0, 1)
        progress(max((iteration + 1) / steps, 1 - active.mean()))
    return found


@jax.jit(static_argnums=0)
def _optimizer_updates(
    optimizer: Any, iterates: jax.Array, directions: jax.Array, opt_state: Any
) -> Any:
    """Each start's update and optimiser's state, for the loss |iterate + direction - z|."""

    def one(iterate: jax.Array, direction: jax.Array, opt_state: Any) -> Any:
        def loss(z: jax.Array) -> jax.Array:
            return jnp.linalg.norm(iterate - z + direction)

        return optimizer_step(optimizer, loss, iterate, opt_state)[2:]

    return jax.vmap(one)(iterates, directions, opt_state)


@np.errstate(all="ignore")
def _composite_step(
    kind: str,
    fractions: np.ndarray,
    constraints: np.ndarray,
    spectrum: np.ndarray,
    *,
    is_partial: bool,
) -> _CompositeStep:
    """The step from one iterate, given its linearised constraints and spectrum.

    The bounds are an active set: a parameter on one is held there if the step would leave the box.
    """
    size = constraints.shape[1] - 1
    constraints = _normalised(constraints)
    if not (np.isfinite(constraints).all() and np.isfinite(spectrum[:, 0]).all()):
        return _CompositeStep(np.full(size, np.nan))
    moving, outward = np.ones(size, bool), np.zeros(size)
    outward[-len(fractions) :] = 1.0 * (fractions >= 1) - (fractions <= 0)
    conditions, distance = None, np.inf
    while True:
        inverse = np.linalg.pinv(constraints[:, 1:] * moving, rcond=_RANK_TOLERANCE)
        normal = -inverse @ constraints[:, 0]
        tangents = (np.eye(size) - inverse @ constraints[:, 1:]) * moving
        tangential = np.zeros(size)
        if moving.all():
            conditions = conditions_of(kind, spectrum, tangents)
        if conditions is not None:
            tangential = _tangential_step(conditions.rows, normal, tangents)
            if moving.all():
                distance = max(float(np.linalg.norm(tangential)), conditions.distance(tangents))
            if is_partial:
                partial = _tangential_step(conditions.rows[-1:], normal, tangents)
                is_partial = bool(np.linalg.norm(partial) > _FIRST_CONDITION_MET)
                tangential = partial if is_partial else tangential
        leaving = moving & (outward * (tangential + normal) > 0)
        if not leaving.any():
            return _CompositeStep(normal, conditions, tangential, distance, is_partial)
        moving &= ~leaving


def _tangential_step(rows: np.ndarray, normal: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The shortest step along the `tangents` that, after the normal step, zeroes these rows."""
    rows = _normalised(rows)
    residuals, jacobian = rows[:, 0] + rows[:, 1:] @ normal, rows[:, 1:] @ tangents
    gram = jacobian @ jacobian.T + _REGULARISATION * np.eye(len(rows))
    return -jacobian.T @ np.linalg.solve(gram, residuals)


def _normalised(rows: np.ndarray) -> np.ndarray:
    """Rows of a value and its gradient, scaled so that each gradient has length 1."""
    return rows / (np.linalg.norm(rows[:, 1:], axis=1, keepdims=True) + 1e-300)
