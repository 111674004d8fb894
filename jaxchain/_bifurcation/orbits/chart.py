"""The coordinates in which orbits are solved for, and the field in them.

A component is `centre + unit * w`, or for a population `centre * exp(unit * w)`. A population then
keeps its relative accuracy in the deepest dip, and can still die out, as its centre passes through
zero. Absent species are left out, and so are counters, which act on nothing.

Conserved totals are kept by Baumgarte's stabilisation, as they are for equilibria. The restoring
term is the shortest in w, since in any fixed direction its rounding would swamp a deep dip.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._backends.rows import RowFunction, compiled_rows, with_jacobian
from jaxchain._bifurcation.region import Region
from jaxchain._model.conserved import Conserved
from jaxchain._model.derivatives import LARGE_TILE, autonomous_rhs, linearise
from jaxchain._model.equations import NEARLY_ABSENT, Equations
from jaxchain._model.field import Field
from jaxchain._numerics.log_coordinates import LOG_FLOOR, from_logs, to_logs
from jaxchain._numerics.products import right_inverse
from jaxchain._util.cache import cached

from .totals import total_weights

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


class Coordinates(NamedTuple):
    """How a `Chart` treats each of the model's components."""

    absent: np.ndarray
    logs: np.ndarray
    # Populations with a source of their own. They may be ever so rare, but cannot die out.
    persistent: np.ndarray
    unit: np.ndarray  # Of w; of a perturbation, for an absent species.
    size: np.ndarray  # Of the centre. That of a persistent one is the centre where the curve began.
    magnitude: np.ndarray  # Of the orbit where the curve began.


def absent_from(equations: Equations, states: np.ndarray, params: np.ndarray) -> np.ndarray:
    """A mask of the species that an orbit lacks, and that stay away at these parameters.

    Those that make up a total of zero are kept in, since that total is what keeps them away.
    """
    centre = states.mean(axis=0)
    absent = equations.invariant(np.array([~states.any(axis=0)]), centre, params)
    if absent.any() and (constraints := equations.constraints(params[None])) is not None:
        pivots, matrix, _ = constraints.pivoted(absent)
        absent = equations.invariant(absent & ~matrix[pivots & absent].any(axis=0), centre, params)
    return absent[0]


class Chart:
    """The map between an orbit's unknowns (scalars, profile) and its states and parameters.

    The scalars start with each present component's centre (log(centre / size) if it is persistent),
    the free parameters, and the logarithm of the duration. The profile (point, column) starts with
    w for each present component.
    """

    def __init__(self, region: Region, params: np.ndarray, coordinates: Coordinates) -> None:
        counters = region.equations.conserved.counters
        self.region, self.present = region, ~coordinates.absent & ~counters
        self.absent = coordinates.absent & ~counters
        self.logs, self.persistent, self.unit, self.size = (
            part[self.present] for part in coordinates[1:5]
        )
        self.absent_unit, self.magnitude = coordinates.unit[self.absent], coordinates.magnitude
        offsets = np.where(self.logs, 1, self.magnitude[self.present]) / self.unit
        self.rounding = float(np.finfo(float).eps * offsets.max(initial=0))  # Of a state, in w.
        self.totals = region.equations.conserved.closed  # How many are kept.
        self._params, self.count = params, int(self.present.sum())
        self.free = slice(self.count, self.count + len(region.box.names))
        self.first_free = params[region.box.columns]
        self._any_persistent, self._compiled = self.persistent.any(), dict[Any, RowFunction]()
        self._columns = np.flatnonzero(self.present).tolist()
        self._fixed = np.concatenate([self.unit, self.absent_unit, region.equations.state, params])

    def params(self, scalars: np.ndarray) -> np.ndarray:
        """All the parameters, for scalars along the last axis."""
        params = np.empty((*scalars.shape[:-1], len(self._params)))
        params[:], params[..., self.region.box.columns] = self._params, scalars[..., self.free]
        return params

    def duration(self, scalars: np.ndarray) -> float:
        return float(np.exp(scalars[self.free.stop]))

    def widened(self, values: np.ndarray) -> np.ndarray:
        """The present components' values (the last axis), with zeros for the others."""
        whole = np.zeros((*values.shape[:-1], len(self.present)), values.dtype)
        whole[..., self.present] = values
        return whole

    def centres(self, scalars: np.ndarray) -> np.ndarray:
        """The present components' centres."""
        if not self._any_persistent:
            return scalars[: self.count]
        factors = from_logs(scalars[: self.count], self.persistent)
        return factors * np.where(self.persistent, self.size, 1)

    def centre_units(self, scalars: np.ndarray) -> np.ndarray:
        """The derivative of each centre by its scalar."""
        return np.where(self.persistent, self.centres(scalars), 1)

    def states(self, scalars: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """The states (point, component) of a profile."""
        states = np.zeros((len(profile), len(self.present)))
        # Component by component, since NumPy is slow on a short last axis.
        for w, column, centre, unit, is_log in zip(
            profile.T, self._columns, self.centres(scalars), self.unit, self.logs, strict=False
        ):
            states[:, column] = centre * np.exp(unit * w) if is_log else centre + unit * w
        return states

    def total_gradients(self, scalars: np.ndarray, profile: np.ndarray) -> np.ndarray:
        """The gradients (point, total, component) in w of the totals that are kept."""
        if not self.totals:
            return np.empty((len(profile), 0, self.count))
        weights = total_weights(self.region.equations, self.params(scalars))[:, self.present]
        states = self.states(scalars, profile)[:, None, self.present]
        return weights * self.unit * np.where(self.logs, states, 1)

    def unknowns(self, states: np.ndarray, centre: np.ndarray, duration: float) -> np.ndarray:
        """The vector u of an orbit with these states, at the chart's own parameters."""
        states, centre = states[:, self.present], centre[self.present]
        ratios = abs(states / np.where(self.logs, centre, 1))
        relative = np.where(self.logs, ratios, states - centre)
        profile = to_logs(relative, self.logs, floor=LOG_FLOOR) / self.unit
        centre = to_logs(centre / np.where(self.persistent, self.size, 1), self.persistent)
        return np.concatenate([centre, self.first_free, [np.log(duration)], profile.ravel()])

    def direction(self, u: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """A tangent at `u`, over the centre and all the parameters."""
        params = np.zeros_like(self._params)
        params[self.region.box.columns] = tangent[self.free]
        return np.append(self.widened(tangent[: self.count] * self.centre_units(u)), params)

    def derivatives(
        self, scalars: np.ndarray, points: np.ndarray, variations: VariationalSolutions
    ) -> np.ndarray:
        """The table that `BoundaryValueProblem.derivatives` describes, with the variational
        equations."""
        used = self.free.stop + 1 + variations.generalized
        if variations not in self._compiled:
            shape = self.present, self.absent, self.logs, self.region.box.columns
            conserved = self.region.equations.conserved if self.totals else None
            self._compiled[variations] = _compiled(
                self.region.field, conserved, *(tuple(a.tolist()) for a in shape), variations
            )
        shared = np.concatenate([self.centres(scalars), scalars[self.count : used], self._fixed])
        table = self._compiled[variations](points, shared)
        if self._any_persistent:
            table[..., 1 + points.shape[1] :][..., : self.count] *= self.centre_units(scalars)
        if used == len(scalars):
            return table
        return np.concatenate([table, np.zeros((*table.shape[:2], len(scalars) - used))], axis=2)

    def transverse_jacobians(self, scalars: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The Jacobians among the absent species, in their units and that of the duration."""
        states = np.where(self.absent, NEARLY_ABSENT, self.states(scalars, points))
        params = np.tile(self.params(scalars), (len(states), 1))
        _, jacobians = linearise(self.region.equations.field, states, params, LARGE_TILE)
        ratios = self.duration(scalars) * self.absent_unit / self.absent_unit[:, None]
        return ratios * jacobians[:, self.absent][:, :, self.absent]


@cached
def _compiled(
    field: Field,
    conserved: Conserved | None,
    present: tuple[bool, ...],
    is_absent: tuple[bool, ...],
    logs: tuple[bool, ...],
    columns: tuple[int, ...],
    variations: VariationalSolutions,
) -> RowFunction:
    """The compiled right-hand side in the chart, with its Jacobian."""
    count, kept, absent = len(logs), np.flatnonzero(present), np.flatnonzero(is_absent)
    used = count + len(columns) + 1 + variations.generalized

    def rhs(point: jax.Array, scalars: jax.Array, shared: jax.Array) -> jax.Array:
        centre = scalars[:count]
        cuts = np.cumsum([count, len(absent), len(present)])
        unit, absent_unit, initial, fixed = jnp.split(shared[used:], cuts)
        params = list(fixed)
        for axis, column in enumerate(columns):
            params[column] = scalars[count + axis]
        values = jnp.stack(params) if params else jnp.zeros(0)
        duration = jnp.exp(scalars[count + len(columns)])

        def state(w: jax.Array) -> jax.Array:
            parts = iter(
                centre[i] * jnp.exp(jnp.maximum(unit[i] * w[i], _LEAST_LOG))
                if log
                else centre[i] + unit[i] * w[i]
                for i, log in enumerate(logs)
            )
            return jnp.stack([next(parts) if is_there else 0.0 for is_there in present])

        def rate(w: jax.Array) -> jax.Array:
            x = state(w)
            f = autonomous_rhs(field, x, values)
            rates = [_per_capita(f[j], x[j]) if logs[i] else f[j] for i, j in enumerate(kept)]
            own = duration * jnp.stack(rates) / unit
            if conserved is None:
                return own
            totals, units = slice(conserved.closed), unit * jnp.where(np.array(logs), x[kept], 1)
            gradients = lax.stop_gradient(conserved.matrix(values)[totals, kept] * units)
            excess = conserved.excess(x, values, initial)[totals]
            return own - RESTORING * right_inverse(gradients) @ excess

        w, found = point[:count], [rate(point[:count])]
        for v in jnp.split(point[count:], variations.count) if variations.count else ():
            if variations.transverse:
                x, parts = (
                    jnp.where(np.array(is_absent), NEARLY_ABSENT, state(w)),
                    iter(v * absent_unit),
                )
                perturbation = jnp.stack([next(parts) if is_it else 0.0 for is_it in is_absent])
                _, change = jax.jvp(
                    lambda x: autonomous_rhs(field, x, values), (x,), (perturbation,)
                )
                found.append(duration * jnp.stack([change[i] for i in absent]) / absent_unit)
            else:
                found.append(
                    jax.jvp(rate, (w,), (v,))[1] + variations.generalized * scalars[-1] * found[0]
                )
        return jnp.concatenate(found)

    def one(point: jax.Array, shared: jax.Array) -> jax.Array:
        both = jnp.append(point, shared[:used])
        return with_jacobian(lambda both: rhs(both[:width], both[width:], shared), both)

    width = count + variations.count * (len(absent) if variations.transverse else count)
    sizes = width, used + count + len(absent) + len(present) + field.layout.parameter_count
    key = field, conserved, present, is_absent, logs, columns, variations
    return compiled_rows(one, key, sizes, _TILE)


@jax.custom_jvp
def _per_capita(rate: jax.Array, population: jax.Array) -> jax.Array:
    """The per-capita growth rate, with derivatives that never square a tiny number."""
    return rate / population


@_per_capita.defjvp
def _per_capita_rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    value = _per_capita(*primals)
    return value, _per_capita(tangents[0] - value * tangents[1], primals[1])
