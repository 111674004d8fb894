"""Follows a zero along a straight line of parameters, inside a JAX computation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxchain._model.derivatives import value_and_jacobian
from jaxchain._sensitivity.inputs import Inputs

_LONGEST, _SHORTEST_STRIDE, _MOST_ITERATIONS = 0.25, 1e-7, 2000
_ON_THE_WAY, _AT_THE_END = 1e-4, 1e-8  # The last correction, which leaves about its square.


class _Walk(NamedTuple):
    known: jax.Array  # The zero at the share `done` of the way.
    rate: jax.Array  # How it has been changing with that share.
    done: jax.Array
    stride: jax.Array
    trial: jax.Array
    last: jax.Array | float  # The length of the trial's last correction.
    iterations: jax.Array


def tracked(
    residual: Callable[[jax.Array, Inputs], jax.Array], u: jax.Array, origin: Inputs, x: Inputs
) -> jax.Array:
    """The zero at `x` that continues the zero `u` at `origin`, or NaN if there is none.

    A stride is shortened unless Newton's corrections are short and shrink fast, which keeps it
    from leaping to another branch.
    """

    def iterate(at: _Walk) -> _Walk:
        share = jnp.minimum(at.done + at.stride, 1)
        between = [b + (1 - share) * (a - b) for a, b in zip(origin[0], x[0], strict=True)]
        here = x._replace(scalars=tuple(between))
        value, jacobian = value_and_jacobian(lambda u: residual(u, here), at.trial)
        # A zero that holds for every value, as the origin may, is kept through its branch points.
        step = jnp.where(value.any(), -jnp.linalg.solve(jacobian, value), 0)
        length, moved = _length(step, at.trial), at.trial + step
        arrives = length <= jnp.where(share == 1, _AT_THE_END, _ON_THE_WAY)
        is_lost = ~(length <= 0.5 * at.last) | (_length(moved - at.known, moved) > _LONGEST)

        def aimed(known: jax.Array, rate: jax.Array, done: jax.Array, stride: jax.Array) -> _Walk:
            stride = jnp.minimum(stride, 1 - done + 1e-15)
            stride = jnp.minimum(stride, 0.7 * _LONGEST / _length(rate, known))
            return _Walk(known, rate, done, stride, known + stride * rate, jnp.inf, at.iterations)

        onward = aimed(moved, (moved - at.known) / (share - at.done), share, 2 * at.stride)
        shorter = aimed(at.known, at.rate, at.done, at.stride / 4)
        new = jax.tree.map(
            lambda *cases: jnp.select([is_lost, arrives], cases[:2], cases[2]),
            shorter,
            onward,
            at._replace(trial=moved, last=length),
        )
        return new._replace(iterations=at.iterations + 1)

    def goes_on(at: _Walk) -> jax.Array:
        has_room = at.stride > _SHORTEST_STRIDE * (1 - at.done)
        return (at.done < 1) & has_room & (at.iterations < _MOST_ITERATIONS)

    zero = jnp.zeros(())
    end = lax.while_loop(goes_on, iterate, _Walk(u, 0 * u, zero, zero + 1, u, zero + jnp.inf, zero))
    return jnp.where(end.done == 1, end.known, jnp.nan)


def _length(change: jax.Array, u: jax.Array) -> jax.Array:
    return jnp.max(abs(change) / jnp.maximum(1, 0.25 * abs(u)))
