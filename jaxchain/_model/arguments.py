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


class HasField(HasValues, Protocol):
    field: Function
    discrete: bool
    _constants: Mapping[str, np.ndarray]


def on_flat_state(model: HasField, function: Function) -> Function:
    """A user's function, as one whose `y` is the state vector."""
    layout = Layout.of(model)
    if not (layout.has_state_arrays or model._constants):
        return function
    return functools.partial(_called, function, layout, model._constants)


def flat_function(model: HasField, function: Function, role: str) -> Function:
    """A user's function with a value for each component, from the state vector to a vector."""
    return functools.partial(_vector, on_flat_state(model, function), Layout.of(model), role)


def flat_rhs(model: HasField) -> Function:
    """The model's field, from the state vector to the vector of its derivatives. For a map it is
    the change in one iterate."""
    if model.discrete:
        return functools.partial(_change, flat_function(model, model.field, "map"))
    return flat_function(model, model.field, "field")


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


def _vector(
    function: Function, layout: Layout, role: str, t: Any, y: jax.Array, p: Any
) -> jax.Array:
    return as_rhs(function(t, y, p), layout, role)


def _change(next_state: Function, t: Any, y: jax.Array, p: Any) -> jax.Array:
    return next_state(t, y, p) - y
