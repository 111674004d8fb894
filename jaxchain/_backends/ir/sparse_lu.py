"""Sparse LU factorisation, written out on the scalar graph.

The pattern of a Jacobian is known when it is compiled, so the order of elimination is chosen once
and only the entries that are not zero cost anything. Lanes cannot swap different rows, so the
pivots are on the diagonal; the caller must check that they did not grow.
"""

import graphlib
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import Primitive

from .arrays import map_nodes
from .graph import Node, Untranslatable, dependencies

# Beyond so many multiply-adds, LLVM takes longer than XLA's loops would.
_MOST_ELIMINATIONS = 20_000
_POLYNOMIAL = frozenset({"add", "sub", "mul", "neg", "convert"})

_PRUNE, _FACTOR, _SOLVE = (Primitive(f"jaxchain_{name}") for name in ("prune", "factor", "solve"))
_PRUNE.def_abstract_eval(lambda derivatives: derivatives)
_FACTOR.def_abstract_eval(lambda matrix, shift: matrix.update(shape=(2, *matrix.shape)))
_SOLVE.def_abstract_eval(lambda factors, rows: rows)

Entries = dict[int, Node]
"""The entries of one row that are not zero, by their columns."""


def pruned(derivatives: jax.Array) -> jax.Array:
    """Derivatives without their terms that have a factor of zero, and with zero for what is not
    finite. Only the translator can evaluate this function and the next two."""
    return _PRUNE.bind(derivatives)


def factors_of(matrix: jax.Array, shift: jax.Array) -> jax.Array:
    """The factors L and U of `shift * I - matrix`, as (2, n, n). Their rows and columns are in the
    matrix's order. L's unit diagonal is left out, and U's holds the pivots' reciprocals."""
    return _FACTOR.bind(matrix, shift)


def solved(factors: jax.Array, rows: jax.Array) -> jax.Array:
    """The solutions (k, n) for the right-hand sides (k, n)."""
    return _SOLVE.bind(factors, rows)


def _prune(derivatives: np.ndarray) -> np.ndarray:
    outputs, new = list(derivatives.flat), dict[Node, Node]()
    for node in dependencies(outputs, lambda node: node.op not in (*_POLYNOMIAL, "div", "select")):
        new[node] = _without_zeros(node, [new.get(arg, arg) for arg in node.args])

    # A polynomial is finite wherever the state is, which saves the test.
    doubtful = set[Node]()
    for node in dependencies([new[node] for node in outputs]):
        if node.args and (node.op not in _POLYNOMIAL or doubtful.intersection(node.args)):
            doubtful.add(node)

    def finite(node: Node) -> Node:
        return (abs(node) < np.inf).select(node, 0) if node in doubtful else node

    return map_nodes(lambda node: finite(new[node]), derivatives)


def _without_zeros(node: Node, args: list[Node]) -> Node:
    """The node on these arguments, in which every constant zero is a structural one."""
    graph = node.graph
    if node.op == "select":
        node = args[0].select(*args[1:])
    elif node.op == "convert":
        node = args[0].convert(node.dtype)
    elif node.op in (*_POLYNOMIAL, "div"):
        node = graph.apply(node.op, *args)
    is_zero = node.dtype.kind == "f" and node.is_constant(0)
    return graph.structural_zero(node.dtype) if is_zero else node


def _factor(matrix: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Gaussian elimination in Markowitz's order, which keeps the fill small."""
    size, diagonal = len(matrix), shift.item()
    rows = {i: {j: -entry for j, entry in _entries(matrix[i]).items()} for i in range(size)}
    columns = {j: {i for i in rows if j in rows[i] and i != j} for j in rows}
    factors = np.full((2, size, size), diagonal.graph.structural_zero(diagonal.dtype))

    def cost(k: int) -> tuple[bool, int]:
        fill = len(columns[k]) * len(rows[k].keys() - {k})
        # A pivot that is the shift alone vanishes as steps grow, so it waits for fill.
        return fill > 0 and k not in rows[k], fill

    work = 0
    while rows:
        k = min(rows, key=cost)
        if (work := work + cost(k)[1]) > _MOST_ELIMINATIONS:
            raise Untranslatable(f"the factorisation of so large a Jacobian ({size} components)")
        row = rows.pop(k)
        factors[1, k, k] = reciprocal = 1 / (diagonal + row.pop(k, 0))
        for j, entry in row.items():
            factors[1, k, j] = entry
            columns[j].discard(k)
        for i in sorted(columns.pop(k)):
            factors[0, i, k] = multiplier = rows[i].pop(k) * reciprocal
            for j, entry in row.items():
                product = multiplier * entry
                rows[i][j] = rows[i][j] - product if j in rows[i] else -product
                columns[j] |= {i} - {j}
    return factors


def _solve(factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Forward and back substitution, each in an order that its factor's pattern allows."""
    lower, upper = ([_entries(row) for row in factor] for factor in factors)
    reciprocals = [row.pop(k) for k, row in enumerate(upper)]
    solutions = rows.copy()
    for factor, scales in (lower, [1] * len(lower)), (upper, reciprocals):
        order = [*graphlib.TopologicalSorter(dict(enumerate(factor))).static_order()]
        place = {k: number for number, k in enumerate(order)}
        for x in solutions:
            for k in order:
                # The newest entries come last, so that the sum can be under way before them.
                for j in sorted(factor[k], key=place.__getitem__):
                    x[k] = x[k] - factor[k][j] * x[j]
                x[k] = x[k] * scales[k]
    return solutions


def _entries(row: np.ndarray) -> Entries:
    return {j: entry for j, entry in enumerate(row) if not entry.is_constant(0)}


RULES: dict[Primitive, Callable[..., np.ndarray]] = {
    _PRUNE: _prune,
    _FACTOR: _factor,
    _SOLVE: _solve,
}
"""Each primitive on arrays of nodes."""
