"""Reverse derivatives in many inputs at once, by diffrax's checkpointed adjoint."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

from jaxchain._integrate.control import longest_step
from jaxchain._integrate.steppers.with_diffrax import instance_of
from jaxchain._integrate.tolerance import RANGE_FRACTION
from jaxchain._model.structure.siphons import mask_of

from .inputs import Active, Inputs
from .runs import RunSpec
from .systems import Sensitivities, TrialStep

_CHECKPOINTS = 128  # States held for the backward pass, which recomputes the steps between them.


def adjoint_vjp(
    run: RunSpec, active: Active, x: Inputs, times: jax.Array, weights: jax.Array
) -> jax.Array:
    """The vector-Jacobian product: the gradient in the active inputs of the augmented states at
    `times`, summed with `weights`."""
    return jax.vjp(lambda own: _augmented_states(run, active, x, own, times), x.at(active))[1](
        weights
    )[0]


def _augmented_states(
    run: RunSpec, active: Active, x: Inputs, own: jax.Array, times: jax.Array
) -> jax.Array:
    """The solution by `diffeqsolve`, with `own` as the active inputs.

    One sensitivity is integrated with it, so that the steps suit the derivative too.
    """
    system, settings, changed = run.system, run.settings, x.replaced(active, jnp.unstack(own))
    probed, rows = Sensitivities(system, active, mixed=True), system.rows

    def rhs(t: Any, augmented: jax.Array, inputs: Inputs) -> jax.Array:
        probe = probed.rhs(t, lax.stop_gradient(augmented), x)[rows:]
        return jnp.concatenate([system.rhs(t, augmented[:rows], inputs), probe])

    first = jnp.concatenate([system.start(changed), probed.start(x)[rows:]])
    state, duration = system.start(x)[0], times[-1]
    atol: Any = settings.atol
    relative = mask_of(system.orbit.relative, state)
    if atol is None:
        sizes = jnp.where(state == 0, x.sizes[: len(state)], abs(state))
        atol = RANGE_FRACTION * settings.rtol * jnp.minimum(sizes, x.sizes[: len(state)])
    else:
        relative &= system.orbit.positive
    step = TrialStep(
        duration, 0 * duration, state, atol + settings.rtol * abs(state), settings.rtol
    )
    of_state = jnp.where(relative & (state != 0), 0, atol)
    of_entries = probed.atol(step, x).at[0].set(of_state)
    longest = longest_step(settings.dt_max, duration, system.is_forced)
    controller = diffrax.PIDController(
        settings.rtol, of_entries + np.finfo(float).tiny, dtmax=longest, norm=optimistix.max_norm
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rhs),
        instance_of(run.solver),
        0.0,
        duration,
        1e-9 * duration + 1e-300,
        first,
        changed,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.ClipStepSizeController(controller, step_ts=times),
        adjoint=diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        max_steps=settings.max_steps,
        throw=False,
    )
    is_valid = solution.result == diffrax.RESULTS.successful
    return solution.ys[:, :rows] * jnp.where(is_valid, 1, jnp.nan)
