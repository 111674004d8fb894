"""Reverse derivatives in many inputs at once, by diffrax's checkpointed adjoint."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

from jaxchain._integrate.control import longest_step
from jaxchain._integrate.with_diffrax import built

from .inputs import Active, Inputs
from .runs import RunSpec, absolute_tolerance
from .systems import Tangents, TrialStep

_CHECKPOINTS = 128


def pulled_back(
    run: RunSpec, active: Active, x: Inputs, times: jax.Array, weights: jax.Array
) -> jax.Array:
    """The gradient in the active inputs of the bundles at `times`, summed with `weights`."""
    return jax.vjp(lambda own: _augmented_states(run, active, x, own, times), x.at(active))[1](
        weights
    )[0]


def _augmented_states(
    run: RunSpec, active: Active, x: Inputs, own: jax.Array, times: jax.Array
) -> jax.Array:
    """A tangent rides along, so that the steps suit the derivative too."""
    system, settings, changed = run.system, run.settings, x.replaced(active, jnp.unstack(own))
    probed, rows = Tangents(system, active, mixed=True), system.rows

    def slope(t: Any, augmented: jax.Array, inputs: Inputs) -> jax.Array:
        probe = probed.slope(t, lax.stop_gradient(augmented), x)[rows:]
        return jnp.concatenate([system.slope(t, augmented[:rows], inputs), probe])

    first = jnp.concatenate([system.start(changed), probed.start(x)[rows:]])
    state, duration = system.start(x)[0], times[-1]
    atol = absolute_tolerance(settings, state)
    step = TrialStep(
        duration, 0 * duration, state, atol + settings.rtol * abs(state), settings.rtol
    )
    of_state = jnp.where(system.orbit.positive & (state > 0), 0, atol)
    slack = probed.slack(step, x).at[0].set(of_state)
    longest = longest_step(settings.dt_max, duration, system.is_forced)
    controller = diffrax.PIDController(
        settings.rtol, slack + np.finfo(float).tiny, dtmax=longest, norm=optimistix.max_norm
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        built(settings.solver),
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
    is_sound = solution.result == diffrax.RESULTS.successful
    return solution.ys[:, :rows] * jnp.where(is_sound, 1, jnp.nan)
