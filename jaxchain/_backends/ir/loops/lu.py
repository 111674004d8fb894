"""Sparse LU factorisation of a large matrix, as loops over tables.

Doolittle's form gives each entry of the factors, and of a solution, from earlier ones:

    x[target] = (x[target] - sum of factor[left] * x[right]) / factor[divisor]

The pattern is known when it is compiled, so the places of all those terms are listed once. As in
sparse_lu.py, the pivots are on the diagonal.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from jaxchain._backends.ir.graph import Untranslatable
from jaxchain._backends.ir.instructions import Substitutions
from jaxchain._backends.ir.tables import Table

# Beyond so many multiply-adds the tables take too long to compile. A dense matrix has n**3 / 3.
_MOST_ELIMINATIONS = 1_200_000

SUBSTITUTE = Primitive("jaxchain_substitute")
"""Applies its `steps` to each row of its first operand. The factors are its second, or else the row
itself."""

SUBSTITUTE.def_abstract_eval(lambda rows, *factors, steps: rows)


@dataclass(frozen=True, eq=False)
class Elimination:
    """The plan for the matrices with one pattern. Only the translator can evaluate its methods."""

    entries: tuple[np.ndarray, np.ndarray]  # The rows and columns of the factors', with the fill.
    diagonal: np.ndarray  # The place of each pivot among them.
    factoring: Substitutions
    solving: Substitutions

    def factors_of(self, matrix: jax.Array, shift: jax.Array) -> jax.Array:
        """The entries of L and U for `shift * I - matrix`, and then a 1 for L's diagonal."""
        entries = jnp.where(np.equal(*self.entries), shift, 0) - matrix[self.entries]
        return SUBSTITUTE.bind(jnp.append(entries, 1)[None], steps=self.factoring)[0]

    def solved(self, factors: jax.Array, rows: jax.Array) -> jax.Array:
        """The solutions (k, n) for the right-hand sides (k, n)."""
        return SUBSTITUTE.bind(rows, factors, steps=self.solving)


def elimination_for(pattern: np.ndarray) -> Elimination:
    """The plan for a mask of the entries that may not be zero."""
    order, filled = _markowitz(pattern)
    rank, (rows, columns) = np.argsort(order), np.nonzero(filled)
    # An entry is final at the first pivot in its row or column. L's wait for the pivot itself.
    is_lower = rank[rows] > rank[columns]
    by_turn = np.lexsort((is_lower, np.minimum(rank[rows], rank[columns])))
    rows, columns, is_lower = rows[by_turn], columns[by_turn], is_lower[by_turn]
    place, one = np.zeros(filled.shape, np.int32), len(rows)
    place[rows, columns] = np.arange(one)

    terms = []
    for k in order:
        below, beside = (
            np.flatnonzero(line & (rank > rank[k])) for line in (filled[:, k], filled[k])
        )
        i, j = (index.ravel() for index in np.meshgrid(below, beside, indexing="ij"))
        terms.append((place[i, j], place[i, k], place[k, j]))
    divisors = np.where(is_lower, place[columns, columns], one)
    factoring = _steps(np.arange(one), divisors, *map(np.concatenate, zip(*terms, strict=True)))

    # Forward with L in the pivots' order, and then back with U. The newest terms come last.
    size, off = len(order), np.flatnonzero(rows != columns)
    turns = np.where(is_lower, rank[rows], 2 * size - 1 - rank[rows])
    off = off[np.argsort(np.where(is_lower, rank[columns], -rank[columns])[off], kind="stable")]
    targets = np.append(order, order[::-1])
    divisors = np.append(np.full(size, one), place[order, order][::-1])
    solving = _steps(targets, divisors, turns[off], off, columns[off])
    return Elimination((rows, columns), place.diagonal().copy(), factoring, solving)


def _markowitz(pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the pivots that keeps the fill small, and the pattern with that fill."""
    size = len(pattern)
    one = np.eye(size, dtype=bool)
    left, filled, has_own = pattern & ~one, pattern | one, pattern.diagonal().copy()
    counts, order, work = np.array([left.sum(axis=0), left.sum(axis=1)]), list[int](), 0
    is_used = np.zeros(size, bool)
    for _ in range(size):
        fill = counts.prod(axis=0)
        # A pivot that is the shift alone vanishes as steps grow, so it waits for fill.
        order.append(k := int(np.lexsort((fill, (fill > 0) & ~has_own, is_used))[0]))
        if (work := work + fill[k]) > _MOST_ELIMINATIONS:
            raise Untranslatable(f"the factorisation of so large a Jacobian ({size} components)")
        below, beside = np.flatnonzero(left[:, k]), np.flatnonzero(left[k])
        left[:, k] = left[k] = False
        block = np.ix_(below, beside)
        left[block], filled[block], is_used[k] = ~one[block], True, True
        has_own[np.intersect1d(below, beside)] = True
        counts[0, beside], counts[1, below] = left[:, beside].sum(axis=0), left[below].sum(axis=1)
    return np.array(order), filled


def _steps(
    targets: np.ndarray, divisors: np.ndarray, owners: np.ndarray, *factors: np.ndarray
) -> Substitutions:
    """`owners` gives the step to which each term belongs, and `factors` its two places."""
    by_step = np.argsort(owners, kind="stable")
    ends = np.cumsum(np.bincount(owners, minlength=len(targets)))
    # With a last term that is never read, so that no table is empty.
    columns = targets, divisors, ends, *(np.pad(places[by_step], (0, 1)) for places in factors)
    return Substitutions(*(Table.of(column.astype(np.int32)) for column in columns))
