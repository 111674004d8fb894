"""The terminal event: the `stop` condition that ends a member's run early."""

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

from . import event_location as locate
from .bridge import Stream, fraction_at_zero
from .control import NOISE_TOLERANCES
from .observer import Jet, MemberODE, Observation, Observer, Step

_ROLE = "stop condition"


class TerminalState(NamedTuple):
    """The terminal event's part of the carry."""

    jet: Jet  # Of the event functions, at the end of the last accepted step.
    time: jax.Array  # Of the event, and infinite until it happens.
    state: jax.Array  # At that time.


@dataclass(frozen=True)
class TerminalEvent(Observer):
    """Locates the first time at which any of the event `functions` is positive."""

    functions: Quantities
    limits_steps = True

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> TerminalState:
        jet = ode.jet(self.functions, t, augmented[0])
        return TerminalState(jet, jnp.where((jet.value > 0).any(), t, jnp.inf), augmented[0])

    def observe(self, state: TerminalState, step: Step) -> Observation:
        end = step.t + step.h
        jet = step.ode.jet(self.functions, end, step.after)
        coefficients = locate.bernstein_coefficients(step, state.jet, jet)
        differences = locate.bernstein_differences(step, state.jet, jet)
        root = locate.find_root(coefficients, step)
        # A threshold that is passed by less than the tolerance is not worth a shorter step.
        tolerance = step.ode.tolerance(self.functions, end, step.after)
        may_hide = ~root.crosses & root.several & (locate.greatest(coefficients) > tolerance)
        may_hide |= locate.is_underresolved(step, differences, NOISE_TOLERANCES * tolerance)
        splits = (may_hide & ~step.is_tiny) | jnp.isnan(jet.value)
        rejects = splits | (
            root.crosses & locate.needs_retry(root, step, differences, self.functions)
        )
        fraction = jnp.min(jnp.where(root.crosses, root.fraction, jnp.inf))
        limit = locate.step_limit(step, splits, rejects, root)
        return Observation(
            TerminalState(jet, *locate.interpolate(fraction, step)), ~rejects.any(), limit
        )

    def observe_jump(self, state: TerminalState, step: Step) -> TerminalState:
        end, ode = step.t + step.h, step.ode
        jet = ode.jet(self.functions, end, step.after)
        if step.bridge is None:
            return TerminalState(jet, jnp.where((jet.value > 0).any(), end, jnp.inf), step.after)

        def functions(y: jax.Array) -> jax.Array:
            return self.functions(end, y, ode.params)

        crosses = step.bridge.greatest(functions, state.jet.value, jet.value, Stream.STOP) > 0
        fractions = jnp.where(crosses, fraction_at_zero(state.jet.value, jet.value), jnp.inf)
        fraction = jnp.min(fractions)
        there = step.bridge.state_at_zero(functions, fractions == fraction, fraction)
        there = jnp.maximum(there, 0) if ode.positive else there
        return TerminalState(jet, step.t + fraction * step.h, there)


def terminal_event_of(
    model: Model, conditions: tuple[Any, ...], dtype: np.dtype
) -> TerminalEvent | None:
    """The event for the conditions of `stop=`, or None if there are none."""
    functions = [_event_function(model, condition) for condition in conditions]
    return TerminalEvent(Quantities(functions, model, dtype, _ROLE)) if functions else None


def _event_function(model: Model, condition: Any) -> Function:
    """A function that is positive where the condition, such as "z < 1e-6", holds."""
    if callable(condition):
        own = function_of(model, condition)
        return lambda t, y, p: -as_scalar(own(t, y, p), _ROLE)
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
