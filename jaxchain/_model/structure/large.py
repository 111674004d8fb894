"""Operations on large arrays, as a few nodes of a field's graph.

A product with a constant matrix has a node for each row, with one more operation:

    linear   the sum of its arguments, each times its weight; the weights are its `detail`

Any other operation on very many entries is opaque, and so is a parameter that has so many. Those
entries share one node, so whatever is taken from them is opaque too.
"""

import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxchain._backends.ir.graph import Node
from jaxchain._backends.ir.tables import Value, is_constant, nodes_of, numbers_in

MOST_DENSE = 1024
"""The entries of a constant array up to which each is a node, its zeros too."""

MOST_ENTRIES = 12_000
"""Of an array whose entries all vary. Each would be visited by every analysis."""

_MOST_WRITTEN_OUT = 8  # Terms of one row.


def is_condensed(value: Value) -> bool:
    """Whether it is a large array whose entries share one opaque node."""
    is_large = isinstance(value, np.ndarray) and value.size > MOST_ENTRIES
    return is_large and not any(nodes_of(value).strides) and nodes_of(value).flat[0].op == "opaque"


def entries_in(eqn: JaxprEqn) -> int:
    """The size of the equation's largest array."""
    return max(math.prod(getattr(var.aval, "shape", ())) for var in (*eqn.invars, *eqn.outvars))


def constant_product(eqn: JaxprEqn, args: list[Value]) -> np.ndarray | None:
    """The result of a `dot_general`, if just one operand is a large constant."""
    (summed, batch), sides = eqn.params["dimension_numbers"], [*map(is_constant, args)]
    if sum(sides) != 1 or batch[0] or args[side := sides.index(True)].size <= MOST_DENSE:
        return None
    out: Any = eqn.outvars[0].aval

    def as_rows(array: np.ndarray, axes: Any) -> np.ndarray:
        length = math.prod(array.shape[axis] for axis in axes)
        return np.moveaxis(array, axes, range(-len(axes), 0)).reshape(-1, length)

    [matrix] = numbers_in(eqn.invars[side : side + 1], args[side : side + 1])
    rows, vectors = (
        as_rows(matrix, summed[side]),
        as_rows(nodes_of(args[1 - side]), summed[1 - side]),
    )
    sums = np.array([[_sum(row, vector, out.dtype) for vector in vectors] for row in rows], object)
    return (sums.T if side else sums).reshape(out.shape)


def _sum(weights: np.ndarray, vector: np.ndarray, dtype: np.dtype) -> Node:
    graph, terms, weights = vector[0].graph, vector[weights != 0], weights[weights != 0].tolist()
    if len(terms) > _MOST_WRITTEN_OUT and terms[0].dtype == dtype:
        return graph.node("linear", dtype, tuple(terms), tuple(weights))
    products = (term.convert(dtype) * weight for term, weight in zip(terms, weights, strict=True))
    return sum(products, graph.constant(0, dtype))
