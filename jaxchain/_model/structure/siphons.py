"""Siphons: sets of components that stay at zero once they all are, such as a species, or the
exposed and the infectious together. The term is that of reaction network theory.

Near zero a siphon's equations are linear, so its components become rare and recover together.
"""

import functools
from collections.abc import Iterator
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
    return _siphons(field, _pattern_of(field, params))


def overlapping_siphons_of(field: Field, params: np.ndarray) -> tuple[Group, ...]:
    """The `minimal` siphons, those that cut across them, and those that they feed.

    An infection in several patches cuts across the hosts of each. A patch that only receives is
    in a siphon with its source.
    """
    return _overlapping(field, _pattern_of(field, params))


def _pattern_of(field: Field, params: np.ndarray | None) -> bytes:
    rules = sign_rules_of(field)
    if params is None:
        return bytes([ANY] * len(rules.coefficients))
    return rules.coefficient_signs(params[None])[0].tobytes()


class _Search:
    """Sets of components are the rows of masks."""

    def __init__(self, field: Field, pattern: bytes) -> None:
        self.rules, self.coefficients = sign_rules_of(field), np.frombuffer(pattern, np.uint8)
        self.one = np.eye(field.layout.dimension, dtype=bool)

    def leaving(self, sets: np.ndarray) -> np.ndarray:
        """Those in each set that may not stay at zero while they all are."""
        signs = np.where(sets, ZERO, ANY)
        return sets & (self.rules.of_rates(signs, self.coefficients, in_the_limit=True) != ZERO)

    def feeding(self, among: np.ndarray) -> np.ndarray:
        """Whether i raises j from zero with no help from the rest, directly or through others."""
        return closure(self.leaving(among & ~self.one) & among[:, None])

    def largest_within(self, sets: np.ndarray) -> np.ndarray:
        """The largest siphon within each set."""
        every, follows = np.asarray(sets.any(axis=0)), None
        while (gone := self.leaving(sets)).any():
            sets = sets & ~gone
            if follows is None:  # Or a ring of patches would lose only two in each turn.
                follows = 1.0 * self.feeding(every)
            sets = sets & ~((every & ~sets) @ follows > 0)
        return sets

    def minimal_within(self, left: np.ndarray) -> Iterator[Group]:
        while left.any() and (siphon := self.largest_within(left[None])[0]).any():
            while (smaller := self.largest_within(siphon & ~self.one[siphon])).any():
                sizes = smaller.sum(axis=1)
                siphon = smaller[np.where(sizes > 0, sizes, np.inf).argmin()]
            yield _indices(siphon)
            left = left & ~siphon


@cached
def _siphons(field: Field, pattern: bytes) -> Siphons:
    search = _Search(field, pattern)
    alone = ~search.leaving(search.one).diagonal()
    minimal = *map(_indices, search.one[alone]), *search.minimal_within(~alone)
    return Siphons(minimal, _indices(~search.rules.amplifying(search.coefficients)))


@cached
def _overlapping(field: Field, pattern: bytes) -> tuple[Group, ...]:
    search, found = _Search(field, pattern), _siphons(field, pattern).minimal
    every, newest = search.largest_within(np.ones_like(search.one[:1]))[0], found
    left = every & ~mask_of(tuple(group[0] for group in found if len(group) == 1), every)
    if not left.any():
        return found
    feeds = search.feeding(every)
    while newest:
        # Hosts come last in their siphon's chain of influxes. Without them, look again.
        for group in map(list, newest):
            within = feeds[np.ix_(group, group)]
            left[group] &= (within & ~within.T).any(axis=1)
        found += (newest := tuple(search.minimal_within(left)))

    masks = np.array([mask_of(group, every) for group in found]).reshape(-1, len(every))
    sources = feeds.T[every & ~masks.any(axis=0)]
    fed = sources | ((1.0 * sources @ masks.T) @ masks > 0)
    return tuple(dict.fromkeys([*found, *map(_indices, fed[~search.leaving(fed).any(axis=1)])]))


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
