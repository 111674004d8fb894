"""The condition that ends a member early."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.diagnosis import as_scalar
from jaxchain._model.model import Model
from jaxchain._model.quantity import Function, Quantities, function_of
from jaxchain._util.checks import finite_number
from jaxchain._util.errors import InputError

from .event_location import (
    NOISE,
    greatest,
    is_rough,
    needs_retry,
    next_limit,
    quintic,
    rises,
    zero_of,
)
from .observer import Jet, MemberODE, Observation, Observer, Step

_ROLE = "stop condition"


class Watch(NamedTuple):
    jet: Jet
    time: jax.Array  # Infinite until the condition is met.


@dataclass(frozen=True)
class Stop(Observer):
    """Finds the first time that any of the `excesses` is positive."""

    excesses: Quantities
    steers = True

    def start(self, flow: MemberODE, t: jax.Array, augmented: jax.Array) -> Watch:
        jet = flow.jet(self.excesses, t, augmented[0])
        return Watch(jet, jnp.where((jet.value > 0).any(), t, jnp.inf))

    def observe(self, memory: Watch, step: Step) -> Observation:
        end = step.t + step.h
        jet = step.flow.jet(self.excesses, end, step.after)
        curve, differences = quintic(step, memory.jet, jet), rises(step, memory.jet, jet)
        zero = zero_of(curve, step)
        # A threshold that is passed by less than the tolerance is not worth a shorter step.
        tolerance = step.flow.tolerance(self.excesses, end, step.after)
        may_hide = ~zero.crosses & zero.several & (greatest(curve) > tolerance)
        may_hide |= is_rough(step, differences, NOISE * tolerance)
        splits = (may_hide & ~step.is_tiny) | jnp.isnan(jet.value)
        refuses = splits | (zero.crosses & needs_retry(zero, step, differences, tolerance))
        time = step.t + step.h * jnp.min(jnp.where(zero.crosses, zero.share, jnp.inf))
        return Observation(
            Watch(jet, time), ~refuses.any(), next_limit(step, splits, refuses, zero)
        )


def stop_of(model: Model, conditions: tuple[Any, ...], dtype: np.dtype) -> Stop | None:
    excesses = [_excess(model, condition) for condition in conditions]
    return Stop(Quantities(excesses, model, dtype, _ROLE)) if excesses else None


def _excess(model: Model, condition: Any) -> Function:
    if callable(condition):
        return lambda t, y, p: -as_scalar(condition(t, y, p), _ROLE)
    parts = re.fullmatch(r"(.+?)([<>])=?([^<>]+)", condition) if type(condition) is str else None
    try:
        name, sign, level = parts.groups() if parts else ()
        threshold = finite_number("The threshold of stop", float(level))
    except ValueError:
        raise InputError(
            f"Cannot read the stop condition {condition!r}. Write a name, < or >, and a finite "
            "number, as in 'z < 1e-6', or give a function(t, y, p) that turns negative."
        ) from None
    function = function_of(model, name.strip())
    return lambda t, y, p: (function(t, y, p) - threshold) * (1 if sign == ">" else -1)
