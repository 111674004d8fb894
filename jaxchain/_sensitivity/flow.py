"""The state at given times, as a function that JAX can transform."""

import functools
from typing import Any, Unpack

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxchain._integrate.method import general_solver
from jaxchain._integrate.settings import Options, whole_orbit_settings
from jaxchain._integrate.solvers import is_own
from jaxchain._integrate.steppers.with_diffrax import instance_of
from jaxchain._model.model import Model
from jaxchain._util.errors import InputError

from .inputs import Inputs, Values, inputs_of, is_known, numbers
from .notices import awaited
from .placement import placed
from .runs import RunSpec
from .solve import solve
from .systems import StateSystem

_TRIAL_STEPS = 20_000  # Far more than a few oscillations take, and few enough to hold up no other.


@placed
def flow(
    model: Model,
    t: ArrayLike,
    values: Values = None,
    *,
    state: ArrayLike | None = None,
    start: ArrayLike = 0.0,
    adjoint: bool | None = None,
    **options: Unpack[Options],
) -> jax.Array:
    """The state at the time `t`, or a row for each of many times, as a plain JAX array.

    `values` changes parameters and initial values by name. `state` is the whole initial state, at
    the time `start`. All of these and `t` may be traced: jit, vmap, grad, jacfwd and hessian work.
    A run that fails gives NaN and a warning. `adjoint` says whether reverse derivatives use
    diffrax's checkpointed adjoint; by default they do for more than 48 inputs.

    >>> decay = Model(lambda t, y, p: -p["k"] * y, state={"x": 1.0}, params={"k": 1.0})
    >>> round(float(jax.grad(lambda k: flow(decay, 2.0, {"k": k})[0])(0.0)), 9)
    -2.0
    """
    x, times = inputs_of("flow", model, values, state, start), numbers("t", t)
    if is_known((times, x.start)) and (times < x.start).any():
        raise InputError(
            f"t is {times.min():g}, before the start at {x.start:g}. Give later times."
        )
    if model.discrete and is_known((times, x.start)) and (np.append(times, x.start) % 1).any():
        raise InputError("t and start count a map's iterates, so they must be whole.")
    return awaited(_states(run_of("flow", model, options, adjoint), x, times))


def run_of(verb: str, model: Model, options: Options, adjoint: bool | None = None) -> RunSpec:
    """The specification of a differentiable run of the model, from a verb's keywords."""
    settings = whole_orbit_settings(verb, model, options, default_rtol=1e-10)
    solver = general_solver(settings)
    has_estimate = is_own(solver) or isinstance(instance_of(solver), diffrax.AbstractAdaptiveSolver)
    if not has_estimate and adjoint is not False:
        if adjoint:
            raise InputError("The adjoint needs a solver with an error estimate, such as dopri8.")
        adjoint = False
    return RunSpec(StateSystem.of(model), settings, adjoint)


def trial_run_of(verb: str, model: Model, options: Options) -> RunSpec:
    """The same for the short runs of a search. One that goes astray soon gives up, unwarned."""
    limited: Options = {**options, "max_steps": options.get("max_steps") or _TRIAL_STEPS}
    return run_of(verb, model, limited, adjoint=False).silenced()


def state_after(run: RunSpec, x: Inputs, elapsed: Any) -> jax.Array:
    """The state (component,) at a time since the start."""
    return solve(run, x, jnp.reshape(elapsed, 1))[0, 0]


@functools.partial(jax.jit, static_argnums=0)
def _states(run: RunSpec, x: Inputs, t: jax.Array) -> jax.Array:
    if t.ndim == 0:
        return state_after(run, x, t - x.start)
    order = jnp.argsort(t)
    return solve(run, x, (t - x.start)[order])[jnp.argsort(order), 0]
