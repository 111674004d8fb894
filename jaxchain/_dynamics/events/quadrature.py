"""The observer of averages: the integral and the extremes of each step's polynomial."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._integrate import control
from jaxchain._integrate import event_location as locate
from jaxchain._integrate.bridge import Stream
from jaxchain._integrate.narrowing import is_narrow, narrowed
from jaxchain._integrate.observer import Jet, MemberODE, Observation, Observer, Step
from jaxchain._integrate.summation import Sum
from jaxchain._model.quantity import Quantities
from jaxchain._util.pytrees import PyTree

# The last term of the polynomial may be this many tolerances. Its error is then about one.
_LAST_TERM = 1000
# The last term vanishes at a symmetric peak, where a long step would do most harm. So steps grow
# slowly, unless the error is negligible.
_SLOW_GROWTH, _FAST_GROWTH, _NEGLIGIBLE_ERROR = 1.2, 3, 1e-3
_MAGNIFICATION = 2.0**50


class Totals(NamedTuple):
    """Each quantity's integral and extremes so far."""

    integral: PyTree
    least: PyTree
    greatest: PyTree


class _Integral(NamedTuple):
    """A sum of steps times mean values.

    Such a product may be outside the range of float32, though both factors are within it. So there
    the steps are fractions of the run, and minute values are magnified in a sum of their own.
    """

    sums: Sum  # (quantity,), or in float32 (2, quantity).
    duration: jax.Array | None  # The run's, kept for `total`. None in float64.

    @staticmethod
    def zero(count: int, duration: jax.Array, dtype: np.dtype) -> "_Integral":
        if not is_narrow(dtype):
            return _Integral(Sum.full((count,), 0, dtype), None)
        return _Integral(Sum.full((2, count), 0, dtype), duration)

    def plus(self, step: Step, coefficients: list[jax.Array]) -> "_Integral":
        """With the step's polynomial, whose mean is that of its Bernstein `coefficients`."""
        if self.duration is None:
            return self._replace(sums=self.sums.plus(step.h * (1 / 6) * sum(coefficients)))
        total = jnp.asarray(sum(coefficients))
        weight = narrowed(step.h * (1 / (6 * step.ode.duration)), total.dtype)
        is_minute = abs(total) < 1 / _MAGNIFICATION
        parts = jnp.where(is_minute, 0, total), jnp.where(is_minute, _MAGNIFICATION * total, 0)
        return self._replace(sums=self.sums.plus(weight * jnp.stack(parts), may_be_infinite=True))

    @property
    def total(self) -> jax.Array:
        sums = self.sums.total
        if self.duration is None:
            return sums
        return (sums[0] + sums[1] / _MAGNIFICATION) * self.duration


class _QuadratureState(NamedTuple):
    jet: Jet
    totals: Totals  # With an `_Integral`.


@dataclass(frozen=True)
class Quadrature(Observer):
    """Integrates each step's Hermite interpolant of the `quantities`, under error control."""

    quantities: Quantities
    limits_steps = True

    def start(self, ode: MemberODE, t: jax.Array, augmented: jax.Array) -> _QuadratureState:
        jet = ode.jet(self.quantities, t, augmented[0])
        integral = _Integral.zero(len(jet.value), ode.duration, augmented.dtype)
        return _QuadratureState(jet, Totals(integral, jet.value, jet.value))

    def observe(self, state: _QuadratureState, step: Step) -> Observation:
        ode, end, (first, old) = step.ode, step.t + step.h, state
        jet = ode.jet(self.quantities, end, step.after)
        differences = locate.bernstein_differences(step, first, jet)
        root = locate.find_root(differences, step)
        turn = first.value + locate.change_at(root.fraction, differences)
        totals = Totals(
            integral=old.integral.plus(step, locate.bernstein_coefficients(step, first, jet)),
            least=locate.least([old.least, jet.value, turn]),
            greatest=locate.greatest([old.greatest, jet.value, turn]),
        )

        smaller_extreme = jnp.minimum(abs(old.least), abs(old.greatest))
        size = locate.greatest([abs(first.value), abs(jet.value), smaller_extreme])
        tolerance = ode.tolerance(self.quantities, end, step.after)
        tolerance = jnp.maximum(tolerance, ode.rtol * size) + jnp.finfo(size.dtype).tiny
        allowed, order = (10 * ode.rtol**-0.25, 3) if ode.stiff else (_LAST_TERM, 5)
        error = jnp.max(abs(locate.last_term(step, differences)) / (allowed * tolerance))
        splits = locate.has_several_extrema(root, differences, tolerance).any()
        accepts = (((error <= 1) & ~splits) | step.is_tiny) & ~jnp.isnan(jet.value).any()
        growth = jnp.where(
            error < _NEGLIGIBLE_ERROR, _FAST_GROWTH, jnp.full_like(error, _SLOW_GROWTH)
        )
        most = jnp.where(accepts, growth, 0.5)
        factor = jnp.minimum(control.step_factor(error, order), most)
        limit = step.size * jnp.where(step.is_tiny & accepts, 2, factor)
        return Observation(_QuadratureState(jet, totals), accepts, limit)

    def observe_jump(self, state: _QuadratureState, step: Step) -> _QuadratureState:
        """A map's mean is that of its iterates, and a noisy path's is by the trapezoidal rule."""
        ode, end, (first, old) = step.ode, step.t + step.h, state
        jet = ode.jet(self.quantities, end, step.after)
        lowest = highest = mean = jet.value
        if bridge := step.bridge:

            def signed(sign: int, stream: Stream) -> jax.Array:
                def quantities(y: jax.Array) -> jax.Array:
                    return self.quantities(end, y, ode.params)

                return sign * bridge.greatest(
                    quantities, sign * first.value, sign * jet.value, stream
                )

            lowest, highest = signed(-1, Stream.LEAST), signed(1, Stream.GREATEST)
            # The bridge knows nothing of zero, which a population does not cross.
            places = np.array(self.quantities.places)
            floors = jnp.where(places >= 0, bridge.least[places], -jnp.inf)
            lowest, mean = jnp.maximum(lowest, floors), 0.5 * (first.value + jet.value)
        totals = Totals(
            integral=old.integral.plus(step, [mean] * 6),
            least=locate.least([old.least, lowest]),
            greatest=locate.greatest([old.greatest, highest]),
        )
        return _QuadratureState(jet, totals)

    def row(self, state: _QuadratureState, y: jax.Array) -> Totals:
        return state.totals._replace(integral=state.totals.integral.total)
