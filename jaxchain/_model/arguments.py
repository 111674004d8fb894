"""A user's functions of (t, y, p), adapted to the flat state on which the numerics work."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .diagnosis import as_rhs
from .layout import HasValues, Layout
from .packing import regrouped
from .values import entry_of

Function = Callable[..., Any]


class _Model(HasValues, Protocol):
    field: Function
    _constants: Mapping[str, np.ndarray]


def on_flat_state(model: _Model, function: Function) -> Function:
    """A user's function, as one whose `y` is the state vector."""
    layout = Layout.of(model)
    if not (layout.has_state_arrays or model._constants):
        return function
    return functools.partial(_called, function, layout, model._constants)


def flat_rhs(model: _Model) -> Function:
    """The model's field, from the state vector to the vector of its derivatives."""
    return functools.partial(_rhs, on_flat_state(model, model.field), Layout.of(model))


def with_constants(constants: Mapping[str, np.ndarray], p: Mapping[str, Any], dtype: Any) -> Any:
    """The parameters as a user's function expects them."""
    whole = dict(p)
    for name, constant in constants.items():
        array = jnp.asarray(constant.astype(dtype))
        for entry in [entry for entry in p if entry_of(entry)[0] == name]:
            is_there = np.zeros(constant.shape, bool)
            is_there[entry_of(entry)[1]] = True
            array = jnp.where(is_there, whole.pop(entry), array)
        whole[name] = array
    return whole


def _called(
    function: Function, layout: Layout, constants: Any, t: Any, y: jax.Array, p: Any
) -> Any:
    state: Any = y
    if layout.has_state_arrays:
        names, shapes = zip(*layout.state_shapes, strict=True)
        state = dict(zip(names, regrouped([y], shapes), strict=True))
    return function(t, state, with_constants(constants, p, y.dtype))


def _rhs(field: Function, layout: Layout, t: Any, y: jax.Array, p: Any) -> jax.Array:
    return as_rhs(field(t, y, p), layout)
