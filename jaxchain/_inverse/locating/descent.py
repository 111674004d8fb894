"""Descends from many starts at once, on the surface where they are equilibria or cycles.

The state moves with the parameters, so a descent goes round a fold and needs nothing stable. The
loss is the distance to the bifurcation, to first order. It is 0 there, whatever the model's
units, which suits Polyak's step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxchain._inverse.descents import first_memory, stepped

from .conditions import Conditions, conditions_of
from .landscape import Landscape

_LONGEST, _ON_IT, _ARRIVED = 0.12, 1e-3, 2e-9
_LEAST_REACH, _MOST_CORRECTIONS = 1e-3, 7
POLYAK = optax.with_extra_args_support(optax.polyak_sgd(max_learning_rate=_LONGEST, eps=1e-30))


class Descents(NamedTuple):
    places: np.ndarray  # (start, step, ...)
    gaps: np.ndarray  # NaN for the steps that were spent on getting back to the surface.
    best: np.ndarray  # Each start's place that seemed the least distance away,
    distance: np.ndarray  # that distance,
    frequencies: list[tuple[float, ...]]  # and the frequencies there.


class _View(NamedTuple):
    """From one place."""

    correction: np.ndarray  # Back to the surface.
    conditions: Conditions | None = None
    way: Any = None  # Along it, to where the conditions would hold or come nearest to that.
    distance: float = np.inf
    is_partial: bool = False  # The way is to the last condition alone.


def descend(
    kind: str,
    landscape: Landscape,
    first: np.ndarray,
    optimizer: Any,
    steps: int,
    progress: Callable[[float], None],
) -> Descents:
    """A start that is NaN is left out."""
    count, free = len(first), slice(landscape.count, None)
    places, gaps = np.full((count, steps, first.shape[1]), np.nan), np.full((count, steps), np.nan)
    found = Descents(places, gaps, first.copy(), np.full(count, np.inf), [()] * count)
    here, sound = first.copy(), np.full_like(first, np.nan)
    reach, heading, corrections = np.ones(count), np.zeros_like(first), np.zeros(count)
    going, memory = np.isfinite(first[:, 0]), first_memory(optimizer, first)
    # Half first go to one condition's curve, which leads to points that are hidden from afar.
    one_by_one = np.arange(count) % 2 == 1
    for step in range(steps):
        if not len(starts := np.flatnonzero(going)):
            break
        ways = np.full_like(here, np.nan)
        for k, *linearised in zip(starts, *landscape(starts, here[starts]), strict=True):
            view = _view(kind, here[k, free], *linearised, one_by_one=one_by_one[k])
            length = float(np.linalg.norm(view.correction))
            corrections[k] += 1
            if not length < 10 or corrections[k] > _MOST_CORRECTIONS:
                here[k], reach[k], corrections[k] = (here[k] + 3 * sound[k]) / 4, reach[k] / 4, 0
                going[k] = np.isfinite(here[k, 0]) and reach[k] > _LEAST_REACH
                continue
            here[k] += view.correction * min(1, 2 * _LONGEST / (length + 1e-300))
            if length > _ON_IT:
                continue
            if view.conditions is None:
                going[k] = False
                continue
            gaps[k, step] = view.conditions.gap_after(view.correction)
            places[k, step] = sound[k] = here[k]
            if (distance := max(view.distance, length)) < found.distance[k]:
                found.best[k], found.distance[k] = here[k], distance
                found.frequencies[k] = view.conditions.frequencies
            one_by_one[k] = view.is_partial
            has_turned = heading[k] @ view.way < 0
            reach[k] = reach[k] / 3 if has_turned else min(1, 1.3 * reach[k])
            heading[k], ways[k], corrections[k] = view.way, view.way, 0
            is_stuck = (
                reach[k] < _LEAST_REACH or max(length, float(abs(view.way).max())) < _ARRIVED / 10
            )
            going[k] = distance > _ARRIVED and not is_stuck
        moves, memory = _moves(optimizer, here, ways, memory)
        lengths = np.linalg.norm(moves := np.nan_to_num(moves), axis=1)
        here += moves * np.minimum(1, reach * _LONGEST / (lengths + 1e-300))[:, None]
        here[:, free] = here[:, free].clip(0, 1)
        progress(max((step + 1) / steps, 1 - going.mean()))
    return found


@jax.jit(static_argnums=0)
def _moves(optimizer: Any, places: jax.Array, ways: jax.Array, memory: Any) -> Any:
    def one(place: jax.Array, way: jax.Array, memory: Any) -> Any:
        return stepped(optimizer, lambda at: jnp.linalg.norm(place - at + way), place, memory)[2:]

    return jax.vmap(one)(places, ways, memory)


@np.errstate(all="ignore")
def _view(
    kind: str, shares: np.ndarray, equations: np.ndarray, spectrum: np.ndarray, *, one_by_one: bool
) -> _View:
    """A parameter on a bound stays there if the way on, or back, leads out of the box."""
    size = equations.shape[1] - 1
    equations = equations / (np.linalg.norm(equations[:, 1:], axis=1, keepdims=True) + 1e-300)
    if not (np.isfinite(equations).all() and np.isfinite(spectrum[:, 0]).all()):
        return _View(np.full(size, np.nan))
    moving, outward = np.ones(size, bool), np.zeros(size)
    outward[-len(shares) :] = 1.0 * (shares >= 1) - (shares <= 0)
    conditions, distance = None, np.inf
    while True:
        inverse = np.linalg.pinv(equations[:, 1:] * moving, rcond=1e-13)
        correction = -inverse @ equations[:, 0]
        tangents = (np.eye(size) - inverse @ equations[:, 1:]) * moving
        way = np.zeros(size)
        if moving.all():
            conditions = conditions_of(kind, spectrum, tangents)
        if conditions is not None:
            way = _way(conditions.rows, correction, tangents)
            if moving.all():
                distance = max(float(np.linalg.norm(way)), conditions.distance(tangents))
            if one_by_one:
                part = _way(conditions.rows[-1:], correction, tangents)
                one_by_one = bool(np.linalg.norm(part) > _LONGEST / 12)
                way = part if one_by_one else way
        leaving = moving & (outward * (way + correction) > 0)
        if not leaving.any():
            return _View(correction, conditions, way, distance, one_by_one)
        moving &= ~leaving


def _way(rows: np.ndarray, correction: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The shortest to where these rows vanish, to first order."""
    rows = rows / (np.linalg.norm(rows[:, 1:], axis=1, keepdims=True) + 1e-300)
    misses, slopes = rows[:, 0] + rows[:, 1:] @ correction, rows[:, 1:] @ tangents
    return -slopes.T @ np.linalg.solve(slopes @ slopes.T + 1e-14 * np.eye(len(rows)), misses)
