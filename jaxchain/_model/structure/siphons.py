"""Siphons: sets of components that stay at zero once they all are, such as a species, or the
exposed and the infectious together. The term is that of reaction network theory.

Near zero a siphon's equations are linear, so its components become rare and recover together.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .signs import ANY, ZERO, SignRules, sign_rules_of

Group = tuple[int, ...]


class Siphons(NamedTuple):
    """Components by their indices."""

    minimal: tuple[Group, ...]  # Siphons that hold no smaller one, and that do not overlap.
    ratios: tuple[Group, ...]  # What each denominator reads, if it is zero when they all are.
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

    def largest_within(sets: np.ndarray) -> np.ndarray:
        """The largest siphon within each row of a mask."""
        while True:
            rates = rules.of_rates(np.where(sets, ZERO, ANY), coefficients, in_the_limit=True)
            if not (leaving := sets & (rates != ZERO)).any():
                return sets
            sets = sets & ~leaving

    alone = largest_within(one).diagonal()
    minimal, left = [_indices(row) for row in one[alone]], ~alone
    while (siphon := largest_within(left[None])[0]).any():
        while (smaller := largest_within(siphon & ~one[siphon])).any():
            sizes = smaller.sum(axis=1)
            siphon = smaller[np.where(sizes > 0, sizes, np.inf).argmin()]
        minimal.append(_indices(siphon))
        left = left & ~siphon

    decaying = _indices(~rules.amplifying(coefficients))
    return Siphons(tuple(minimal), _ratios(rules, coefficients), decaying)


def _ratios(rules: SignRules, coefficients: np.ndarray) -> tuple[Group, ...]:
    graph = rules.graph
    signs = rules.of_nodes(np.full(len(graph.state), ZERO), coefficients)
    singular = [
        node.args[-1 if node.op == "div" else 0]
        for node in graph.nodes
        if node.op == "div" or (node.op == "function" and node.detail == "log")
    ]
    found = [arg for arg in singular if graph.reads_state(arg) and signs[arg] == ZERO]
    return tuple(dict.fromkeys(_indices(graph.components_read(node)) for node in found))


def mask_of(group: Group, state: Any) -> np.ndarray:
    """The group as a mask of the components of `state`."""
    return np.isin(np.arange(len(state)), group)


def _indices(mask: np.ndarray) -> Group:
    return tuple(np.flatnonzero(mask).tolist())
