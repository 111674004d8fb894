"""The field in a chart's coordinates, compiled with its derivatives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._backends.rows import RowFunction, compiled_rows, with_jacobian
from jaxchain._model.conserved import Conserved
from jaxchain._model.derivatives import along_path
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._model.field import Field
from jaxchain._numerics.products import right_inverse
from jaxchain._util.cache import cached

_LEAST_LOG = -600.0  # A population below exp of this, times its mean, acts on nothing.
_TILE = 320  # Points in one call of XLA, so that a finer mesh never compiles again.
RESTORING = 3.0
"""The e-foldings by which a total's error shrinks over the duration, to set it apart from 1."""


@dataclass(frozen=True)
class VariationalSolutions:
    """Which solutions of the variational equation are solved for along with the orbit."""

    count: int = 0
    transverse: bool = False  # Whether they lie in the absent species, or in those present.
    generalized: bool = False  # Whether v' = J v + b w', with b as the last scalar.


class ChartStructure(NamedTuple):
    """All of a chart that is compiled in.

    The rest is a shared vector: the scalars, the units of the present and the absent components,
    the initial state and the parameters. If the field is forced, each row ends with its time, as a
    fraction of the duration.
    """

    field: Field
    conserved: Conserved | None
    present: tuple[bool, ...]
    absent: tuple[bool, ...]
    logs: tuple[bool, ...]  # Of the present components.
    columns: tuple[int, ...]  # Of the free parameters.

    @property
    def scalars(self) -> int:
        return len(self.logs) + len(self.columns) + 1

    @property
    def constants(self) -> int:
        units = len(self.logs) + sum(self.absent)
        return units + len(self.present) + self.field.layout.parameter_count


class _Rates:
    """The rates at one point, as JAX traces them."""

    def __init__(
        self, chart: ChartStructure, scalars: jax.Array, constants: jax.Array, row: jax.Array
    ) -> None:
        self._chart, count = chart, len(chart.logs)
        cuts = np.cumsum([count, sum(chart.absent), len(chart.present)])
        self._unit, self._absent_unit, self._initial, fixed = jnp.split(constants, cuts)
        params = list(fixed)
        for axis, column in enumerate(chart.columns):
            params[column] = scalars[count + axis]
        self._params = jnp.stack(params) if params else jnp.zeros(0)
        self._centre, self._duration = scalars[:count], jnp.exp(scalars[chart.scalars - 1])
        self._time = row[-1] * self._duration if chart.field.time_dependent else jnp.zeros(())

    def _state(self, w: jax.Array) -> jax.Array:
        centre, unit = self._centre, self._unit
        parts = iter(
            centre[i] * jnp.exp(jnp.maximum(unit[i] * w[i], _LEAST_LOG))
            if log
            else centre[i] + unit[i] * w[i]
            for i, log in enumerate(self._chart.logs)
        )
        return jnp.stack([next(parts) if is_there else 0.0 for is_there in self._chart.present])

    def of_orbit(self, w: jax.Array) -> jax.Array:
        """The derivative of w by the fraction of the duration."""
        field, conserved, present, absent, logs, _ = self._chart
        x, kept = self._state(w), np.flatnonzero(present)
        if absent[kept[0]]:  # It only stands in for an orbit that has no species.
            return -x[kept] / self._unit
        f = field(self._time, x, self._params)
        rates = [_per_capita(f[j], x[j]) if logs[i] else f[j] for i, j in enumerate(kept)]
        own = self._duration * jnp.stack(rates) / self._unit
        if conserved is None:
            return own
        totals, units = slice(conserved.closed), self._unit * jnp.where(np.array(logs), x[kept], 1)
        gradients = lax.stop_gradient(conserved.matrix(self._params)[totals, kept] * units)
        excess = conserved.excess(x, self._params, self._initial)[totals]
        return own - RESTORING * right_inverse(gradients) @ excess

    def of_invaders(self, w: jax.Array, v: jax.Array) -> jax.Array:
        """The derivative of a small perturbation v in the absent species."""
        field, absent = self._chart.field, self._chart.absent
        x = jnp.where(np.array(absent), NEARLY_ABSENT, self._state(w))
        parts = iter(v * self._absent_unit)
        perturbation = jnp.stack([next(parts) if is_it else 0.0 for is_it in absent])
        _, change = jax.jvp(lambda x: field(self._time, x, self._params), (x,), (perturbation,))
        rates = jnp.stack([change[i] for i in np.flatnonzero(absent)])
        return self._duration * rates / self._absent_unit


@cached
def linearised_rates(chart: ChartStructure, variations: VariationalSolutions) -> RowFunction:
    """The right-hand side with the variational equations, and its Jacobian."""
    count, used = len(chart.logs), chart.scalars + variations.generalized
    width = count + variations.count * (sum(chart.absent) if variations.transverse else count)

    def one(row: jax.Array, shared: jax.Array) -> jax.Array:
        def rhs(both: jax.Array) -> jax.Array:
            w, scalars = both[:count], both[width:]
            rates = _Rates(chart, scalars, shared[used:], row)
            found = [rates.of_orbit(w)]
            for v in jnp.split(both[count:width], variations.count) if variations.count else ():
                if variations.transverse:
                    found.append(rates.of_invaders(w, v))
                else:
                    change = jax.jvp(rates.of_orbit, (w,), (v,))[1]
                    found.append(change + variations.generalized * scalars[-1] * found[0])
            return jnp.concatenate(found)

        return with_jacobian(rhs, jnp.append(row[:width], shared[:used]))

    sizes = width + chart.field.time_dependent, used + chart.constants
    return compiled_rows(one, (*chart, variations), sizes, _TILE)


@cached
def rates_along_paths(chart: ChartStructure, order: int) -> RowFunction:
    """The derivative of this order of the right-hand side along a path w(s).

    A row has the path's own derivatives from order 0, without the last, which is taken as zero.
    """
    count = len(chart.logs)

    def one(row: jax.Array, shared: jax.Array) -> jax.Array:
        rates = _Rates(chart, shared[: chart.scalars], shared[chart.scalars :], row)
        path = jnp.unstack(row[: order * count].reshape(order, count))
        return along_path(rates.of_orbit, [*path, jnp.zeros(count)])[-1]

    sizes = order * count + chart.field.time_dependent, chart.scalars + chart.constants
    return compiled_rows(one, (*chart, order), sizes, _TILE)


@jax.custom_jvp
def _per_capita(rate: jax.Array, population: jax.Array) -> jax.Array:
    """The per-capita growth rate, with derivatives that never square a tiny number."""
    return rate / population


@_per_capita.defjvp
def _per_capita_rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = _per_capita(*primals)
    return value, _per_capita(tangents[0] - value * tangents[1], primals[1])
