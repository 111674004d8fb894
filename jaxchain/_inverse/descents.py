"""What the verbs that run optax share: its steps for many starts, and their record."""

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


def first_memory(optimizer: optax.GradientTransformationExtraArgs, places: np.ndarray) -> Any:
    # Without weak types, or the second step would be compiled again.
    return jax.tree.map(np.asarray, jax.vmap(optimizer.init)(places))


def stepped(
    optimizer: optax.GradientTransformationExtraArgs,
    loss: Callable[[jax.Array], jax.Array],
    place: jax.Array,
    memory: Any,
) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
    """The loss and its gradient, the step, and the optimiser's new memory. Where the loss has
    failed, there is no step and the memory stays."""
    value, gradient = jax.value_and_grad(loss)(place)
    is_sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    height, slope = optax.tree.where(is_sound, (value, gradient), (0.0, 0.0))
    step, new = optimizer.update(slope, memory, place, value=height, grad=slope, value_fn=loss)
    return value, gradient, *optax.tree.where(is_sound, (step, new), (0.0, memory))


def paths_of(box: Box, shares: np.ndarray, losses: np.ndarray, name: str, text: str) -> xr.Dataset:
    """From (start, step, ...), with NaN for steps that failed. Those move to the end of a path."""
    order = np.argsort(np.isnan(losses), axis=1, kind="stable")
    order = order[:, : max(1, np.isfinite(losses).sum(axis=1).max(initial=0))]
    rows = np.arange(len(losses))[:, None]
    values = np.where(np.isnan(losses)[..., None], np.nan, box.at(shares))
    variables = {
        "path": (("start", "iteration", "free"), values[rows, order]),
        name: (("start", "iteration"), losses[rows, order], {"long_name": text}),
    }
    return xr.Dataset(variables, {"free": list(box.names)}, {"bounds": json.dumps(box.bounds())})
