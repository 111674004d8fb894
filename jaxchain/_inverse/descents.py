"""What `steer` and `locate` share: optax's steps from many starts, and a dataset of the paths."""

import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr

from jaxchain._model.box import Box
from jaxchain._util.errors import InputError


def checked_optimizer(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"optimizer must be one of optax's, such as optax.adam(0.05), not {optimizer!r}."
        )
    return optax.with_extra_args_support(optimizer)


def initial_opt_state(optimizer: optax.GradientTransformationExtraArgs, starts: np.ndarray) -> Any:
    """The optimiser's state for each row of `starts` (start, variable)."""
    # Without weak types, or the second step would be compiled again.
    return jax.tree.map(np.asarray, jax.vmap(optimizer.init)(starts))


def optimizer_step(
    optimizer: optax.GradientTransformationExtraArgs,
    loss: Callable[[jax.Array], jax.Array],
    iterate: jax.Array,
    opt_state: Any,
) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
    """The loss and its gradient at one iterate, the step from it, and the optimiser's new state.

    Where the loss or its gradient is not finite, the step is zero and the state is unchanged.
    """
    value, gradient = jax.value_and_grad(loss)(iterate)
    is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    safe_value, safe_gradient = optax.tree.where(is_finite, (value, gradient), (0.0, 0.0))
    step, new = optimizer.update(
        safe_gradient, opt_state, iterate, value=safe_value, grad=safe_gradient, value_fn=loss
    )
    return value, gradient, *optax.tree.where(is_finite, (step, new), (0.0, opt_state))


def paths_of(
    box: Box, fractions: np.ndarray, losses: np.ndarray, name: str, long_name: str
) -> xr.Dataset:
    """A dataset of each start's `path` through the box, with its losses as the variable `name`.

    `fractions` is (start, iteration, free) and `losses` is (start, iteration). Iterations that
    failed have a loss of NaN, and move to the end of their path.
    """
    order = np.argsort(np.isnan(losses), axis=1, kind="stable")
    order = order[:, : max(1, np.isfinite(losses).sum(axis=1).max(initial=0))]
    rows = np.arange(len(losses))[:, None]
    values = np.where(np.isnan(losses)[..., None], np.nan, box.at(fractions))
    variables = {
        "path": (("start", "iteration", "free"), values[rows, order]),
        name: (("start", "iteration"), losses[rows, order], {"long_name": long_name}),
    }
    return xr.Dataset(variables, {"free": list(box.names)}, {"bounds": json.dumps(box.bounds())})
