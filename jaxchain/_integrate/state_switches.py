"""Steps across a surface at which the field jumps as the state changes.

For the state alone, error control is enough. Perturbations also need the saltation matrix, so a
step that crosses must be brief: the level changes in it by a small part of its tolerance. The
fields at its two ends are then those on the two sides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._model.quantity import rate_of
from jaxchain._model.structure.discontinuities import Discontinuities

from .control import NOISE_TOLERANCES, TIME_ROUNDING
from .narrowing import narrowed
from .observer import MemberODE, Step
from .saltation import Transition

_BRIEF = 0.1  # Of a level's tolerance.
_NEAR = 0.1  # Of the last step: a surface that is nearer is aimed at.
_JUMP_RATIO = 10  # Of a change in a level's rate to what its derivatives explain.
_STEADY = 1e-3  # The relative change in that rate, at a surface that is crossed and not grazed.
_HOVERING = 100  # Times the noise: how far from the surface the steps of a sliding orbit stay.


class Crossing(NamedTuple):
    """What a step has to do with the surfaces."""

    is_long: jax.Array  # It crosses one, and must be taken again.
    limit: jax.Array  # On the next attempt.
    transition: Transition  # At its end.
    slides: jax.Array  # The field beyond the surface points back at it.


def crossing_in(surfaces: Discontinuities, step: Step) -> Crossing:
    ode, h, change = step.ode, step.size, step.after - step.before
    ends = (step.t + ode.origin, step.before), (step.t + step.h + ode.origin, step.after)
    rate = rate_of(surfaces, ode.field)

    def measured(t: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
        """The levels, their sides, their rates, and the changes in those if they were smooth."""
        rates, smooth = jax.jvp(lambda t, y: rate(t, y, ode.params), (t, y), (step.h, change))
        return surfaces(t, y, ode.params), surfaces.sides(t, y, ode.params), rates, abs(smooth)

    (first, side, early, smooth), (last, new_side, late, more) = (measured(*end) for end in ends)
    allowed = _BRIEF * ode.tolerance(surfaces, step.t + step.h, step.after)
    allowed += ode.rounding(surfaces, step.t + step.h, step.after)
    allowed += TIME_ROUNDING * narrowed(step.t, h.dtype) * abs(early)
    travel, crosses = abs(last - first), (side != new_side) & (abs(last) < jnp.inf)
    is_long = crosses & ((travel > allowed) | (h * abs(early) > 2 * allowed)) & ~step.is_tiny

    by_secant = h * (abs(first) - 0.25 * allowed) / travel
    retry = jnp.where((first * last < 0) & (by_secant > 0), by_secant, 0.5 * h)
    by_newton = _aim(first, early, allowed)
    retry = jnp.min(jnp.where(is_long, jnp.where(by_newton < 0.99 * h, by_newton, retry), jnp.inf))
    ahead = _aim(last, late, allowed)
    ahead = jnp.min(jnp.where(~crosses & (ahead < _NEAR * h), ahead, jnp.inf))

    # A level may itself jump, at another switch; and an orbit may rest on a mere corner.
    jumps = abs(late - early) > _JUMP_RATIO * (smooth + more)
    met = crosses & (travel <= 4 * h * (abs(early) + abs(late)) + allowed) & (early != 0)
    met &= jumps | (abs(late - early) < _STEADY * abs(early))
    transition = Transition(_unchanged, surfaces, met, surfaces.readers, True, (-step.h, -change))
    slides = (met & jumps & (early * late < 0)).any()
    return Crossing(is_long.any(), jnp.where(is_long.any(), retry, ahead), transition, slides)


def _aim(level: jax.Array, rate: jax.Array, allowed: jax.Array) -> jax.Array:
    """The step to just short of each surface that is being approached, or from there across it."""
    distance = abs(level) + jnp.where(abs(level) > 0.5 * allowed, -0.25, 0.3) * allowed
    return jnp.where((level * rate <= 0) & (distance > 0), distance / abs(rate), jnp.inf)


def _unchanged(t: jax.Array, y: jax.Array, params: Any) -> jax.Array:
    return y


def is_sliding(surfaces: Discontinuities, ode: MemberODE, t: jax.Array, y: jax.Array) -> jax.Array:
    """Whether a run that halted here is held at a surface from both sides."""
    now, rate = t + ode.origin, rate_of(surfaces, ode.field)
    levels, rates = surfaces(now, y, ode.params), rate(now, y, ode.params)
    reach = NOISE_TOLERANCES * ode.tolerance(surfaces, t, y)
    reach = _HOVERING * (reach + TIME_ROUNDING * narrowed(t, y.dtype) * abs(rates))
    is_near = (abs(levels) <= reach) & (levels * rates <= 0) & (rates != 0)
    delay = jnp.max(jnp.where(is_near, 2 * reach / abs(rates), 0))
    beyond = rate(now + delay, y + delay * ode.rhs(t, y), ode.params)
    return (is_near & (rates * beyond < 0)).any()
