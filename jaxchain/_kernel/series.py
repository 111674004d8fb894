"""Taylor series of a solution of y' = f(t, y), by recurrences on the scalar graph of f.

The recurrences are those of Jorba and Zou, Experimental Mathematics 14 (2005) 99-117.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import jax
import numpy as np
from jax.extend.core import Primitive

from .graph import BOOL, Node, Untranslatable

SERIES = Primitive("jaxchain_series")
SERIES.def_abstract_eval(lambda t, h, y, slope, order: y.update(shape=(order, *y.shape)))

_STEPWISE = frozenset({"ceil", "floor", "rint", "round"})


def slope_terms(
    t: jax.Array, h: jax.Array, y: jax.Array, slope: jax.Array, order: int
) -> jax.Array:
    """The first terms of the series of y'(t + h). Only the translator can evaluate this, and
    only where `slope` is computed from a `t` and a `y` that are the program's own inputs.
    A term is NaN if the step is too long for the series to be trusted."""
    return SERIES.bind(t, h, y, slope, order=order)


def expand(order: int, *args: np.ndarray) -> np.ndarray:
    t, h, y, slope = args
    clock, step, states, slopes = t.item(), h.item(), list(y.flat), list(slope.flat)
    assert all(node.op == "input" for node in (clock, *states))
    series = _Series([clock, *states], slopes)
    for k in range(1, order):
        share = (step * (1 / k)).convert(states[0].dtype)
        firsts = [series.term(rate, k - 1) * share for rate in slopes]
        series.extend([step if k == 1 else series.zero(clock), *firsts])
    terms = [[series.term(rate, k) for rate in slopes] for k in range(order)]
    terms[-1][0] = series.overreaches().select(np.nan, terms[-1][0])
    return np.array(terms, dtype=object).reshape(order, *y.shape)


class _Series:
    """The terms so far of each node that moves with the sources."""

    def __init__(self, sources: list[Node], outputs: list[Node]) -> None:
        self._sources, self._graph = sources, sources[0].graph
        self._terms = {node: [node] for node in sources}
        self._partials: dict[Node, list[tuple[Node, Node]]] = {}
        self._derived: list[Node] = []
        seen, waiting = set(sources), outputs
        while waiting:  # A function's derivative may bring in more functions.
            fresh = self._moving(waiting, seen)
            self._derived += fresh
            for node in fresh:
                if known := self._graph.functions.get(node):
                    pairs = zip(known.args, known.derivatives, strict=True)
                    self._partials[node] = [(x, make()) for x, make in pairs if x in self._terms]
            waiting = [slope for node in fresh for _, slope in self._partials.get(node, ())]

    def _arguments(self, node: Node) -> Sequence[Node]:
        if known := self._graph.functions.get(node):
            return known.args
        return () if node.op in _STEPWISE or node.dtype.kind != "f" else node.args

    def _moving(self, outputs: list[Node], seen: set[Node]) -> list[Node]:
        found, stack = [], list(outputs)
        while stack:
            if (node := stack.pop()) not in seen and not node.fixed:
                seen.add(node)
                found.append(node)
                stack.extend(self._arguments(node))
        found.sort(key=lambda node: node.number)
        for node in found:
            if any(arg in self._terms for arg in self._arguments(node)):
                self._terms[node] = [node]
        return [node for node in found if node in self._terms]

    def zero(self, like: Node) -> Node:
        return self._graph.structural_zero(like.dtype)

    def term(self, node: Node, k: int) -> Node:
        if node in self._terms:
            return self._terms[node][k]
        return self.zero(node) if k else node

    def extend(self, of_sources: list[Node]) -> None:
        k = len(self._terms[self._sources[0]])
        for node, term in zip(self._sources, of_sources, strict=True):
            self._terms[node].append(term)
        for node in self._derived:
            self._terms[node].append(self._next(node, k))

    def overreaches(self) -> Node:
        verdict = self._graph.constant(False, BOOL)
        for known in map(self._graph.functions.__getitem__, self._partials):
            if known.reach:
                start, *rest = self._terms[known.args[0]]
                verdict |= _total([*map(abs, rest)]) > known.reach(start)
        return verdict

    def _next(self, node: Node, k: int) -> Node:
        term = self.term
        if node in self._partials:  # From u' = g x'.
            products = [
                term(x, j) * j * term(g, k - j)
                for x, g in self._partials[node]
                for j in range(1, k + 1)
            ]
            return _total(products) * (1 / k)
        a, b = node.args[0], node.args[-1]
        match node.op:
            case "add":
                return term(a, k) + term(b, k)
            case "sub":
                return -term(b, k) if term(a, k) is self.zero(a) else term(a, k) - term(b, k)
            case "neg":
                return -term(a, k)
            case "mul" if a is b:
                return self._square(a, k, 0)
            case "mul":
                return _total([term(a, j) * term(b, k - j) for j in _newest_last(0, k)])
            case "div":
                known = [term(node, j) * term(b, k - j) for j in _newest_last(0, k) if j < k]
                return (term(a, k) - _total(known)) * (1 / b)
            case "sqrt":
                rest = term(a, k) - self._square(node, k, 1)
                return rest * (0.5 / node.eq(0).select(1, node))
            case "fabs":
                return (a < 0).select(-term(a, k), term(a, k))
            case "select":
                return a.select(term(node.args[1], k), term(b, k))
            case "convert":
                return term(a, k).convert(node.dtype)
        name = node.detail if node.op == "library" else node.op
        raise Untranslatable(f"the Taylor series of '{name}'")

    def _square(self, node: Node, k: int, first: int) -> Node:
        below = [j for j in _newest_last(first, k - first) if 2 * j < k]
        half = _total(
            [self.zero(node), *(self.term(node, j) * self.term(node, k - j) for j in below)]
        )
        middle = self.zero(node) if k % 2 else self.term(node, k // 2)
        return half * 2 + middle * middle


def _newest_last(low: int, high: int) -> list[int]:
    """A sum can then be under way before its last terms are known."""
    return sorted(range(low, high + 1), key=lambda j: abs(2 * j - low - high))


def _total(terms: list[Node]) -> Node:
    return reduce(operator.add, terms)
