"""Natural-parameter continuation with a secant predictor, inside a JAX computation.

The inputs move along a straight line, with a parameter s from 0 to 1, and Newton's method corrects
the zero at each s. So it cannot pass a fold. One `while_loop` does both: each pass is one Newton
iteration, after which the step in s is accepted, rejected, or corrected further.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxchain._model.derivatives import value_and_jacobian
from jaxchain._model.packing import regrouped
from jaxchain._sensitivity.inputs import Inputs

# Lengths are those of `_norm`.
_MAX_CHANGE = 0.25  # Of the zero in one step. After a longer one it may be on another branch.
_SAFETY = 0.7  # The part of that which the predictor may use. The rest is room for the corrector.
_MAX_CONTRACTION = 0.5  # Corrections that shrink more slowly began outside the zero's own basin.
_MIN_STEP = 1e-7  # Of the way that is left. Steps shrink without end at a fold.
_MAX_ITERATIONS = 2000  # In all. Under `vmap`, a member that crawls holds up the rest.
# On the last correction, which leaves an error of about its square. A zero on the way only has to
# start the next step.
_STEP_TOLERANCE, _FINAL_TOLERANCE = 1e-4, 1e-8


class _TrackingState(NamedTuple):
    u: jax.Array  # The last accepted zero,
    secant: jax.Array  # the estimate of du/ds there,
    s: jax.Array  # and its place on the line.
    ds: jax.Array
    iterate: jax.Array  # Newton's, at s + ds.
    last_correction: jax.Array | float  # Its length; infinite just after the predictor.
    iterations: jax.Array


def track_zero(
    residual: Callable[[jax.Array, Inputs], jax.Array], u0: jax.Array, x0: Inputs, x: Inputs
) -> jax.Array:
    """The zero of `residual` at `x` that continues the zero `u0` at `x0`, or NaN if there is none.

    A step is rejected unless Newton's corrections are short and shrink fast, which keeps it from
    jumping to another branch.
    """

    def newton_iteration(old: _TrackingState) -> _TrackingState:
        s = jnp.minimum(old.s + old.ds, 1)
        firsts = regrouped(x0.parts, [*map(jnp.shape, x.parts)])
        between = [b + (1 - s) * (a - b) for a, b in zip(firsts, x.parts, strict=True)]
        inputs = x._replace(parts=tuple(between))
        value, jacobian = value_and_jacobian(lambda u: residual(u, inputs), old.iterate)
        # A zero that holds for every value, as the origin may, is kept through its branch points.
        correction = jnp.where(value.any(), -jnp.linalg.solve(jacobian, value), 0)
        length, corrected = _norm(correction, old.iterate), old.iterate + correction
        accept = length <= jnp.where(s == 1, _FINAL_TOLERANCE, _STEP_TOLERANCE)
        contracts = length <= _MAX_CONTRACTION * old.last_correction
        reject = ~contracts | (_norm(corrected - old.u, corrected) > _MAX_CHANGE)

        def predict(u: jax.Array, secant: jax.Array, s: jax.Array, ds: jax.Array) -> _TrackingState:
            ds = jnp.minimum(ds, 1 - s + 1e-15)  # Rounding must not leave it short of the end.
            ds = jnp.minimum(ds, _SAFETY * _MAX_CHANGE / _norm(secant, u))
            return _TrackingState(u, secant, s, ds, u + ds * secant, jnp.inf, old.iterations)

        accepted = predict(corrected, (corrected - old.u) / (s - old.s), s, 2 * old.ds)
        rejected = predict(old.u, old.secant, old.s, old.ds / 4)
        new = jax.tree.map(
            lambda *cases: jnp.select([reject, accept], cases[:2], cases[2]),
            rejected,
            accepted,
            old._replace(iterate=corrected, last_correction=length),
        )
        return new._replace(iterations=old.iterations + 1)

    def is_running(state: _TrackingState) -> jax.Array:
        can_step = state.ds > _MIN_STEP * (1 - state.s)
        return (state.s < 1) & can_step & (state.iterations < _MAX_ITERATIONS)

    zero = jnp.zeros(())
    first = _TrackingState(u0, 0 * u0, zero, zero + 1, u0, zero + jnp.inf, zero)
    last = lax.while_loop(is_running, newton_iteration, first)
    return jnp.where(last.s == 1, last.u, jnp.nan)


def _norm(change: jax.Array, u: jax.Array) -> jax.Array:
    """The maximum norm of a change in u: absolute, but relative in entries that are large."""
    return jnp.max(abs(change) / jnp.maximum(1, 0.25 * abs(u)))
