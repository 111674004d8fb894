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

from jaxchain._bifurcation.normal_forms.degeneracy import first_lyapunov, quadratic_term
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

    def residual(self, u: jax.Array, anchor: jax.Array, data: SystemData) -> jax.Array:
        return self._residual(u, anchor, data, 0.0)

    def jacobian(self, u: jax.Array, anchor: jax.Array, data: SystemData) -> jax.Array:
        return jax.jacfwd(self._residual)(u, anchor, data, NEARLY_ABSENT)

    def measure(self, u: jax.Array, data: SystemData) -> jax.Array:
        """The Jacobian, row by row, and then the leading normal-form coefficient, in the units."""
        if self.zeros + self.pairs > 1:
            return jnp.zeros(0)
        at, block = self.split(u), data.block
        state, params = jnp.where(data.absent, 0, at.state), data.params + at.free @ data.free
        jacobian = jax.jacfwd(lambda x: self.rhs(x, params, data))(state)
        jacobian *= data.size / data.size[:, None]
        inner = jnp.where(block[:, None] & block, jacobian, -jnp.diag(data.rate))

        @jax.jit  # Its nested derivatives are then traced once.
        def within_block(shift: jax.Array) -> jax.Array:
            # Only its higher derivatives are used, to which the stabilisation adds nothing.
            rates = autonomous_rhs(self.field, state + data.size * shift, params)
            return jnp.where(block, rates / data.size, 0)

        found, here = [jacobian.ravel()], jnp.zeros_like(state)
        if self.zeros:
            right = jnp.linalg.svd(inner / data.rate[:, None])[2][-1]
            left = at.null_vectors[0] / data.rate
            found.append(quadratic_term(within_block, here, left, right)[None])
        if self.pairs:
            [(a, b), (c, d)] = at.blocks[0]
            omega, pace = jnp.sqrt(a * d - b * c), data.frequency_scale[0]
            vector = at.planes[0] @ jnp.stack([b + 0j, 1j * omega - a])
            vector /= jnp.linalg.norm(vector)
            found.append(
                first_lyapunov(lambda x: within_block(x) / pace, here, inner / pace, omega, vector)[
                    None
                ]
            )
        return jnp.concatenate(found)

    def _residual(
        self, u: jax.Array, anchor: jax.Array, data: SystemData, absent_value: float
    ) -> jax.Array:
        """The scaled equations. The field sees the absent components at `absent_value`."""
        at, anchored, block = self.split(u), self.split(anchor), data.block

        def scaled(state: jax.Array, free: jax.Array) -> jax.Array:
            return self.rhs(state, data.params + free @ data.free, data) / data.size

        state = jnp.where(data.absent, absent_value, at.state)
        rows = [jnp.where(data.absent, at.state / data.size, scaled(state, at.free) / data.rate)]
        for w, w_anchor in zip(at.null_vectors, anchored.null_vectors, strict=True):
            by_state, by_free = (
                (w / data.rate) @ jnp.where(block[:, None], matrix, 0)
                for matrix in jax.jacfwd(scaled, (0, 1))(state, at.free)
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
            rows += [jnp.where(block[:, None], mismatch, plane), jnp.trace(small)]
            rows.append(anchored.planes[k].T @ (plane - anchored.planes[k]))
        return jnp.concatenate([jnp.ravel(row) for row in rows])
