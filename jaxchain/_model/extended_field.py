"""The traced functions of a model that is more than an ODE: one with jumps or noise, or a map."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxchain._util.errors import InputError, listed

from .arguments import HasField, flat_function, flat_rhs, on_flat_state
from .diagnosis import as_noise, as_scalar
from .field import Field, TracedJump, digest_of
from .jump import Jump
from .layout import Layout
from .values import entry_of


class _Model(HasField, Protocol):
    jumps: tuple[Jump, ...]
    noise: Callable[..., Any] | None


class ExtendedField(Field):
    """A field with the `jumps`, the `noise` or the `next_state` that go with it.

    It is evaluated as its `flow` is. That of a map is the change in one iterate, so its zeros are
    the fixed points. It is equal to another only if all their parts are.
    """

    def __init__(
        self,
        flow: Field,
        jumps: tuple[TracedJump, ...],
        noise: Field | None,
        next_state: Field | None,
    ) -> None:
        vars(self).update({k: v for k, v in vars(flow).items() if not hasattr(Field, k)})
        self._flow, self.jumps, self.noise, self.next_state = flow, jumps, noise, next_state
        self._parts = flow, noise, next_state, *(part for jump in jumps for part in jump)
        self._fingerprint: Any = self._parts
        self._hash = hash(self._parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return ExtendedField, (self._flow, self.jumps, self.noise, self.next_state)

    @property
    def flow(self) -> Field:
        return self._flow

    @functools.cached_property
    def digest(self) -> str:
        return digest_of(self._parts)

    @functools.cached_property
    def is_transparent(self) -> bool:
        return all(part.is_transparent for part in self._parts if isinstance(part, Field))


def traced(model: _Model, dtype: DTypeLike) -> Field:
    """The model's field, with whatever else moves its state."""
    layout = Layout.of(model)
    next_state = noise = None
    if model.discrete:
        next_state = Field(flat_function(model, model.field, "map"), layout, dtype, role="map")
    flow = Field(flat_rhs(model), layout, dtype)
    if model.noise is not None:
        function = functools.partial(_noise, on_flat_state(model, model.noise), layout)
        noise = Field(function, layout, dtype, role="noise")
    jumps = tuple(_traced_jump(model, jump, dtype) for jump in model.jumps)
    return ExtendedField(flow, jumps, noise, next_state) if jumps or noise or next_state else flow


def _noise(function: Callable[..., Any], layout: Layout, t: Any, y: Any, p: Any) -> jax.Array:
    return as_noise(function(t, y, p), layout)


def _level(function: Callable[..., Any], t: Any, y: Any, p: Any) -> jax.Array:
    return as_scalar(function(t, y, p), "function when")[None]


def _traced_jump(model: _Model, jump: Jump, dtype: DTypeLike) -> TracedJump:
    layout, when = Layout.of(model), None
    reset = Field(flat_function(model, jump.reset, "reset"), layout, dtype, role="reset")
    if jump.when is not None:
        function = functools.partial(_level, on_flat_state(model, jump.when))
        when = Field(function, layout, dtype, role="function when")
    found = TracedJump(reset, when, jump.direction, jump.at or (), phase=jump.phase)
    if not isinstance(jump.every, str):
        return found._replace(period=jump.every)
    if jump.every in layout.parameters:
        return found._replace(period_place=layout.parameter_index(jump.every))
    array, index = entry_of(jump.every)
    if index and array in model._constants:
        return found._replace(period=float(model._constants[array][index]))
    raise InputError(
        f"every is {jump.every!r}, which is no parameter. Give a number, or one of: "
        f"{listed(layout.parameters) or 'none'}."
    )


def check_periods(jumps: tuple[Jump, ...], least: Callable[[str], Any]) -> None:
    """Refuses a period that is not positive. `least` gives the values that a parameter takes."""
    for name in (jump.every for jump in jumps if isinstance(jump.every, str)):
        if (value := np.min(least(name))) <= 0:
            raise InputError(
                f"{name} is the period of a jump, so it must be positive, not {value:g}."
            )
