"""Reverse derivatives in many inputs at once, by diffrax's checkpointed adjoint."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax

from jaxchain._integrate.control import longest_step
from jaxchain._integrate.engines import DIFFRAX
from jaxchain._integrate.solvers import RODAS, is_own, name_of
from jaxchain._integrate.steppers.with_diffrax import AsDiffraxSolver, instance_of
from jaxchain._integrate.switches import Span, Switches
from jaxchain._integrate.tolerance import RANGE_FRACTION
from jaxchain._model.packing import joined
from jaxchain._model.structure.siphons import mask_of

from .inputs import Active, Inputs
from .programs import switches_of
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
    system, settings, changed = run.system, run.settings, x.replaced(active, own)
    probed, rows = Sensitivities(system, active, mixed=True), system.rows
    is_rodas = name_of(run.solver) == RODAS
    if is_own(run.solver):
        solver: Any = AsDiffraxSolver(DIFFRAX.stepper(run.solver, settings.rtol), probed.levels)
    else:
        solver = instance_of(run.solver)

    def rhs(t: Any, augmented: jax.Array, inputs: Inputs) -> jax.Array:
        if len(augmented) == 1:
            return system.orbit.rhs(t, augmented, inputs)
        # A Rosenbrock step needs the probe's true Jacobian.
        probe = probed.rhs(t, augmented if is_rodas else lax.stop_gradient(augmented), x)[rows:]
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
    switches = switches_of(system, brackets=True)
    longest = longest_step(settings.dt_max, duration, switches.may_miss_pulses)
    controller: Any = diffrax.PIDController(
        settings.rtol, of_entries + np.finfo(float).tiny, dtmax=longest, norm=optimistix.max_norm
    )
    controller = diffrax.ClipStepSizeController(controller, step_ts=times)
    if switches.limits_steps:
        params = joined(x.params(system.orbit.dimension))
        controller = _Bracketing(controller, switches, (x.start, params))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rhs),
        solver,
        0.0,
        duration,
        1e-9 * duration + 1e-300,
        first,
        changed,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        max_steps=settings.max_steps,
        throw=False,
    )
    is_valid = solution.result == diffrax.RESULTS.successful
    # Times that were not reached hold a constant, whose derivative would pass for zero.
    return solution.ys[:, :rows] + jnp.where(is_valid, 0, jnp.nan) * own.sum()


class _Bracketing(diffrax.AbstractStepSizeController):
    """A controller whose steps end just before each switch in time, and then cross it.

    The crossing is a few ticks of the clock long. It is accepted whatever its error, which no
    shorter step would lessen.
    """

    inner: Any
    switches: Switches = eqx.field(static=True)
    arguments: Any

    def wrap(self, direction: Any) -> "_Bracketing":
        return _Bracketing(self.inner.wrap(direction), self.switches, self.arguments)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, *others: Any) -> Any:
        end, inner = self.inner.init(terms, t0, t1, y0, *others)
        span = self._span(t0, t0, end - t0, y0)
        return jnp.minimum(end, span.end), _Approach(inner, end - t0, t0, span)

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, *others: Any) -> Any:
        args, error, order, (inner, wanted, cleared, span) = others
        error = jnp.where(span.is_blur, 0 * error, error)
        keeps, start, end, _, inner, result = self.inner.adapt_step_size(
            t0, t1, y0, y1, args, error, order, inner
        )
        # A step that was cut short says nothing against the longer one.
        wanted = jnp.where(keeps & (t1 >= span.end), jnp.maximum(wanted, end - start), end - start)
        cleared = span.cleared_after(cleared, start)
        following = self._span(start, cleared, wanted, jnp.where(keeps, y1, y0))
        later = jnp.min(jnp.where(self.inner.step_ts > start, self.inner.step_ts, jnp.inf))
        end = jnp.minimum(jnp.minimum(start + wanted, later), following.end)
        state = lax.stop_gradient(_Approach(inner, wanted, cleared, following))
        return keeps, start, lax.stop_gradient(end), keeps & span.is_blur, state, result

    def _span(self, t: Any, cleared: Any, h: Any, augmented: jax.Array) -> Span:
        given: Any = lax.stop_gradient((self.arguments, t, cleared, jnp.inf, h, augmented[0]))
        return self.switches.span(*given)


class _Approach(NamedTuple):
    inner: Any
    wanted: jax.Array  # The step size that the error estimates suggest.
    cleared: jax.Array
    span: Span
