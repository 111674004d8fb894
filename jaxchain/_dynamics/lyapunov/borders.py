"""Whether an orbit that is closing in on an equilibrium may yet meet a switch or a threshold.

Beyond one, the equilibrium's linear part says nothing of what follows.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.rows import RowFunction, compiled_rows
from jaxchain._integrate.member import Member
from jaxchain._integrate.triggers import Levels
from jaxchain._model.field import Field
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._util.cache import cached

_ULPS = 100


def may_meet_a_border(
    field: Field, members: Member, states: np.ndarray, reach: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """On the way between two `states`, or within each component's `reach` of the second.

    An orbit with no reach is at rest. It may still be waiting at a threshold that the equilibrium
    is past by less than the solver's `noise`.
    """
    if not (Discontinuities((field,)) or Levels(field).signs):
        return np.zeros(len(reach), bool)
    rows = np.column_stack([members.t, *states, reach, noise, members.params])
    return _meets(field)(rows, np.zeros(0))[:, 0] > 0


@cached
def _meets(field: Field) -> RowFunction:
    count, surfaces, thresholds = field.layout.dimension, Discontinuities((field,)), Levels(field)

    def one(row: jax.Array, _: jax.Array) -> jax.Array:
        t, given = row[0], row[1:].astype(field.dtype)
        (here, there, reach, noise), params = given[: 4 * count].reshape(4, -1), given[4 * count :]
        meets = jnp.zeros((), bool)
        for levels in [surfaces] * bool(surfaces) + [thresholds] * bool(thresholds.signs):
            first, last = levels(t, here, params), levels(t, there, params)
            slopes = abs(jax.jacfwd(levels, 1)(t, there, params))
            is_near = (abs(last) < slopes @ reach) | (jnp.sign(first) * last < 0)
            meets |= is_near.any() & reach.any()
            if levels is thresholds:
                rounding = _ULPS * float(np.finfo(field.dtype).eps) * abs(there)
                meets |= ((last > slopes @ rounding) & (last < slopes @ noise)).any()
        return meets[None].astype(row.dtype)

    sizes = 1 + 4 * count + field.layout.parameter_count, 0
    return compiled_rows(one, (field, "borders"), sizes, 256)
