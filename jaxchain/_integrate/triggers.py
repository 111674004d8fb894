"""The observer that ends a step wherever a jump's function `when` crosses zero.

A step that passes a root is taken again, to the root of its interpolant. From there each step aims
at the root of the function's Taylor parabola, until one ends on it. That end is never short of the
root, so a run that goes on from another's end knows by the sign whether the jump is still to come.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field

from . import event_location as locate
from .control import NOISE_TOLERANCES, TIME_ROUNDING
from .narrowing import narrowed
from .observer import Jet, MemberODE, Observation, Observer, Step

_LANDED = 0.01  # Of a function's tolerance. Errors in the times of many jumps add up.


@dataclass(frozen=True)
class Levels:
    """The functions `when` of a field's jumps, each signed so that it rises through zero. One that
    may cross either way stands twice."""

    field: Field

    @property
    def signs(self) -> list[tuple[int, int]]:
        """For each level, the number of its jump and its sign."""
        jumps = [(number, jump) for number, jump in enumerate(self.field.jumps) if jump.when]
        return [
            (n, sign) for n, j in jumps for sign in ((j.direction,) if j.direction else (1, -1))
        ]

    @property
    def time_dependent(self) -> bool:
        return any(jump.when.time_dependent for jump in self.field.jumps if jump.when)

    def __call__(self, t: jax.Array, y: jax.Array, params: Any) -> jax.Array:
        whens: list[Any] = [jump.when for jump in self.field.jumps]
        return jnp.concatenate([sign * whens[n](t, y, params) for n, sign in self.signs])


class TriggerState(NamedTuple):
    """The triggers' part of the carry, each (level,)."""

    jet: Jet
    is_armed: jax.Array  # It is on the side from which it fires.
    fires: jax.Array  # The last step ended on its root.
    has_left: jax.Array  # It has been clear of its root since it last fired.
    chatters: jax.Array  # It fires without having been.


@dataclass(frozen=True)
class Triggers(Observer):
    """Locates the rising zeros of the `levels`."""

    levels: Levels
    limits_steps = True

    def of_jumps(self, state: TriggerState) -> list[jax.Array | bool]:
        """Whether each of the field's jumps is set off."""
        owners = np.array([number for number, _ in self.levels.signs])
        count = len(self.levels.field.jumps)
        return [n in owners and state.fires[owners == n].any() for n in range(count)]

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> TriggerState:
        jet, allowed, _ = self._measure(ode, t, augmented[0])
        no = jnp.zeros(jet.value.shape, bool)
        return TriggerState(jet, _is_armed(jet, 0, 2 * allowed), no, ~no, no)

    def observe(self, state: TriggerState, step: Step) -> Observation:
        jet, allowed, noise = self._measure(step.ode, step.t + step.h, step.after)
        first, is_armed, level = state.jet, state.is_armed, jet.value
        coefficients = locate.bernstein_coefficients(step, first, jet)
        root, is_below = (
            locate.find_root([each - 0.5 * allowed for each in coefficients], step),
            first.value < -allowed,
        )
        dips = locate.least(coefficients) < -noise

        # An orbit that only tends to the surface must not be carried over it by the solver's error.
        bend = 0 if step.ode.stiff else jet.second_derivative
        is_slow = jet.rate * jet.rate <= -4 * noise * bend
        is_clear = ((jet.rate > 0) & ~is_slow) | (level > 0.5 * noise)
        fires = is_armed & is_clear & (level >= 0)
        overshoots = fires & (level > jnp.where(is_below, allowed, noise))
        hides = root.several & (locate.greatest(coefficients) > noise) & is_below
        splits = jnp.where(is_armed, hides, dips & (level >= -2 * allowed))
        differences = locate.bernstein_differences(step, first, jet)
        splits |= locate.is_underresolved(step, differences, noise)
        rejects = ((splits | overshoots) & ~step.is_tiny) | jnp.isnan(level)

        is_trusted = (root.is_trusted | root.is_located) & is_below & ~splits
        retry = jnp.where(
            is_trusted & (root.fraction > 0) & (root.fraction < 1), root.fraction, 0.5
        )
        is_armed = (is_armed & ~fires) | (level < -2 * allowed)
        short = 0.5 * allowed - level
        square = jet.rate * jet.rate + 2 * short * bend
        ahead = 2 * short / (jet.rate + jnp.sqrt(jnp.where(square > 0, square, 0)))
        is_approaching = is_armed & (square > 0) & (level < 0) & (jet.rate > 0)
        limit = jnp.where(rejects, retry * step.size, jnp.where(is_approaching, ahead, jnp.inf))
        limit = jnp.min(jnp.where(rejects | ~rejects.any(), limit, jnp.inf))

        has_left = state.has_left | dips
        following = TriggerState(jet, is_armed, fires, has_left & ~fires, fires & ~has_left)
        return Observation(following, ~rejects.any(), limit)

    def observe_jump(self, state: TriggerState, step: Step) -> TriggerState:
        """A jump that carries a level across zero does not set it off."""
        jet, allowed, noise = self._measure(step.ode, step.t, step.after)
        is_armed = _is_armed(jet, allowed, noise) | (
            state.is_armed & (jet.value == state.jet.value)
        )
        has_left = state.has_left | (abs(jet.value) > noise)
        return TriggerState(jet, is_armed, jnp.zeros_like(is_armed), has_left, state.chatters)

    def _measure(self, ode: MemberODE, t: jax.Array, y: jax.Array) -> tuple[Jet, Any, Any]:
        """The jet; how near zero a step must end; and how far the solver's error can move it."""
        jet, tolerance = ode.jet(self.levels, t, y), ode.tolerance(self.levels, t, y)
        least = ode.rounding(self.levels, t, y) + TIME_ROUNDING * narrowed(t, y.dtype) * abs(
            jet.rate
        )
        return jet, _LANDED * tolerance + least, NOISE_TOLERANCES * tolerance + 4 * least


def _is_armed(jet: Jet, allowed: Any, near: jax.Array) -> jax.Array:
    """Below zero; or on the surface and not leaving it upwards, as after a bounce."""
    return (jet.value < -2 * allowed) | ((jet.value <= near) & (jet.rate <= 0))
