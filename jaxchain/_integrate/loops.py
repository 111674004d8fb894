"""The kind of loop that each kind of model needs."""

from dataclasses import replace

from .attempt import AugmentedODE
from .error_control import ErrorControl
from .events import Events
from .jumping_loop import JumpingLoop
from .loop import Loop
from .map_loop import MapLoop
from .noisy_loop import NoisyJumpingLoop, NoisyLoop, NoisyMapLoop
from .populations import Populations
from .steppers.base import Stepper
from .triggers import Levels, Triggers


def loop_for(
    ode: AugmentedODE,
    error_control: ErrorControl,
    populations: Populations,
    events: Events,
    stepper: Stepper,
) -> Loop:
    field = ode.field
    if any(jump.when for jump in field.jumps):
        events = replace(events, triggers=Triggers(Levels(field)))
    kinds: tuple[type[Loop], type[Loop]] = Loop, NoisyLoop
    if field.is_map:
        kinds = MapLoop, NoisyMapLoop
    elif field.jumps:
        kinds = JumpingLoop, NoisyJumpingLoop
    return kinds[field.noise is not None](ode, error_control, populations, events, stepper)
