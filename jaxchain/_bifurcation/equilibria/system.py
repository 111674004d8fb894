"""The defining system of every curve of equilibria.

The unknowns are the state x and the free parameters, and then a block for each condition:

    f = 0
    a zero eigenvalue:        w J = 0              w, a left null vector
      where f = 0 persists:   w df/dparams = 0
    two that sum to zero:     J V = V L, tr L = 0  V, the plane that they span; L, 2 x 2

A Hopf pair has det L = omega^2. Nothing is singular as det L passes through zero, and a zero
block with a pair serves zero-Hopf and Bogdanov-Takens lines alike. Where an equilibrium persists
through its zero eigenvalue, f = 0 loses one rank, and the extra equations restore it.

If the model has totals or counters, f stands for the stabilised field of `Constraints.gains`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.rows import with_jacobian
from jaxchain._bifurcation.normal_forms.degeneracy import (
    Function,
    first_lyapunov,
    lyapunov_systems,
    quadratic_term,
)
from jaxchain._model.conserved import Conserved
from jaxchain._model.derivatives import autonomous_rhs
from jaxchain._model.equations import NEARLY_ABSENT
from jaxchain._model.field import Field


class Stabilisation(NamedTuple):
    """The term -gains @ matrix @ (state - start), and the counters whose rates it replaces."""

    gains: np.ndarray
    matrix: np.ndarray
    start: np.ndarray  # With zeros in place of the freed values.
    freed: np.ndarray  # (parameter, component): ones that put each of those in its place.
    counters: np.ndarray


class SystemData(NamedTuple):
    """What an `EquilibriumSystem` reads at run time, so that it may change without compiling."""

    params: np.ndarray  # With zeros in place of the free ones.
    free: np.ndarray  # (free parameter, parameter): ones that put each in its place.
    size: np.ndarray  # Of each component.
    rate: np.ndarray  # At which each component changes, in units of its size.
    absent: np.ndarray  # Components held at zero.
    block: np.ndarray  # Components on which the critical eigenvectors may lie.
    persists: np.ndarray  # The free parameters' widths if the equilibrium persists, or zeros.
    frequency_scale: np.ndarray  # The unit of each pair's L.
    stabilisation: Stabilisation | None


class Unknowns(NamedTuple):
    """The parts of the vector u: x, the free parameters, each w, each V and each L."""

    state: Any
    free: Any
    null_vectors: list[Any]
    planes: list[Any]
    blocks: list[Any]


@dataclass(frozen=True)
class EquilibriumSystem:
    """The defining system for `zeros` zero eigenvalues (0 or 1) and `pairs` pairs on the axis."""

    field: Field
    components: int
    zeros: int
    pairs: int
    varying: Conserved | None  # The totals, if their weights depend on the free parameters.

    def rhs(self, state: jax.Array, params: jax.Array, data: SystemData) -> jax.Array:
        """The right-hand side, with the totals kept and the counters held."""
        rates = autonomous_rhs(self.field, state, params)
        if (term := data.stabilisation) is None:
            return rates
        matrix = term.matrix if self.varying is None else self.varying.constrained(params)
        excess = matrix @ (state - term.start - params @ term.freed)
        return jnp.where(term.counters, 0, rates) - term.gains @ excess

    def split(self, u: Any) -> Unknowns:
        """The parts of `u`, along its last axis, for NumPy and JAX alike."""
        n, start = self.components, 0

        def take(*shape: int) -> Any:
            nonlocal start
            first, start = start, start + shape[0] * (shape[1] if shape[1:] else 1)
            return u[..., first:start].reshape(*u.shape[:-1], *shape)

        return Unknowns(
            take(n),
            take(1 + self.zeros + self.pairs),
            [take(n) for _ in range(self.zeros)],
            [take(n, 2) for _ in range(self.pairs)],
            [take(2, 2) for _ in range(self.pairs)],
        )

    def linearised(self, u: jax.Array, anchor: jax.Array, data: SystemData) -> jax.Array:
        """The scaled equations and then their Jacobian, as columns."""
        residual = jax.jit(self._residual)  # It is then traced once.
        jacobian = with_jacobian(lambda u: residual(u, anchor, data, NEARLY_ABSENT), u)[:, 1:]
        return jnp.concatenate([residual(u, anchor, data, 0.0)[:, None], jacobian], axis=1)

    def jacobian(self, u: jax.Array, data: SystemData) -> jax.Array:
        """The Jacobian of the right-hand side, in the units."""
        state, params = self._point(u, data)
        jacobian = with_jacobian(lambda x: self.rhs(x, params, data), state)[:, 1:]
        return jacobian * (data.size / data.size[:, None])

    def linear_problems(self, u: jax.Array, data: SystemData) -> jax.Array:
        """What must be solved for the `coefficient`: a matrix for its null vector, or the
        `lyapunov_systems`."""
        block, n = data.block, self.components
        inner = jnp.where(block[:, None] & block, self.jacobian(u, data), -jnp.diag(data.rate))
        if self.zeros:
            return inner / data.rate[:, None]
        f, pace = self._within_block(u, data), data.frequency_scale[0]
        return lyapunov_systems(f, jnp.zeros(n), inner / pace, *self._eigenpair(u))

    def coefficient(self, u: jax.Array, solved: jax.Array, data: SystemData) -> jax.Array:
        """The leading normal-form coefficient, in the units."""
        f, here = self._within_block(u, data), jnp.zeros(self.components)
        if self.zeros:
            return quadratic_term(f, here, self.split(u).null_vectors[0] / data.rate, solved)
        return first_lyapunov(f, here, self._eigenpair(u)[1], solved)

    def _point(self, u: jax.Array, data: SystemData) -> tuple[jax.Array, jax.Array]:
        at = self.split(u)
        return jnp.where(data.absent, 0, at.state), data.params + at.free @ data.free

    def _within_block(self, u: jax.Array, data: SystemData) -> Function:
        """The field as a function of a shift from the point, in the units and at a pair's pace."""
        (state, params), pace = self._point(u, data), data.frequency_scale[0] if self.pairs else 1

        @jax.jit  # Its nested derivatives are then traced once.
        def within_block(shift: jax.Array) -> jax.Array:
            # Only its higher derivatives are used, to which the stabilisation adds nothing.
            rates = autonomous_rhs(self.field, state + data.size * shift, params)
            return jnp.where(data.block, rates / data.size / pace, 0)

        return within_block

    def _eigenpair(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The pair's omega, and the unit eigenvector of i omega: (component, real or imaginary)."""
        at = self.split(u)
        [(a, b), (c, d)], (first, second) = at.blocks[0], at.planes[0].T
        omega = jnp.sqrt(a * d - b * c)
        vector = jnp.stack([b * first - a * second, omega * second], axis=1)
        return omega, vector / jnp.sqrt((vector * vector).sum())

    def _residual(
        self, u: jax.Array, anchor: jax.Array, data: SystemData, absent_value: float
    ) -> jax.Array:
        """The scaled equations. The field sees the absent components at `absent_value`."""
        at, anchored, block, n = self.split(u), self.split(anchor), data.block, self.components

        def scaled(state: jax.Array, free: jax.Array) -> jax.Array:
            return self.rhs(state, data.params + free @ data.free, data) / data.size

        state = jnp.where(data.absent, absent_value, at.state)
        rows = [jnp.where(data.absent, at.state / data.size, scaled(state, at.free) / data.rate)]
        for w, w_anchor in zip(at.null_vectors, anchored.null_vectors, strict=True):
            both = jnp.concatenate([state, at.free])
            matrix = with_jacobian(lambda x: scaled(x[:n], x[n:]), both)[:, 1:]
            by_state, by_free = jnp.split(
                (w / data.rate) @ jnp.where(block[:, None], matrix, 0), [n]
            )
            rows += [jnp.where(block, by_state * data.size, w), by_free * data.persists]
            rows.append(w_anchor @ (w - w_anchor))
        for k, (plane, small) in enumerate(zip(at.planes, at.blocks, strict=True)):
            images = jax.vmap(
                lambda v: jax.jvp(lambda x: scaled(x, at.free), (state,), (v * data.size,))[1],
                in_axes=1,
                out_axes=1,
            )(plane)
            mismatch = (images - data.frequency_scale[k] * plane @ small) / (
                data.rate + data.frequency_scale[k]
            )[:, None]
            rows += [jnp.where(block[:, None], mismatch, plane), small[0, 0] + small[1, 1]]
            rows.append(anchored.planes[k].T @ (plane - anchored.planes[k]))
        return jnp.concatenate([jnp.ravel(row) for row in rows])
