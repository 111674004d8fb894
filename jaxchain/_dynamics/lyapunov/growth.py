"""The observer of spectra: how the tangent vectors grew in each leg, and the state's range."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._integrate.observer import Observation, Observer, Step
from jaxchain._util.pytrees import PyTree


class Leg(NamedTuple):
    """`growth[k]` sums u**k * growth over the leg's steps, and `time[k]` sums u**k * h,
    where u runs from 0 to 1 along the leg. Any cubic weight can be applied to them afterwards."""

    growth: PyTree
    time: PyTree
    path: PyTree  # The distance that each component travelled.
    low: PyTree
    high: PyTree


class _Memory(NamedTuple):
    leg: Leg
    origin: jax.Array
    per_length: jax.Array


@dataclass(frozen=True)
class Growth(Observer):
    def begin_interval(
        self, memory: PyTree, augmented: jax.Array, t: jax.Array, goal: jax.Array
    ) -> PyTree:
        state = augmented[0]
        sums = jnp.zeros((4, len(augmented) - 1), jnp.float64), jnp.zeros(4, jnp.float64)
        return _Memory(Leg(*sums, jnp.zeros_like(state), state, state), t, 1 / (goal - t))

    def observe(self, memory: _Memory, step: Step) -> Observation:
        leg, u = memory.leg, (step.t + 0.5 * step.h - memory.origin) * memory.per_length
        powers = jnp.stack([jnp.ones_like(u), u, u * u, u * u * u])
        leg = Leg(
            growth=leg.growth + powers[:, None] * step.growth,
            time=leg.time + powers * step.h,
            path=leg.path + abs(step.after - step.before),
            low=jnp.where(step.after < leg.low, step.after, leg.low),
            high=jnp.where(step.after > leg.high, step.after, leg.high),
        )
        return Observation(memory._replace(leg=leg))

    def row(self, memory: _Memory, state: jax.Array) -> Leg:
        return memory.leg
