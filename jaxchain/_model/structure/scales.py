"""The size of each component and the range of its motion, from a short pilot run."""

from typing import NamedTuple

import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.layout import Layout
from jaxchain._model.model import Model, field_of
from jaxchain._util.cache import Cache

from .linear_response import ROUNDING, completed, linear_response
from .pilot import linearisation_at, pilot_run

# A range that grows by this factor in the second half of the pilot's steps has no limit in sight.
_UNBOUNDED = 1e3
_EARLY_STEPS = 15  # The range of such a component is that of these steps.

_pilots = Cache["Scales"]()


class Scales(NamedTuple):
    """The scales of a model's motion from its own start. Sizes and ranges are above zero."""

    size: np.ndarray  # The greatest magnitude of each component, and at least its range.
    range: np.ndarray  # Its greatest value less its least, which no offset changes.
    time: float  # In which the fastest of the linearised motion at the start takes place.
    last: np.ndarray  # The state at which the pilot run ended.


def scales_of(model: Model) -> Scales:
    """The model's scales, with the ranges that it declares in place of those that are found."""
    field = field_of(model)
    state, params = field.layout.flat_state(model.state), field.layout.flat_params(model.params)
    found = scales_from(field, state, params)
    ranges = field.layout.flat_state(field.layout.named_state(found.range) | model.scales)
    declared = [name in model.scales for name in field.layout.components]
    sizes = np.where(declared, np.maximum(abs(state), ranges), found.size)
    return Scales(sizes, ranges, found.time, found.last.copy())


def scales_from(field: Field, state: np.ndarray, params: np.ndarray) -> Scales:
    """The scales of the motion from this state."""
    key = field, state.tobytes(), params.tobytes()
    return _pilots.get(key, lambda: _measured(field, state, params))


def initial_scales(model: Model) -> np.ndarray:
    """Each component's magnitude at the start, with an estimate that needs no run for a zero."""
    layout = Layout.of(model)
    state = layout.flat_state(model.state)
    if state.all():
        return abs(state)
    guess, _ = _first_guess(field_of(model), state, layout.flat_params(model.params))
    return np.where(
        state == 0, layout.flat_state(layout.named_state(guess) | model.scales), abs(state)
    )


def _first_guess(field: Field, state: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, float]:
    """The ranges and the fastest rate of the linearised model."""
    rhs, jacobian, _ = linearisation_at(field, 0.0, state, params)
    [guess], [rate] = linear_response(state[None], rhs[None], jacobian[None])
    return guess, float(rate)


def _measured(field: Field, state: np.ndarray, params: np.ndarray) -> Scales:
    guess, rate = _first_guess(field, state, params)
    times, orbit = pilot_run(field, state, params, guess, 1 / rate)
    low, high = np.minimum.accumulate(orbit), np.maximum.accumulate(orbit)
    extents = high - low
    is_growing = extents[-1] > 1.001 * extents[-1 - len(orbit) // 4]
    is_moving = (np.ptp(orbit[-3:], axis=0) > 1e-3 * extents[-1]).any()
    unbounded = is_growing & is_moving & (extents[-1] > _UNBOUNDED * extents[len(orbit) // 2])
    until = np.where(unbounded, min(_EARLY_STEPS, len(orbit) - 1), -1), np.arange(len(state))
    extent, size = extents[until], np.maximum(abs(low), abs(high))[until]

    # One that did not move gets its size, or if that is zero a range from its couplings.
    extent = np.where(extent > ROUNDING * size, extent, size)
    late = 0 if unbounded.any() else -1
    _, jacobian, _ = linearisation_at(field, times[late], orbit[late], params)
    couplings = np.nan_to_num(abs(jacobian), nan=0, posinf=0) / rate
    from_couplings = completed(extent[None], couplings[None], size[None])[0]
    driven = (couplings * size).max(axis=1)
    extent = np.where(extent > ROUNDING * driven, extent, np.maximum(from_couplings, driven))
    return Scales(np.maximum(size, extent), extent, 1 / rate, orbit[-1])
