"""What a differentiable run depends on, from what a user gives."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, check_model, check_start
from jaxchain._model.structure.scales import initial_scales
from jaxchain._util.checks import finite_array, finite_number
from jaxchain._util.errors import InputError

Values = Mapping[str, ArrayLike] | None
Active = tuple[int, ...]
"""The places of the scalars that a derivative is taken in."""


class Inputs(NamedTuple):
    """The differentiable inputs of a run, in the order of `Layout.names`, and then the start time.

    They are separate scalars, so JAX tells which of them a derivative needs, and the rest cost
    nothing.
    """

    scalars: tuple[Any, ...]
    sizes: Any  # The usual size of each.

    def at(self, active: Active) -> jax.Array:
        return jnp.stack([self.scalars[place] for place in active])

    def replaced(self, active: Sequence[int], values: Any) -> "Inputs":
        new = dict(zip(active, values, strict=True))
        scalars = tuple(new.get(place, old) for place, old in enumerate(self.scalars))
        return self._replace(scalars=scalars)

    def from_state(self, state: jax.Array) -> "Inputs":
        return self.replaced(range(len(state)), jnp.unstack(state))

    def state(self, count: int) -> jax.Array:
        return jnp.stack(self.scalars[:count])

    def params(self, count: int) -> tuple[Any, ...]:
        return self.scalars[count:-1]

    @property
    def start(self) -> Any:
        return self.scalars[-1]

    def scale(self, place: int) -> jax.Array:
        """A change in this input that counts as large."""
        return jnp.maximum(abs(self.scalars[place]), self.sizes[place])


def inputs_of(
    verb: str, model: Model, values: Values = None, state: Any = None, start: Any = 0.0
) -> Inputs:
    """The model's defaults, with what the user changes. What is not traced is checked."""
    check_model(verb, model)
    layout = Layout.of(model)
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(f"{verb} needs JAX's 64-bit mode. Unset JAX_ENABLE_X64, or set it to 1.")
    if not isinstance(values, Mapping | None):
        raise InputError(f"Give the values as a dict, such as {{'b1': b1}}, not {values!r}.")
    named: dict[str, Any] = model.state | model.params
    if state is not None:
        whole = numbers("state", state)
        if whole.shape != (layout.dimension,):
            raise InputError(
                f"state must have one value for each of {', '.join(layout.components)}, not the "
                f"shape {whole.shape}. For many states, use jax.vmap."
            )
        named |= layout.named_state(whole)
    for name, value in (values or {}).items():
        layout.check_name(name)
        named[name] = value
    named = {name: scalar(name, value) for name, value in named.items()}
    for name in layout.components:
        if is_known(named[name]):
            check_start(model, name, named[name])
    usual = [*initial_scales(model), *layout.flat_params(model.params), 0]
    scalars = (*(named[name] for name in layout.names), scalar("start", start))
    return Inputs(scalars, np.array([abs(size) or 1.0 for size in usual]))


def is_known(value: Any) -> bool:
    """Whether no part of it is traced. A traced value cannot be checked; a bad one gives NaN."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def numbers(name: str, given: Any) -> Any:
    """One real number or a row of them, in float64."""
    if is_known(given):
        return finite_array(name, given)
    array = jnp.asarray(given)
    if array.ndim > 1 or jnp.iscomplexobj(array):
        raise InputError(f"{name} must be real, with at most one axis, not {jax.typeof(array)}.")
    return array.astype(jnp.float64)


def scalar(name: str, given: Any) -> Any:
    """One real number, in float64."""
    if isinstance(given, list | tuple) or getattr(given, "shape", ()) != ():
        shown = reprlib.repr(given) if is_known(given) else f"the shape {jnp.asarray(given).shape}"
        raise InputError(f"{name} must be one number, not {shown}. For many, use jax.vmap.")
    return np.float64(finite_number(name, given)) if is_known(given) else numbers(name, given)
