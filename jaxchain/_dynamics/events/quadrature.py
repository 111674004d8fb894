"""The observer of averages: the integral and the extremes of each step's polynomial."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxchain._integrate import control
from jaxchain._integrate import event_location as locate
from jaxchain._integrate.observer import Jet, MemberODE, Observation, Observer, Step
from jaxchain._model.quantity import Quantities
from jaxchain._util.pytrees import PyTree

# The last term of the polynomial may be this many tolerances. Its error is then about one.
_LAST_TERM = 1000


class Totals(NamedTuple):
    integral: PyTree
    least: PyTree
    greatest: PyTree


class _Memory(NamedTuple):
    jet: Jet
    totals: Totals


@dataclass(frozen=True)
class Tally(Observer):
    quantities: Quantities
    limits_steps = True

    def start(self, flow: MemberODE, t: jax.Array, augmented: jax.Array) -> _Memory:
        jet = flow.jet(self.quantities, t, augmented[0])
        return _Memory(jet, Totals(jnp.zeros(jet.value.shape, jnp.float64), jet.value, jet.value))

    def observe(self, memory: _Memory, step: Step) -> Observation:
        flow, end, (first, old) = step.ode, step.t + step.h, memory
        jet = flow.jet(self.quantities, end, step.after)
        rises = locate.bernstein_differences(step, first, jet)
        zero = locate.find_root(rises, step)
        turn = first.value + locate.change_at(zero.fraction, rises)
        totals = Totals(
            integral=old.integral
            + step.h * (1 / 6) * sum(locate.bernstein_coefficients(step, first, jet)),
            least=locate.least([old.least, jet.value, turn]),
            greatest=locate.greatest([old.greatest, jet.value, turn]),
        )

        smaller_extreme = jnp.minimum(abs(old.least), abs(old.greatest))
        size = locate.greatest([abs(first.value), abs(jet.value), smaller_extreme])
        tolerance = flow.tolerance(self.quantities, end, step.after)
        tolerance = jnp.maximum(tolerance, flow.rtol * size) + jnp.finfo(size.dtype).tiny
        allowed, order = (10 * flow.rtol**-0.25, 3) if flow.stiff else (_LAST_TERM, 5)
        excess = jnp.max(abs(locate.last_term(step, rises)) / (allowed * tolerance))
        splits = locate.has_several_extrema(zero, rises, tolerance).any()
        accepts = (((excess <= 1) & ~splits) | step.is_tiny) & ~jnp.isnan(jet.value).any()
        # The last term vanishes at a symmetric peak, where a long step would do most harm.
        most = jnp.where(accepts, jnp.where(excess < 1e-3, 3, 1.2), 0.5)
        factor = jnp.minimum(control.step_factor(excess, order), most)
        limit = step.h * jnp.where(step.is_tiny & accepts, 2, factor)
        return Observation(_Memory(jet, totals), accepts, limit)

    def row(self, memory: _Memory, state: jax.Array) -> Totals:
        return memory.totals
