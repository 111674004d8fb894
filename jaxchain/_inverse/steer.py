"""The verb that minimises a user's objective within bounds, from many starts at once.

The optimiser's variables are unconstrained angles, whose sines sweep the ranges.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxchain._model.box import Box, box_of
from jaxchain._model.diagnosis import as_scalar, explaining
from jaxchain._model.layout import Bounds, Layout
from jaxchain._model.model import Model
from jaxchain._model.values import entry_of
from jaxchain._results.record import record
from jaxchain._sensitivity.inputs import inputs_of
from jaxchain._sensitivity.notices import collected_warnings
from jaxchain._sensitivity.placement import placed
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError, warn
from jaxchain._util.progress import progress_bar
from jaxchain._util.pytrees import take

from .descents import checked_optimizer, initial_opt_state, optimizer_step, paths_of
from .estimates import Steered

# A start stops early only at these, where a loss that is flat to rounding allows no more progress.
_STEP_TOLERANCE = 1e-8  # In angle, which is about a fraction of a range.
_GRADIENT_TOLERANCE = 1e-8  # Of the start's first gradient.
_SMALL_STEPS = 2  # In a row. One alone may be a line search that failed, or momentum turning round.
# A step has stalled if it leaves this much of the gradient and adds this little to the decrease so
# far. Near a minimum the decrease is as slight, but the gradient shrinks.
_STALLED_GRADIENT, _STALLED_DECREASE = 0.99, 1e-6
_MAX_STALLS = 2  # In a row. The first restarts L-BFGS, which is then given two steps to recover.
# Of the median gradient at the starts. Loose, so that a first-order optimiser can meet it.
_STATIONARY = 1e-3
# Of the path's extent. Another iterate this near to the best shows that the steps have died away.
_SETTLED = 1e-5
_MAX_FIRST_SINE = 0.99  # On a bound the gradient in an angle is zero, so no start is quite there.
_LBFGS_SCALE = 8  # L-BFGS's first step is 1 long, which should not cross the whole box.
_LBFGS = optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one"))


@placed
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
    defaults = inputs_of("steer", model).vector
    if not callable(objective):
        raise InputError(f"objective must be a function of a dict of values, not {objective!r}.")
    box = box_of(model, bounds, state_too=True, arrays=True)
    layout, count = Layout.of(model), counting_number("starts", starts)
    chosen = _LBFGS if optimizer is None else checked_optimizer(optimizer)
    fractions = np.vstack([box.fractions(defaults[box.columns]), box.low_discrepancy(count)[1:]])
    scale = _LBFGS_SCALE if optimizer is None else 1

    @jax.jit
    def loss(angles: jax.Array) -> jax.Array:
        free = box.at(_fractions(angles / scale))
        values = dict(zip(box.names, free, strict=True))
        if arrays := [name for name in bounds if layout.places(name).ndim]:
            whole = jnp.asarray(defaults).at[box.columns].set(free)
            values = {name: values[name] for name in values if entry_of(name)[0] not in arrays}
            values |= {name: whole[layout.places(name)] for name in arrays}
        return as_scalar(objective(values), "objective").astype(float)

    first = np.arcsin(np.clip(2 * fractions - 1, -_MAX_FIRST_SINE, _MAX_FIRST_SINE)) / 2 * scale
    with explaining("objective", Layout((), ()).with_parameters(bounds)):
        loss.eval_shape(first[0])
    with collected_warnings() as messages:
        angles, values, gradients = _minimise(
            chosen, loss, first, counting_number("steps", steps), progress
        )
    if np.isnan(values).all():
        raise InputError(
            f"The objective or its gradient is not finite at any of the {count} starts. Narrow "
            f"the bounds, or mend the objective. {' '.join(messages)}".rstrip()
        )

    best = np.unravel_index(np.nanargmin(values), values.shape)
    paths = paths_of(box, _fractions(angles / scale), values, "objective", "objective")
    found = box.at(_fractions(angles[best] / scale))
    _warn_of_zero_gradients(box, gradients[np.isfinite(values)])
    if not (converged := _has_converged(angles, values, gradients, best)):
        warn(
            "The descent has not come to rest, so a better value may lie near. Raise steps, or "
            "give an optimizer whose learning rate falls."
        )
    result = paths.assign(estimate=("free", found), value=values[best], converged=converged)
    return Steered(result.assign_attrs(record("steer", model)), box.bounds())


def _fractions(angles: Any) -> Any:
    """The fractions (1 + sin 2a) / 2 of the ranges, at the angles a.

    Any optimiser then stays within the bounds, and can settle on one.
    """
    return (1 + angles.__array_namespace__().sin(2 * angles)) / 2


def _minimise(
    optimizer: Any, loss: Callable[..., Any], angles: np.ndarray, steps: int, progress: bool | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The angles, losses and gradients (start, iteration, ...) of a descent from each row.

    A loss is NaN where the objective failed, or the start had stopped. After a step into failure,
    a start backtracks half way to its last finite iterate.
    """

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0, 0))
    def step(unit: jax.Array, at: jax.Array, opt_state: Any) -> Any:
        value, gradient, *rest = optimizer_step(optimizer, lambda z: loss(z) / unit, at, opt_state)
        return value * unit, gradient, *rest

    opt_state = first_opt_state = initial_opt_state(optimizer, angles)
    unit = np.ones(())
    if optimizer is _LBFGS:  # Its first step and its line search expect a gradient of about 1.
        unit = _typical(np.asarray(step(unit, angles, opt_state)[1]))
    last_finite, history = angles, list[Any]()
    active, (small_steps, stalls) = np.ones(len(angles), bool), np.zeros((2, len(angles)))
    with progress_bar("steer", steps + 1, progress) as bar:
        while len(history) <= steps and active.any():
            # A line search is in lockstep, so stopped starts copy an active one and hold up none.
            rows = np.where(active, np.arange(len(active)), active.argmax())
            *results, opt_state = jax.tree.map(
                np.asarray, step(unit, *take((angles, opt_state), rows))
            )
            values, gradients, updates = results
            is_valid = active & np.isfinite(values) & np.isfinite(gradients).all(axis=1)
            history.append((angles, np.where(is_valid, values, np.nan), gradients))
            last_finite = np.where(is_valid[:, None], angles, last_finite)
            moved = np.where(
                is_valid[:, None], angles + np.nan_to_num(updates), (angles + last_finite) / 2
            )
            is_small = abs(moved - angles).max(axis=1) < _STEP_TOLERANCE
            norms, first_norms = np.linalg.norm([gradients, history[0][2]], axis=2)
            is_stationary = norms < _GRADIENT_TOLERANCE * first_norms
            angles, small_steps = moved, np.where(is_small, small_steps + 1, 0)
            if optimizer is _LBFGS and len(history) > 1:
                # Under negative curvature its Hessian estimate can point uphill for good: restart.
                stalls = (stalls + 1) * _has_stalled(history)
                opt_state = jax.vmap(optax.tree.where)(stalls == 1, first_opt_state, opt_state)
                small_steps[stalls == 1] = 0
            is_stuck = (is_small & ~is_valid) | (stalls > _MAX_STALLS)
            active = active & (small_steps < _SMALL_STEPS) & ~is_stationary & ~is_stuck
            bar.update()
        bar.update(bar.total - bar.n)
    angles, values, gradients = (np.stack(part, axis=1) for part in zip(*history, strict=True))
    return angles, values, gradients


def _typical(gradients: np.ndarray) -> np.ndarray:
    """A power of two near the median size of the gradients (start, variable) that tell anything."""
    sizes = abs(gradients).max(axis=1)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return np.asarray(2 ** np.floor(np.median(np.log2(sizes))) if len(sizes) else 1.0)


def _has_stalled(history: list[Any]) -> np.ndarray:
    """For each start, whether its last step reduced neither the loss nor the gradient."""
    (_, first, _), (_, before, gradients_before), (_, values, gradients) = history[0], *history[-2:]
    norms, norms_before = np.linalg.norm([gradients, gradients_before], axis=2)
    is_as_steep = norms > _STALLED_GRADIENT * norms_before
    return is_as_steep & (before - values <= _STALLED_DECREASE * (first - values))


def _has_converged(
    angles: np.ndarray, values: np.ndarray, gradients: np.ndarray, best: Any
) -> bool:
    """Whether the iterate `best` (start, iteration) is stationary, or its descent settled there.

    At a minimum on a kink the gradient does not vanish, but a line search comes to rest.
    """
    first_norms = np.linalg.norm(gradients[np.isfinite(values[:, 0]), 0], axis=1)
    is_stationary = np.linalg.norm(gradients[best]) <= _STATIONARY * np.median(first_norms)
    path = angles[best[0], np.isfinite(values[best[0]])]
    distances = np.sort(abs(path - angles[best]).max(axis=1))
    has_settled = len(distances) > 2 and distances[1] < _SETTLED * distances[-1]
    return bool(is_stationary or has_settled)


def _warn_of_zero_gradients(box: Box, gradients: np.ndarray) -> None:
    if idle := [name for name, own in zip(box.names, gradients.T, strict=True) if not own.any()]:
        warn(
            f"The objective's gradient in {', '.join(idle)} is zero wherever it was taken, so "
            "nothing was steered there. Check that the objective uses the values it is given; "
            "a switch or a count has no gradient."
        )
