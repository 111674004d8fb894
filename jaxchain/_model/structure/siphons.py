"""Siphons: sets of components that stay at zero once they all are, such as a species, or the
exposed and the infectious together. The term is that of reaction network theory.

Near zero a siphon's equations are linear, so its components become rare and recover together.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxchain._backends.ir.graph import Node
from jaxchain._model.field import Field
from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import cached

from .dependence import closure
from .forcing import name_of
from .graph import FieldGraph, evaluate, graph_of, is_regular
from .signs import ANY, ZERO, sign_rules_of

Group = tuple[int, ...]

_COMPARISONS = frozenset({"le", "lt", "max", "min"})
_SINGULAR = frozenset({"cbrt", "div", "log", "pow", "sqrt"})
_NEARLY_LINEAR = 1.1  # Above this exponent, a rare population's power is negligible beside it.


class Siphons(NamedTuple):
    """Components by their indices."""

    minimal: tuple[Group, ...]  # Siphons that hold no smaller one, and that do not overlap.
    decaying: Group  # Those that only influx can raise, if no component is negative.


def siphons_of(field: Field, params: np.ndarray | None = None) -> Siphons:
    """The siphons at these parameters, or with None those that hold at any."""
    rules = sign_rules_of(field)
    if params is None:
        return _siphons(field, bytes([ANY] * len(rules.coefficients)))
    return _siphons(field, rules.coefficient_signs(params[None])[0].tobytes())


@cached
def _siphons(field: Field, pattern: bytes) -> Siphons:
    rules, coefficients = sign_rules_of(field), np.frombuffer(pattern, np.uint8)
    one = np.eye(field.layout.dimension, dtype=bool)

    def leaving(sets: np.ndarray) -> np.ndarray:
        """Those in each row of a mask that may not stay at zero while they all are."""
        rates = rules.of_rates(np.where(sets, ZERO, ANY), coefficients, in_the_limit=True)
        return sets & (rates != ZERO)

    def largest_within(sets: np.ndarray) -> np.ndarray:
        """The largest siphon within each row of a mask."""
        every, follows = np.asarray(sets.any(axis=0)), None
        while (gone := leaving(sets)).any():
            sets = sets & ~gone
            if follows is None:  # Or a ring of patches would lose only two in each turn.
                follows = 1.0 * closure(leaving(every & ~one) & every[:, None])
            sets = sets & ~((every & ~sets) @ follows > 0)
        return sets

    alone = ~leaving(one).diagonal()
    minimal, left = [_indices(row) for row in one[alone]], ~alone
    while left.any() and (siphon := largest_within(left[None])[0]).any():
        while (smaller := largest_within(siphon & ~one[siphon])).any():
            sizes = smaller.sum(axis=1)
            siphon = smaller[np.where(sizes > 0, sizes, np.inf).argmin()]
        minimal.append(_indices(siphon))
        left = left & ~siphon

    decaying = _indices(~rules.amplifying(coefficients))
    return Siphons(tuple(minimal), decaying)


def is_singular_at_zero(field: Field, params: np.ndarray) -> np.ndarray:
    """Whether, at each row of `params`, the field may not be linear in components that are rare: it
    divides by them, compares them, or takes their logarithm or root."""
    graph, suspects = _suspects(field)
    if not suspects or any(node.op == "opaque" for node in suspects):
        return np.full(len(params), bool(suspects))
    rare = np.finfo(field.dtype).tiny ** 0.5 * generic_numbers(len(graph.state))
    given = graph.given(1, rare, params)
    operands = [arg for node in suspects for arg in node.args]
    value = dict(zip(operands, evaluate(operands, given), strict=True))

    def is_singular(node: Node) -> Any:
        first, *_, last = (abs(value[arg]) < rare.max() ** 0.2 for arg in 2 * node.args)
        if name_of(node) == "pow":
            return first & (value[node.args[1]] < _NEARLY_LINEAR)
        return last if node.op == "div" else first & last

    return functools.reduce(np.logical_or, map(is_singular, suspects), np.zeros(len(params), bool))


@cached
def _suspects(field: Field) -> tuple[FieldGraph, list[Node]]:
    """With their graph, which `graph_of` may have dropped and made anew by the next call."""
    graph = graph_of(field)

    def is_suspect(node: Node) -> bool:
        if name_of(node) in _COMPARISONS:
            return all(map(graph.reads_state, node.args))
        if name_of(node) in _SINGULAR:
            return graph.reads_state(node.args[-1 if node.op == "div" else 0])
        return node.op == "opaque" and not is_regular(node) and graph.reads_state(node)

    return graph, [*filter(is_suspect, graph.nodes)]


def mask_of(group: Group, state: Any) -> np.ndarray:
    """The group as a mask of the components of `state`."""
    return np.isin(np.arange(len(state)), group)


def _indices(mask: np.ndarray) -> Group:
    return tuple(np.flatnonzero(mask).tolist())
