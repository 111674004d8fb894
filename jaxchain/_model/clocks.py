"""Two forms of a periodically forced model: driven by the time, or by a clock among its state."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxchain._util.errors import InputError

from .arguments import flat_rhs
from .field import Field
from .layout import Layout
from .model import Model, field_of
from .structure.dependence import dependence_of
from .structure.periodicity import period_of
from .values import entries


def is_forced(model: Model) -> bool:
    """Whether the field reads the time, or is periodic in clocks of its own."""
    field = field_of(model)
    return field.reads_time or without_clocks(model, field) is not model


def without_clocks(model: Model, trace: Field | None = None) -> Model:
    """The model with the time in the place of the clocks that force it periodically.

    Those then act on nothing, and are counters. Any other model is returned as it is.
    `trace` is the model's field, if that is at hand.
    """
    trace, layout = trace or field_of(model), Layout.of(model)
    roles, params = dependence_of(trace), layout.flat_params(model.params)[None]
    clocks = np.flatnonzero(roles.clocks & ~roles.counters)
    if not len(clocks) or np.isnan(period_of(model, params, trace)[0]):
        return model
    if trace is not trace.flow:
        raise InputError(
            f"{layout.components[clocks[0]]} is a clock that forces {model.name}. The cycles of a "
            "map, or of a model with jumps, need that written with the time t."
        )
    rhs, initial = flat_rhs(model), layout.flat_state(model.state)

    def field(t: Any, y: Any, p: dict[str, Any]) -> Any:
        rates, state = rhs(t, jnp.asarray(initial), p), list(jnp.unstack(y))
        for clock in clocks:
            state[clock] = initial[clock] + rates[clock] * t
        return rhs(t, jnp.stack(state), p)

    state = entries(model.state)
    return Model(field, state, model.params, positive=model.positive, name=model.name)
