"""The discontinuities of a system's equations, at which its derivatives jump.

Those that the field's graph shows are located. Where it may hide others, a run that crosses one is
detected, since its derivatives miss a part. A switch at which the field is continuous is harmless,
and so is one at a fixed time. The first can be told only in a run, and the second from the trace.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxchain._integrate.switches import functions_in
from jaxchain._model.field import Field
from jaxchain._model.primitives import CORNERS, DISCONTINUOUS, primitives_in
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._util.cache import cached

from .inputs import Inputs
from .systems import AugmentedSystem, OrthonormalFrame, Sensitivities

JUMPED = (
    "A run crosses a jump in the field, in a quantity or, for a second derivative, in their slope, "
    "and some of the model's switches cannot be located: they are too many, or inside a loop or a "
    "callback. So the gradient may be wrong. Smooth the switch, as with jnp.tanh."
)
_JUMP_RATIO = 1e4  # Of the change to what the derivatives predict; a smooth step gives about 1.
_NEGLIGIBLE = 1e-6  # Of the state: a jump that moves it less over the whole run may be rounding.


def discontinuities_in(system: AugmentedSystem) -> Discontinuities | None:
    """Those that the system's rows must carry the saltation matrix across."""
    field = system.orbit.field
    if field.is_map:
        return None
    if isinstance(system, OrthonormalFrame):
        return Discontinuities((field,))
    if not isinstance(system, Sensitivities) or not _may_jump(system):
        return None
    corners = isinstance(system.base, Sensitivities | OrthonormalFrame)
    return Discontinuities(_functions_of(system), True, corners)


def _functions_of(system: AugmentedSystem) -> tuple[Field, ...]:
    """The field, and then the quantities that it integrates."""
    field = system.orbit.field
    whens = [jump.when for jump in field.jumps]
    return tuple(each for each in functions_in(field, system) if each not in whens)


def may_miss_jumps(system: AugmentedSystem) -> bool:
    surfaces = discontinuities_in(system)
    return isinstance(system, Sensitivities) and surfaces is not None and not surfaces.is_complete


@cached
def _may_jump(system: Sensitivities) -> bool:
    """Whether a switch depends on the state, or on an input that the tangents are in."""
    base, one = system.base, jax.ShapeDtypeStruct((), np.float64)
    augmented = jax.ShapeDtypeStruct((base.rows, base.orbit.dimension), np.float64)
    layout = base.orbit.field.layout
    ones = np.ones(layout.dimension + layout.parameter_count + 1)
    x = Inputs.of(layout, ones, ones).replaced(system.active, ones[: len(system.active)])
    jaxpr = jax.make_jaxpr(base.rhs)(one, augmented, x).jaxpr
    switches = (
        DISCONTINUOUS | CORNERS
        if isinstance(base, Sensitivities | OrthonormalFrame)
        else DISCONTINUOUS
    )
    is_active = np.isin(x.starts[:-1], system.active)
    moving = {jaxpr.invars[1], *itertools.compress(jaxpr.invars[2:], is_active)}
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in moving for v in equation.invars):
            if primitives_in([equation]) & switches:
                return True
            moving.update(equation.outvars)
    return False


def has_jumped(system: Any, x: Inputs, before: Any, after: Any, duration: jax.Array) -> jax.Array:
    """Whether the right-hand side jumped in a step, from (time, augmented state) at its ends.

    A jump forces the step to be tiny, so the right-hand side changes by far more than its own
    time derivative allows.
    """

    def rhs_and_rate(t: jax.Array, augmented: jax.Array) -> tuple[jax.Array, jax.Array]:
        rhs, rows = functools.partial(system.base.rhs, x=x), augmented[: system.base.rows]
        return jax.jvp(rhs, (t, rows), (jnp.ones_like(t), rhs(t, rows)))

    (first, early), (last, late) = rhs_and_rate(*before), rhs_and_rate(*after)
    change = abs(last - first)
    allowed = _JUMP_RATIO * (after[0] - before[0]) * (abs(early) + abs(late))
    sizes = jnp.max(abs(after[1][: system.base.rows]), axis=1, keepdims=True)
    matters = change * duration > _NEGLIGIBLE * sizes
    return ((change > allowed) & matters & (after[0] > before[0])).any()
