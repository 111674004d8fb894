"""Notices a run that crosses a jump in its equations, where tangents miss part of the derivative.

A switch that is continuous is harmless, and so is one at a fixed time. The first shows only in a
run, and the second only in the code.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxchain._model.primitives import CORNERS, DISCONTINUOUS, primitives_in
from jaxchain._util.cache import cached

from .inputs import Inputs
from .systems import AugmentedSystem, OrthonormalFrame, Tangents

JUMPED = (
    "A run crosses a jump in the field, in a quantity or, for a second derivative, in their slope. "
    "The gradient leaves out that the jump moves, so it is wrong. Smooth the switch, as with "
    "jnp.tanh, or split the run there with differentiable.crossing."
)


@cached
def may_jump(system: AugmentedSystem, inputs: int) -> bool:
    """Whether a switch depends on the state, or on an input that the tangents are in."""
    if not isinstance(system, Tangents):
        return False
    base, one = system.base, jax.ShapeDtypeStruct((), np.float64)
    augmented = jax.ShapeDtypeStruct((base.rows, base.orbit.count), np.float64)
    x = Inputs((one,) * inputs, jax.ShapeDtypeStruct((inputs,), np.float64))
    jaxpr = jax.make_jaxpr(base.slope)(one, augmented, x).jaxpr
    switches = (
        DISCONTINUOUS | CORNERS if isinstance(base, Tangents | OrthonormalFrame) else DISCONTINUOUS
    )
    moving = {jaxpr.invars[1], *(jaxpr.invars[2 + place] for place in system.active)}
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in moving for v in equation.invars):
            if primitives_in([equation]) & switches:
                return True
            moving.update(equation.outvars)
    return False


def has_jumped(system: Any, x: Inputs, before: Any, after: Any, duration: jax.Array) -> jax.Array:
    """Over a step, from (time, bundle) at its ends. A jump forces the step to be tiny, so the
    slope changes by far more than its own rate allows."""

    def slope_and_rate(t: jax.Array, augmented: jax.Array) -> tuple[jax.Array, jax.Array]:
        slope, rows = functools.partial(system.base.slope, x=x), augmented[: system.base.rows]
        return jax.jvp(slope, (t, rows), (jnp.ones_like(t), slope(t, rows)))

    (first, early), (last, late) = slope_and_rate(*before), slope_and_rate(*after)
    change, allowed = abs(last - first), 1e4 * (after[0] - before[0]) * (abs(early) + abs(late))
    sizes = jnp.max(abs(after[1][: system.base.rows]), axis=1, keepdims=True)
    return ((change > allowed) & (change * duration > 1e-6 * sizes) & (after[0] > before[0])).any()
