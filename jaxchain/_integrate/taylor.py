"""The Taylor step, and the choice between it and Runge-Kutta."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.ir.graph import Untranslatable
from jaxchain._backends.ir.taylor import taylor_terms
from jaxchain._backends.ir.work import work_of
from jaxchain._model.field import Field
from jaxchain._util.cache import cached
from jaxchain._util.pytrees import PyTree

from .settings import Settings
from .steppers import Slope

# For each order: the steps that it takes for one of dopri8's, at the tolerance that chooses it.
_STEPS = {8: 1.1, 10: 0.9, 12: 0.7, 14: 0.55, 16: 0.45}
# A series is written out in full. Once it overflows the caches of instructions, it pays only at
# tight tolerances, and in the end it is too slow to compile.
_MOST_CACHED_WORK, _MOST_WORK = 4000, 30_000


@dataclass(frozen=True)
class TaylorStepper:
    """A Taylor series, checked against the field at the step's end. The mismatch there gives the
    next term, which is the error's estimate. It also shows what a series cannot foresee, such as
    a switch."""

    order: int
    implicit = False

    @staticmethod
    def for_tolerance(rtol: float) -> "TaylorStepper":
        order = 2 * math.floor(1.85 - math.log10(rtol) / 2)
        return TaylorStepper(min(max(order, min(_STEPS)), max(_STEPS)))

    @property
    def error_order(self) -> float:
        return float(self.order)

    def attempt(
        self, slope: Slope, t: jax.Array, h: jax.Array, y: jax.Array, tolerance: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        slope, step = jax.jit(slope), h.astype(y.dtype)
        terms = taylor_terms(t, h, y, slope(t, y), self.order - 1)
        change = terms.sum(axis=0)
        foreseen = jnp.tensordot(np.arange(1, self.order, dtype=y.dtype), terms, 1)
        error = (step * slope(t + h, y + change) - foreseen) * (1 / self.order)
        return y + (change + error), error


def series_for(field: Field, size: tuple[int, int], settings: Settings) -> TaylorStepper | None:
    """The Taylor step, if it is the better default. `size` counts components and parameters.

    Runge-Kutta looks at the field a dozen times in a step, so it is less apt to miss a pulse.
    """
    if field.time_dependent or field.may_be_non_smooth or field.dtype != np.float64:
        return None
    series = TaylorStepper.for_tolerance(settings.rtol)
    most = _MOST_WORK if series.order >= 14 else _MOST_CACHED_WORK
    of_field = _work(field, size, None)
    if of_field * series.order > 2 * most:  # Hopeless, and slow to count.
        return None
    of_series, of_dopri8 = _work(field, size, series), 13 * of_field + 150 * size[0]
    return series if of_series < min(most, of_dopri8 / _STEPS[series.order]) else None


@cached
def _work(field: Field, size: tuple[int, int], series: TaylorStepper | None) -> float:
    """Of a step, or of the field alone."""

    def step(params: jax.Array, t: jax.Array, h: jax.Array, y: jax.Array) -> PyTree:
        slope = functools.partial(field, params=params)
        return series.attempt(slope, t, h, y, y) if series else slope(t, y)

    state, params, time = (jax.ShapeDtypeStruct(s, np.float64) for s in (size[:1], size[1:], ()))
    try:
        with jax.enable_x64(True):
            return work_of(step, params, time, time, state)
    except Untranslatable:
        return math.inf
