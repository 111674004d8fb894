"""The observer of spectra: the tangent vectors' growth in each interval, and the state's range."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._integrate.narrowing import is_narrow, rounded_up
from jaxchain._integrate.observer import Observation, Observer, Step
from jaxchain._integrate.summation import Sum
from jaxchain._util.pytrees import PyTree


class IntervalSums(NamedTuple):
    """Sums over the steps of one output interval, along which u runs from 0 to 1.

    They are moments in u, so any cubic weight can be applied to them afterwards.
    """

    growth: PyTree  # (k, tangent vector): the sum of u**k times each step's logarithmic growth.
    time: PyTree  # (k,): the sum of u**k times the step size.
    path: PyTree  # (component,): the distance travelled, or total variation.
    low: PyTree
    high: PyTree
    doubt: PyTree  # (tangent vector,): the error of the growth that stiff steps only estimated.


class _GrowthState(NamedTuple):
    sums: IntervalSums  # With each set of moments as a `Sum`.
    origin: jax.Array  # The time at which the interval began.
    per_length: jax.Array


@dataclass(frozen=True)
class Growth(Observer):
    """Gives the `IntervalSums` of each output interval."""

    def begin_interval(
        self, state: PyTree, augmented: jax.Array, t: jax.Array, t_out: jax.Array
    ) -> _GrowthState:
        y = augmented[0]
        moments = Sum.full((4, len(augmented) - 1), 0, y.dtype), Sum.full((4,), 0, y.dtype)
        per_length = rounded_up(1 / (t_out - t), y.dtype)
        doubt = jnp.zeros(len(augmented) - 1, y.dtype)
        return _GrowthState(IntervalSums(*moments, jnp.zeros_like(y), y, y, doubt), t, per_length)

    def observe(self, state: _GrowthState, step: Step) -> Observation:
        old, h = state.sums, step.size
        if is_narrow(h.dtype):  # The sum of the steps is at hand, and the clock is costly to read.
            u = (old.time.value[0] + 0.5 * h) * state.per_length
        else:
            u = (step.t + 0.5 * h - state.origin) * state.per_length
        powers = jnp.stack([jnp.ones_like(u), u, u * u, u * u * u])
        field = step.ode.field
        may_vanish = field is not field.flow or field.may_be_non_smooth
        sums = IntervalSums(
            growth=old.growth.plus(powers[:, None] * step.growth, may_be_infinite=may_vanish),
            time=old.time.plus(powers * h),
            path=old.path + abs(step.after - step.before),
            low=jnp.where(step.after < old.low, step.after, old.low),
            high=jnp.where(step.after > old.high, step.after, old.high),
            doubt=old.doubt if step.doubt is None else old.doubt + step.doubt,
        )
        return Observation(state._replace(sums=sums))

    def row(self, state: _GrowthState, y: jax.Array) -> IntervalSums:
        sums = state.sums
        return sums._replace(growth=sums.growth.total, time=sums.time.total)
