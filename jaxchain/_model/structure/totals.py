"""Conserved totals: the weights c for which c . f(t, y, p) is zero at every time and state.

With the field multiplied out, that is one linear equation in c for each product of atoms. They
are solved by Gaussian elimination, in which an entry is zero only if it is lost in the rounding of
its own terms. So a leak is found however slow it is, and units do not matter.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import cached

from .expansion import Coefficient, Expansion, Monomial, Polynomial, expansion_of, times

_LEAST_PIVOTS = 0.1, 1e-4, 1e-8, 0  # Of the magnitude of their terms, in each pass over the rows.


class _Equations(NamedTuple):
    """The sparse matrix of the equations for c, with entries that depend on the parameters.

    Its first `identities` columns are not rates, but sums such as x/(x+y) + y/(x+y) - 1, which
    are zero though their terms differ.
    """

    expansion: Expansion
    rows: np.ndarray
    columns: np.ndarray
    entries: list[Polynomial]
    identities: int
    width: int


class _Elimination(NamedTuple):
    """The entries that the first member's elimination read, and its pivots (row, column)."""

    entries: np.ndarray
    pivots: list[tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Totals:
    """The conserved totals `matrix @ state`. The columns `pivots` of `matrix` are the identity."""

    matrix: np.ndarray  # (total, component)
    pivots: np.ndarray
    _recipe: tuple[_Equations, _Elimination] | None = None  # None if the weights are constant.

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def varies(self) -> bool:
        """Whether the weights change with the free parameters."""
        return self._recipe is not None

    def at(self, params: Any) -> Any:
        """The matrix at other values of the free parameters, which may be traced."""
        if self._recipe is None:
            return self.matrix
        equations, (entries, pivots) = self._recipe
        xp = np if isinstance(params, np.ndarray) else jnp
        used = [equations.entries[entry] for entry in entries]
        values = equations.expansion.at_params(used, xp.asarray(params))
        unit, rows = np.eye(equations.width), dict.fromkeys(equations.rows[entries], 0.0)
        for entry, (value, _) in zip(entries, values, strict=True):
            rows[equations.rows[entry]] += value * unit[equations.columns[entry]]
        basis = xp.asarray(unit)
        for row, column in pivots:
            residuals = basis @ rows[row]
            basis = basis - (residuals / residuals[column])[:, None] * basis[column]
        return basis[equations.identities + self.pivots, equations.identities :]


def totals_of(field: Field, params: np.ndarray, free: Sequence[int] = ()) -> Totals:
    """The totals at these parameters that persist as those with the indices `free` change."""
    equations, free = _equations_of(field), list(free)
    trials = np.tile(np.asarray(params, float), (2, 1))
    changes = 0.1 * generic_numbers(2, len(free))
    trials[:, free] += changes * np.where(trials[:, free] == 0, 1, trials[:, free])
    (matrix, other), elimination = _null_spaces(equations, trials)
    pivots = np.flatnonzero(matrix.any(axis=1))
    if np.allclose(matrix, other, rtol=equations.expansion.rounding, atol=0):
        return Totals(matrix[pivots], pivots)
    varying = Totals(matrix[pivots], pivots, (equations, elimination))
    with np.errstate(all="ignore"):
        return Totals(varying.at(np.asarray(params, float)), pivots, varying._recipe)


def totals_by_member(field: Field, params: np.ndarray) -> np.ndarray:
    """The totals (member, component, component) for each row of `params`.

    A member's row i holds the weights of its total whose pivot is component i, or zeros.
    """
    return _null_spaces(_equations_of(field), np.asarray(params, float))[0]


@cached
def _equations_of(field: Field) -> _Equations:
    expansion = expansion_of(field)
    rates = [expansion.by_variables(expansion.of[rate]) for rate in expansion.graph.rhs]
    columns = [*_identities(expansion, {term for rate in rates for term in rate}), *rates]
    # Elimination takes the rows in order, so those with the least cancellation come first.
    doubt: dict[Monomial, float] = {}
    for column in columns:
        for term, entry in column.items():
            own = sum(magnitude / abs(value) for value, magnitude in entry.values())
            doubt[term] = max(doubt.get(term, 0), own)
    rows = {term: row for row, term in enumerate(sorted(doubt, key=doubt.__getitem__))}
    places = [(rows[term], number) for number, column in enumerate(columns) for term in column]
    entries = [entry for column in columns for entry in column.values()]
    in_rows, in_columns = np.array(places, int).reshape(-1, 2).T
    count = len(columns)
    return _Equations(expansion, in_rows, in_columns, entries, count - len(rates), count)


def _identities(expansion: Expansion, terms: set[Monomial]) -> list[dict[Monomial, Polynomial]]:
    """The sums m D / D - m, for each denominator D and each m that the field has all of m D / D."""
    found = []
    for atom, denominator in expansion.denominators.items():
        parts = [] if atom in expansion.fixed else list(expansion.by_variables(denominator))
        for term in sorted(terms) if parts else ():
            factor = times(term, parts[0], -1)
            if dict(term).get(atom, 0) < 0 and all(times(factor, part) in terms for part in parts):
                one = Coefficient(1.0, 1.0)
                expanded = expansion.product({factor: one}, denominator)
                cancelled = {times(factor, ((atom, 1),)): one}
                found.append(expansion.by_variables(expansion.sum(expanded, cancelled, -1)))
    return found


def _null_spaces(equations: _Equations, params: np.ndarray) -> tuple[np.ndarray, _Elimination]:
    """The result of `totals_by_member`, and how the first member's was found."""
    count, first, rounding = len(params), equations.identities, equations.expansion.rounding
    table = np.empty((2, count, len(equations.entries)))
    for place, entry in enumerate(equations.expansion.at_params(equations.entries, params)):
        table[0, :, place], table[1, :, place] = entry
    # An entry that is not finite rules out every total that it could belong to.
    arbitrary = generic_numbers(len(equations.entries))
    table = np.where(np.isfinite(table).all(axis=0), table, arbitrary)
    present = abs(table[0]) > rounding * table[1]

    totals = np.zeros((count, equations.width - first, equations.width - first))
    remaining, recipe = np.arange(count), None
    while len(remaining):
        alike = (present[remaining] == present[remaining[0]]).all(axis=1)
        members, remaining = remaining[alike], remaining[~alike]
        entries, columns = _without_lone_terms(equations, present[members[0]])
        rows, in_rows = np.unique(equations.rows[entries], return_inverse=True)
        dense = np.zeros((2, len(members), len(rows), len(columns)))
        in_columns = np.searchsorted(columns, equations.columns[entries])
        dense[:, :, in_rows, in_columns] = table[:, members][:, :, entries]
        basis, pivots = _eliminate(dense[0], dense[1], rounding)
        own = columns >= first
        places = columns[own] - first
        totals[np.ix_(members, places, places)] = basis[:, own][:, :, own]
        recipe = recipe or _Elimination(entries, [(rows[i], columns[j]) for i, j in pivots])
    return totals, recipe or _Elimination(np.zeros(0, int), [])


def _without_lone_terms(equations: _Equations, present: np.ndarray) -> tuple[np.ndarray, ...]:
    """The entries and the columns that are left, once each rate that has a term of its own is
    ruled out. Most models have none left."""
    entries, left = np.flatnonzero(present), np.ones(equations.width, bool)
    while len(entries):
        rows = equations.rows[entries]
        if not (alone := np.bincount(rows)[rows] == 1).any():
            break
        left[equations.columns[entries[alone]]] = False
        entries = entries[left[equations.columns[entries]]]
    return entries, np.flatnonzero(left)


def _eliminate(
    values: np.ndarray, magnitudes: np.ndarray, rounding: float
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """A basis (member, vector, column) of each matrix's null space, with zeros for the vectors
    that it lacks; and the first member's pivots."""
    count, _, width = values.shape
    basis = np.tile(np.eye(width), (count, 1, 1))
    bounds, members, pivots = basis.copy(), np.arange(count), []
    # A pivot that is what remains of larger terms would pass their rounding on, so it waits.
    for least, row in itertools.product(_LEAST_PIVOTS, range(values.shape[1] if width else 0)):
        used = np.flatnonzero(values[0, row])
        residuals = (basis[:, :, used] * values[:, row][:, None, used]).sum(axis=2)
        noise = rounding * (bounds[:, :, used] * magnitudes[:, row][:, None, used]).sum(axis=2)
        residuals[abs(residuals) <= noise] = 0
        column = (residuals != 0).argmax(axis=1)
        residuals[abs(residuals[members, column]) * rounding < least * noise[members, column]] = 0
        if not residuals.any():
            continue
        pivot = residuals[members, column]
        factors = (residuals / np.where(pivot == 0, 1, pivot)[:, None])[:, :, None]
        basis = basis - factors * basis[members, None, column]
        bounds = bounds + abs(factors) * bounds[members, None, column]
        basis[abs(basis) <= rounding * bounds] = 0
        bounds[basis == 0] = 0
        pivots += [(row, int(column[0]))] * bool(pivot[0])
    whole = np.rint(basis)
    return np.where(abs(basis - whole) <= rounding * abs(whole), whole, basis), pivots
