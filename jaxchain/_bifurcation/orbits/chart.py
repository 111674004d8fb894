"""The coordinates in which orbits are solved for, and the field in them.

A component is `centre + size * w`, or for a population `centre * exp(w)`. A population then keeps
its relative accuracy in the deepest dip, and can still die out, as its centre passes through zero.
Absent species are left out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._bifurcation.region import Region
from jaxchain._model.derivatives import LARGE_TILE, autonomous_rhs, in_tiles, linearise
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._model.field import Field
from jaxchain._numerics.log_coordinates import LOG_FLOOR, from_logs, to_logs
from jaxchain._util.cache import cached
from jaxchain._util.jit import quick_jit

_LEAST_LOG = -600.0  # A population below exp of this, times its mean, acts on nothing.
_TILE = 320  # Points in one compiled call, so that a finer mesh never compiles again.


@dataclass(frozen=True)
class VariationalSolutions:
    """Which solutions of the variational equation are solved for along with the orbit."""

    count: int = 0
    transverse: bool = False  # Whether they lie in the absent species, or in those present.
    generalized: bool = False  # Whether v' = J v + b w', with b as the last scalar.


class Chart:
    """The map between an orbit's unknowns (scalars, profile) and its states and parameters.

    The scalars start with each present component's centre, the free parameters, and the logarithm
    of the duration. The profile (point, column) starts with w for each present component.
    """

    def __init__(
        self,
        region: Region,
        params: np.ndarray,
        present: np.ndarray,
        logs: np.ndarray,
        size: np.ndarray,
    ) -> None:
        self.region, self.present = region, present
        self.logs, self.size = logs[present], size[present]
        self._params, self.count = params, int(present.sum())
        self.free = slice(self.count, self.count + len(region.box.names))
        self.first_free = params[region.box.columns]

    def params(self, scalars: np.ndarray) -> np.ndarray:
        params = self._params.copy()
        params[self.region.box.columns] = scalars[self.free]
        return params

    def duration(self, scalars: np.ndarray) -> float:
        return float(np.exp(scalars[self.free.stop]))

    def widened(self, values: np.ndarray) -> np.ndarray:
        """The present components' values (the last axis), with zeros for the absent species."""
        whole = np.zeros((*values.shape[:-1], len(self.present)), values.dtype)
        whole[..., self.present] = values
        return whole

    def states(self, scalars: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """The states (point, component) of a profile."""
        centre, w = scalars[: self.count], profile[:, : self.count]
        factors = from_logs(w, self.logs, low=_LEAST_LOG)
        return self.widened(np.where(self.logs, centre * factors, centre + self.size * w))

    def unknowns(self, states: np.ndarray, centre: np.ndarray, duration: float) -> np.ndarray:
        """The vector u of an orbit with these states, at the chart's own parameters."""
        states, centre = states[:, self.present], centre[self.present]
        ratios = abs(states / np.where(self.logs, centre, 1))
        relative = np.where(self.logs, ratios, (states - centre) / self.size)
        profile = to_logs(relative, self.logs, floor=LOG_FLOOR)
        return np.concatenate([centre, self.first_free, [np.log(duration)], profile.ravel()])

    def direction(self, tangent: np.ndarray) -> np.ndarray:
        """A tangent over the centre and all the parameters."""
        params = np.zeros_like(self._params)
        params[self.region.box.columns] = tangent[self.free]
        return np.append(self.widened(tangent[: self.count]), params)

    def derivatives(
        self, scalars: np.ndarray, points: np.ndarray, variations: VariationalSolutions
    ) -> np.ndarray:
        """The table that `BoundaryValueProblem.derivatives` describes, with the variational
        equations."""
        used = self.free.stop + 1 + variations.generalized
        shape = (
            tuple(part.tolist()) for part in (self.present, self.logs, self.region.box.columns)
        )
        function = _compiled(self.region.field, *shape, variations)
        shared = np.concatenate([scalars[:used], self.size, self._params])
        table = in_tiles(lambda rows: function(points[rows], shared), len(points), _TILE)
        if used == len(scalars):
            return table
        return np.concatenate([table, np.zeros((*table.shape[:2], len(scalars) - used))], axis=2)

    def transverse_jacobians(self, scalars: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The Jacobians among the absent species, for the duration as the unit of time."""
        states = np.where(self.present, self.states(scalars, points), NEARLY_ABSENT)
        params = np.tile(self.params(scalars), (len(states), 1))
        _, jacobians = linearise(self.region.equations.field, states, params, LARGE_TILE)
        return self.duration(scalars) * jacobians[:, ~self.present][:, :, ~self.present]


@cached
def _compiled(
    field: Field,
    present: tuple[bool, ...],
    logs: tuple[bool, ...],
    columns: tuple[int, ...],
    variations: VariationalSolutions,
) -> Callable[..., jax.Array]:
    """The compiled right-hand side in the chart, with its Jacobian, for a tile of points."""
    count, kept, absent = len(logs), np.flatnonzero(present), np.flatnonzero(~np.array(present))
    used = count + len(columns) + 1 + variations.generalized

    def rhs(point: jax.Array, scalars: jax.Array, shared: jax.Array) -> jax.Array:
        centre, size = scalars[:count], shared[used : used + count]
        params = list(shared[used + count :])
        for axis, column in enumerate(columns):
            params[column] = scalars[count + axis]
        values = jnp.stack(params) if params else jnp.zeros(0)
        duration = jnp.exp(scalars[count + len(columns)])

        def state(w: jax.Array) -> jax.Array:
            parts = iter(
                centre[i] * jnp.exp(jnp.maximum(w[i], _LEAST_LOG))
                if log
                else centre[i] + size[i] * w[i]
                for i, log in enumerate(logs)
            )
            return jnp.stack([next(parts) if is_there else 0.0 for is_there in present])

        def rate(w: jax.Array) -> jax.Array:
            x = state(w)
            f = autonomous_rhs(field, x, values)
            rates = [
                _per_capita(f[j], x[j]) if logs[i] else f[j] / size[i] for i, j in enumerate(kept)
            ]
            return duration * jnp.stack(rates)

        w, found = point[:count], [rate(point[:count])]
        for v in jnp.split(point[count:], variations.count) if variations.count else ():
            if variations.transverse:
                x = state(w).at[absent].set(NEARLY_ABSENT)
                perturbation = jnp.zeros(len(present)).at[absent].set(v)
                found.append(
                    duration
                    * jax.jvp(lambda x: autonomous_rhs(field, x, values), (x,), (perturbation,))[1][
                        absent
                    ]
                )
            else:
                found.append(
                    jax.jvp(rate, (w,), (v,))[1] + variations.generalized * scalars[-1] * found[0]
                )
        return jnp.concatenate(found)

    def one(point: jax.Array, shared: jax.Array) -> jax.Array:
        def value_and_aux(both: jax.Array) -> tuple[jax.Array, jax.Array]:
            value = rhs(both[: len(point)], both[len(point) :], shared)
            return value, value

        jacobian, value = jax.jacfwd(value_and_aux, has_aux=True)(jnp.append(point, shared[:used]))
        return jnp.column_stack([value, jacobian])

    return quick_jit(jax.vmap(one, (0, None)))


def _per_capita(rate: jax.Array, population: jax.Array) -> jax.Array:
    """The per-capita growth rate, with derivatives that never square a tiny number."""
    unit = lax.stop_gradient(population)
    return (rate / unit) / (population / unit)
