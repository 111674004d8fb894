"""The verb that minimises a user's objective."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from jaxchain._model.box import Bounds, Box, box_of
from jaxchain._model.diagnosis import as_scalar, explaining
from jaxchain._model.model import Model
from jaxchain._model.record import record
from jaxchain._sensitivity.inputs import inputs_of
from jaxchain._sensitivity.notices import collected_warnings
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, warn
from jaxchain._util.progress import progress_bar
from jaxchain._util.pytrees import take

from .descents import checked_optimizer, first_memory, paths_of, stepped
from .estimates import Steered

_STILL = 1e-8  # Of the ranges.
_FLAT = 1e-3  # Of the usual slope at the starts.
_STRETCH = 8  # L-BFGS's first step is 1 long, which should not cross the whole box.
_LBFGS = optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one"))


def steer(
    model: Model,
    objective: Callable[[dict[str, jax.Array]], Any],
    bounds: Bounds,
    *,
    optimizer: optax.GradientTransformation | None = None,
    starts: int = 8,
    steps: int = 100,
    progress: bool | None = None,
) -> Steered:
    """Minimise `objective(values)` over parameters and initial values within their `bounds`.

    `values` is a dict for `flow` and the functions of `differentiable`. The first start is the
    model's own, and the rest are spread over the bounds. `optimizer` is any of optax's, which sees
    each range as about 1 long; the default is L-BFGS. The result has the best `params`.

    >>> from jaxchain import flow
    >>> decay = Model(lambda t, y, p: -p["k"] * y, state={"x": 1.0}, params={"k": 1.0})
    >>> best = steer(decay, lambda v: (flow(decay, 1.0, v)[0] - 0.5) ** 2, {"k": (0, 3)})
    >>> round(best.params["k"], 7)
    0.6931472
    """
    defaults = np.array(inputs_of("steer", model).scalars)
    if not callable(objective):
        raise InputError(f"objective must be a function of a dict of values, not {objective!r}.")
    box, count = box_of(model, bounds, state_too=True), counting_number("starts", starts)
    chosen = _LBFGS if optimizer is None else checked_optimizer(optimizer)
    shares = np.vstack([box.fractions(defaults[box.columns]), box.low_discrepancy(count)[1:]])
    stretch = _STRETCH if optimizer is None else 1

    @jax.jit
    def loss(angles: jax.Array) -> jax.Array:
        values = dict(zip(box.names, box.at(_shares(angles / stretch)), strict=True))
        return as_scalar(objective(values), "objective").astype(float)

    # On a bound the gradient in an angle is zero, so no start is quite there.
    first = np.arcsin(np.clip(2 * shares - 1, -0.99, 0.99)) / 2 * stretch
    with explaining("objective", list(model.state), box.names):
        loss.eval_shape(first[0])
    with collected_warnings() as said:
        angles, values, slopes = _descended(
            chosen, loss, first, counting_number("steps", steps), progress
        )
    if np.isnan(values).all():
        raise InputError(
            f"The objective or its gradient is not finite at any of the {count} starts. Narrow "
            f"the bounds, or mend the objective. {' '.join(said)}".rstrip()
        )

    best = np.unravel_index(np.nanargmin(values), values.shape)
    paths = paths_of(box, _shares(angles / stretch), values, "objective", "objective")
    found = box.at(_shares(angles[best] / stretch))
    converged = _has_converged(box, angles, values, slopes, best)
    result = paths.assign(estimate=("free", found), value=values[best], converged=converged)
    return Steered(result.assign_attrs(record("steer", model)))


def _shares(angles: Any) -> Any:
    """Any optimiser then stays within the bounds, and can settle on one."""
    return (1 + angles.__array_namespace__().sin(2 * angles)) / 2


def _descended(
    optimizer: Any, loss: Callable[..., Any], angles: np.ndarray, steps: int, shown: bool | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The angles, values and gradients (start, step, ...); the values are NaN where a start has
    failed or come to rest. After a step into failure, it goes half way back."""
    step = jax.jit(jax.vmap(lambda place, memory: stepped(optimizer, loss, place, memory)))
    memory, sound, history = first_memory(optimizer, angles), angles, list[Any]()
    fresh, (still, stalls) = memory, np.zeros((2, len(angles)))
    with progress_bar("steer", steps + 1, shown) as bar:
        while len(history) <= steps and (going := still < 2).any():
            # A line search is in lockstep, so those at rest copy another and hold up none.
            rows = np.where(going, np.arange(len(going)), going.argmax())
            *results, memory = jax.tree.map(np.asarray, step(*take((angles, memory), rows)))
            values, slopes, moves = results
            holds = going & np.isfinite(values) & np.isfinite(slopes).all(axis=1)
            history.append((angles, np.where(holds, values, np.nan), slopes))
            sound = np.where(holds[:, None], angles, sound)
            moved = np.where(holds[:, None], angles + np.nan_to_num(moves), (angles + sound) / 2)
            is_still = abs(moved - angles).max(axis=1) < _STILL
            steep, at_first = np.linalg.norm([slopes, history[0][2]], axis=2)
            is_level = steep < _STILL * at_first
            angles, still = moved, np.where(is_still, still + 1, 0)
            if optimizer is _LBFGS and len(history) > 1:
                # Where the objective curves downward, its memory can point it uphill for good.
                stalls = (stalls + 1) * _has_stalled(history)
                memory = jax.vmap(optax.tree.where)(stalls == 1, fresh, memory)
                still[stalls == 1] = 0
            still[~going | is_level | (is_still & ~holds) | (stalls > 2)] = 2
            bar.update()
        bar.update(bar.total - bar.n)
    angles, values, slopes = (np.stack(part, axis=1) for part in zip(*history, strict=True))
    return angles, values, slopes


def _has_stalled(history: list[Any]) -> np.ndarray:
    (_, first, _), (_, before, earlier), (_, values, slopes) = history[0], *history[-2:]
    as_steep = np.linalg.norm(slopes, axis=1) > 0.99 * np.linalg.norm(earlier, axis=1)
    return as_steep & (before - values <= 1e-6 * (first - values))


def _has_converged(
    box: Box, angles: np.ndarray, values: np.ndarray, slopes: np.ndarray, best: Any
) -> bool:
    """A minimum at a corner of the objective has a slope, but a line search comes to rest there."""
    met = slopes[np.isfinite(values)]
    if idle := [name for name, acts in zip(box.names, met.any(axis=0), strict=True) if not acts]:
        warn(
            f"The objective's gradient in {', '.join(idle)} is zero wherever it was taken, so "
            "nothing was steered there. Check that the objective uses the values it is given; "
            "a switch or a count has no gradient."
        )
    at_first = np.linalg.norm(slopes[np.isfinite(values[:, 0]), 0], axis=1)
    is_flat = np.linalg.norm(slopes[best]) <= _FLAT * np.median(at_first)
    away = np.sort(abs(angles[best[0], np.isfinite(values[best[0]])] - angles[best]).max(axis=1))
    has_stopped = len(away) > 2 and away[1] < 1e-5 * away[-1]
    if not (is_flat or has_stopped):
        warn(
            "The descent has not come to rest, so a better value may lie near. Raise steps, or "
            "give an optimizer whose learning rate falls."
        )
    return bool(is_flat or has_stopped)
