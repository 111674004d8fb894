"""The error that a step cannot avoid, because the forcing is rounded.

It matters where a forcing sets a component off from zero, as the foot of a ramp or 1 - cos(t) does.
The rate is then mostly rounding, and the component has no range yet to drown that in.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.structure.forcing import forcing_of
from jaxchain._model.structure.rounding import with_magnitudes

from .error_control import NOISE_ULPS


def is_forced(field: Field) -> bool:
    """Whether any rate reads the time or a clock."""
    forcing = forcing_of(field, field)
    return not forcing.timed.isdisjoint(forcing.graph.rhs)


def forcing_noise(
    field: Field, t: jax.Array, y: jax.Array, params: jax.Array, h: jax.Array, *, implicit: bool
) -> jax.Array:
    """The error (component,) in a step of length `h`, from the rates at this time and state."""
    clocks, noise = np.array(forcing_of(field, field).clocks), jnp.zeros_like(y)
    if field.time_dependent:
        _, terms = with_magnitudes(lambda t: field(t, y, params), t, only_noise=True)
        noise += float(np.finfo(t.dtype).eps) * terms
    if len(clocks):

        def at_clocks(clock: jax.Array) -> jax.Array:
            return field(t, y.at[clocks].set(clock), params)

        noise += float(np.finfo(y.dtype).eps) * with_magnitudes(at_clocks, y[clocks], True)[1]
    lasting = h.astype(y.dtype)
    if implicit:  # Its steps outlast the time in which a fast component forgets such errors.
        jacobian = jax.jacfwd(field, 1)(t, y, params)
        decay = abs(jnp.stack([jacobian[k, k] for k in range(len(y))]))
        lasting = jnp.fmin(lasting, 1 / decay)
    return (NOISE_ULPS * lasting) * noise
