"""The linear systems (shift I - J) x = b of a Rosenbrock step, for an augmented state.

Each row of the augmented state is driven only by itself and by rows of earlier levels, so J is
block triangular. Only its diagonal blocks are factorised, and most are the state's own Jacobian.

No rows are swapped. So the solution does not depend on the units, a population of 1e-200 keeps
its digits, and an absent one stays exactly zero. A pivot that is too small shows as growth of the
later ones, and the step is then refused: in a shorter step the shift dominates every pivot.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxchain._backends.ir import sparse_lu
from jaxchain._backends.ir.loops.lu import Elimination, elimination_for
from jaxchain._backends.program import SPARSE
from jaxchain._model.field import Field
from jaxchain._model.structure.colouring import column_colours, directions_of
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._util.cache import cached

from .base import Block, Levels

Linear = Callable[[jax.Array], jax.Array]
"""A linear map of arrays (row, component)."""

_UNROLLED = 6  # The size up to which XLA's elimination is no loop.


class LinearAlgebra(Protocol):
    """The functions of `sparse_lu`, or the same in loops or for XLA."""

    def matrix_of(self, product: Linear, like: jax.Array) -> jax.Array:
        """The `pruned` matrix of a linear map of vectors."""

    def reciprocals(self, factors: jax.Array) -> jax.Array:
        """Those of the pivots."""

    def for_other_matrices(self) -> "LinearAlgebra":
        """The same for a block that does not have the pattern of the state's Jacobian."""

    def pruned(self, derivatives: jax.Array) -> jax.Array: ...
    def factors_of(self, matrix: jax.Array, shift: jax.Array) -> jax.Array: ...
    def solved(self, factors: jax.Array, rows: jax.Array) -> jax.Array: ...


class _WrittenOut:
    """What is common to those whose factors are the arrays L and U, as in `sparse_lu`."""

    def matrix_of(self: LinearAlgebra, product: Linear, like: jax.Array) -> jax.Array:
        axes = sparse(np.eye(len(like), dtype=like.dtype))
        return self.pruned(jax.vmap(product, out_axes=1)(axes))

    def reciprocals(self, factors: jax.Array) -> jax.Array:
        return diagonal(factors[1])

    def for_other_matrices(self: LinearAlgebra) -> LinearAlgebra:
        return self


@dataclass(frozen=True)
class SparseLU(_WrittenOut):
    """For the compiled back ends."""

    pruned = staticmethod(sparse_lu.pruned)
    factors_of = staticmethod(sparse_lu.factors_of)
    solved = staticmethod(sparse_lu.solved)


@dataclass(frozen=True)
class LoopedLU:
    """For the compiled back ends, if the `field` has many components."""

    field: Field
    is_dense: bool = False

    def pruned(self, derivatives: jax.Array) -> jax.Array:
        return DenseLU().pruned(derivatives)

    def matrix_of(self, product: Linear, like: jax.Array) -> jax.Array:
        colours = np.arange(len(like)) if self.is_dense else column_colours(self.field)
        columns = self.pruned(jax.vmap(product)(jnp.asarray(directions_of(colours, like.dtype))))
        return jnp.where(self._pattern | np.eye(len(like), dtype=bool), columns[colours].T, 0)

    def factors_of(self, matrix: jax.Array, shift: jax.Array) -> jax.Array:
        return _elimination(self).factors_of(matrix, shift)

    def reciprocals(self, factors: jax.Array) -> jax.Array:
        return 1 / factors[_elimination(self).diagonal]

    def solved(self, factors: jax.Array, rows: jax.Array) -> jax.Array:
        return _elimination(self).solved(factors, rows)

    def for_other_matrices(self) -> LinearAlgebra:
        return LoopedLU(self.field, is_dense=True)

    @property
    def _pattern(self) -> np.ndarray:
        return dependence_of(self.field).reads | self.is_dense


@cached
def _elimination(algebra: LoopedLU) -> Elimination:
    return elimination_for(algebra._pattern)


@dataclass(frozen=True)
class DenseLU(_WrittenOut):
    """For XLA. LAPACK's factorisation would swap rows."""

    def pruned(self, derivatives: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(derivatives), derivatives, 0)

    def factors_of(self, matrix: jax.Array, shift: jax.Array) -> jax.Array:
        size = len(matrix)
        places, one = jnp.arange(size), jnp.eye(size, dtype=matrix.dtype)

        def eliminated(k: jax.Array, both: jax.Array) -> jax.Array:
            multipliers = jnp.where(places > k, both[:, k] / both[k, k], 0)[:, None]
            updated = jnp.where(places == k, multipliers, both - multipliers * both[k])
            return jnp.where((places[:, None] > k) & (places >= k), updated, both)

        both = lax.fori_loop(
            0, size - 1, eliminated, shift * one - matrix, unroll=size <= _UNROLLED
        )
        return jnp.stack([jnp.tril(both, -1), jnp.triu(both, 1) + one / jnp.diagonal(both)])

    def solved(self, factors: jax.Array, rows: jax.Array) -> jax.Array:
        lower, upper = factors
        reciprocals = jnp.diagonal(upper)[:, None]
        half = lax.linalg.triangular_solve(
            lower, rows.T, left_side=True, lower=True, unit_diagonal=True
        )
        return lax.linalg.triangular_solve(
            reciprocals * upper, reciprocals * half, left_side=True, unit_diagonal=True
        ).T


class ShiftedSystem(NamedTuple):
    """A factorised system."""

    solve: Linear
    jacobian: jax.Array  # That of the state alone.
    is_accurate: jax.Array  # Whether the solutions keep at least half of their digits.


def shifted_system(
    algebra: LinearAlgebra, rhs: Linear, y: jax.Array, shift: jax.Array, levels: Levels
) -> ShiftedSystem:
    """The system for the Jacobian of `rhs` at `y`. `rhs` may also be given row 0 alone."""
    jacobian = _diagonal_block(algebra, jax.linearize(rhs, y[:1])[1], y[:1], 0)
    linear = jax.jit(jax.linearize(rhs, y)[1]) if len(y) > 1 else None
    factors, checks = dict[Block | None, jax.Array](), list[jax.Array]()

    def key(block: Block) -> Block | None:
        return block if block.jacobian == "own" else None

    def algebra_of(block: Block) -> LinearAlgebra:
        return algebra.for_other_matrices() if key(block) else algebra

    for block in (block for level in levels for block in level if block.jacobian != "zero"):
        if key(block) not in factors:
            matrix, own = jacobian, algebra_of(block)
            if linear and key(block):
                matrix = _diagonal_block(own, linear, y, block.rows[0])
            factors[key(block)] = found = own.factors_of(matrix, shift)
            checks.append(_has_small_growth(matrix, shift, own.reciprocals(found)))

    def solve(given: jax.Array) -> jax.Array:
        rows = sparse(np.zeros(y.shape, y.dtype))
        for number, level in enumerate(levels):
            driven = given + algebra.pruned(linear(rows)) if linear and number else given
            for block in level:
                sides = driven[np.array(block.rows)]
                if block.jacobian == "zero":
                    found = sides * (1 / shift)
                else:
                    found = algebra_of(block).solved(factors[key(block)], sides)
                rows = rows.at[np.array(block.rows)].set(found)
        return rows

    return ShiftedSystem(jax.jit(solve), jacobian, jnp.stack(checks).all())


def _diagonal_block(algebra: LinearAlgebra, linear: Linear, y: jax.Array, row: int) -> jax.Array:
    """The matrix by which a row drives itself."""
    zeros = sparse(np.zeros(y.shape, y.dtype))

    def product(vector: jax.Array) -> jax.Array:
        return linear(jnp.concatenate([zeros[:row], vector[None], zeros[row + 1 :]]))[row]

    return algebra.matrix_of(product, y[0])


def diagonal(matrix: jax.Array) -> jax.Array:
    """As a slice, which is quicker to translate than the gather of `jnp.diagonal`."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _has_small_growth(matrix: jax.Array, shift: jax.Array, reciprocals: jax.Array) -> jax.Array:
    """Wilkinson's growth factor, of the diagonal alone, since that has no units."""
    given = jnp.sum(abs(diagonal(matrix))) + shift
    most = given * float(np.finfo(matrix.dtype).eps) ** -0.5
    return (abs(reciprocals) * most > 1).all()


def sparse(constant: np.ndarray) -> jax.Array:
    """The array, whose zeros the translator drops from every product."""
    return checkpoint_name(jnp.asarray(constant), SPARSE)
