"""Taylor series of a solution of y' = f(t, y), by recurrences on the scalar graph of f.

The recurrences are those of Jorba and Zou, Experimental Mathematics 14 (2005) 99-117. Fixed
factors are kept out of them, so that x, 5 x and 1 + b x share one list of terms.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive

from .graph import BOOL, Node, Untranslatable

SERIES = Primitive("jaxchain_series")
SERIES.def_abstract_eval(lambda t, h, y, slope, order: y.update(shape=(order, *y.shape)))

_STEPWISE = frozenset({"ceil", "floor", "rint", "round"})

Terms = Callable[[int], Node]


def taylor_terms(
    t: jax.Array, h: jax.Array, y: jax.Array, slope: jax.Array, order: int
) -> jax.Array:
    """The first terms of the series of y(t + h) - y(t). Only the translator can evaluate this,
    and only where `slope` is computed from a `t` and a `y` that are the program's own inputs.
    A term is NaN if the step is too long for the series to be trusted."""
    return SERIES.bind(t, h, y, slope, order=order)


def expand(order: int, *args: np.ndarray) -> np.ndarray:
    t, h, y, slope = args
    clock, step, states, slopes = t.item(), h.item(), list(y.flat), list(slope.flat)
    assert all(node.op == "input" for node in (clock, *states))
    series, terms = _Series([clock, *states], slopes), list[list[Node]]()
    for k in range(order):
        if k:
            series.extend([step if k == 1 else _zero(clock), *terms[-1]])
        share = (step * (1 / (k + 1))).convert(states[0].dtype)
        rates = map(series.of, slopes)
        terms.append([r.unit(k) * (share * r.scale) if k else r.node * share for r in rates])
    terms[-1][0] = series.overreaches(order).select(np.nan, terms[-1][0])
    return np.array(terms, dtype=object).reshape(order, *y.shape)


class _Scaled(NamedTuple):
    """After the zeroth, the terms of `node` are `scale` times `units`, a list that may be shared.
    `first` is node / scale, if that is known without a division that could fail."""

    node: Node
    scale: Node
    first: Node | None
    units: list[Node] | None  # None if the node stands still.

    def unit(self, k: int) -> Node:
        return _zero(self.node) if self.units is None else self.units[k - 1]

    def term(self, k: int) -> Node:
        return self.unit(k) * self.scale if k else self.node

    def factored(self) -> tuple[Node, Terms]:
        """A factor, and all the terms without it."""
        if (first := self.first) is None:
            return self.node.like(1), self.term
        return self.scale, lambda k: self.unit(k) if k else first


class _Series:
    """The terms so far of each node that moves with the sources."""

    def __init__(self, sources: list[Node], outputs: list[Node]) -> None:
        self._graph, self._order = sources[0].graph, 0
        self._sources: list[list[Node]] = [[] for _ in sources]
        self._moving = {
            node: _Scaled(node, node.like(1), node, units)
            for node, units in zip(sources, self._sources, strict=True)
        }
        self._partials: dict[Node, list[tuple[Node, Node]]] = {}
        self._recurrences: list[tuple[list[Node], Terms]] = []
        seen, waiting = set(sources), outputs
        while waiting:  # A function's derivative may bring in more functions.
            fresh = self._behind(waiting, seen)
            for node in fresh:
                if any(arg in self._moving for arg in self._arguments(node)):
                    self._moving[node] = self._planned(node)
            waiting = [slope for node in fresh for _, slope in self._partials.get(node, ())]

    def of(self, node: Node) -> _Scaled:
        return self._moving.get(node) or _Scaled(node, node.like(1), node, None)

    def extend(self, of_sources: list[Node]) -> None:
        self._order += 1
        for units, term in zip(self._sources, of_sources, strict=True):
            units.append(term)
        for units, recurrence in self._recurrences:
            units.append(recurrence(self._order))

    def overreaches(self, order: int) -> Node:
        verdict = self._graph.constant(False, BOOL)
        for known in map(self._graph.functions.__getitem__, self._partials):
            if known.reach:
                x = self.of(known.args[0])
                moved = _total([abs(x.unit(k)) for k in range(1, order)]) * abs(x.scale)
                verdict |= moved > known.reach(x.node)
        return verdict

    def _arguments(self, node: Node) -> Sequence[Node]:
        if known := self._graph.functions.get(node):
            return known.args
        return () if node.op in _STEPWISE or node.dtype.kind != "f" else node.args

    def _behind(self, outputs: list[Node], seen: set[Node]) -> list[Node]:
        found, stack = [], list(outputs)
        while stack:
            if (node := stack.pop()) not in seen and not node.fixed:
                seen.add(node)
                found.append(node)
                stack.extend(self._arguments(node))
        return sorted(found, key=lambda node: node.number)

    def _new(
        self, node: Node, recurrence: Terms, scale: Node | None = None, first: Node | None = None
    ) -> _Scaled:
        units: list[Node] = []
        self._recurrences.append((units, recurrence))
        if scale is None or scale.holds(1):
            return _Scaled(node, node.like(1), node, units)
        return _Scaled(node, scale, first or _over(node, scale), units)

    def _planned(self, node: Node) -> _Scaled:
        if known := self._graph.functions.get(node):
            pairs = zip(known.args, known.derivatives, strict=True)
            self._partials[node] = [(x, make()) for x, make in pairs if x in self._moving]
            return self._new(node, lambda k: self._of_function(node, k))
        a, b = self.of(node.args[0]), self.of(node.args[-1])
        match node.op:
            case "neg":
                return a._replace(node=node, scale=-a.scale)
            case "add":
                return self._sum(node, a, b)
            case "sub":
                return self._sum(node, a, b._replace(scale=-b.scale))
            case "mul" if a.node.fixed or b.node.fixed:
                factor, x = (a, b) if a.node.fixed else (b, a)
                return x._replace(node=node, scale=x.scale * factor.node)
            case "mul":
                return self._product(node, a, b)
            case "div" if b.node.fixed:
                return a._replace(node=node, scale=a.scale / b.node)
            case "div":
                return self._quotient(node, a, b)
            case "sqrt":
                slope = 0.5 / node.eq(0).select(1, node)
                return self._new(
                    node, lambda k: (a.term(k) - _square(self.of(node).term, k)) * slope
                )
            case "fabs":
                return self._new(node, lambda k: (a.node < 0).select(-a.term(k), a.term(k)))
            case "select":
                chosen = self.of(node.args[1])
                return self._new(node, lambda k: a.node.select(chosen.term(k), b.term(k)))
            case "convert":
                return self._new(node, lambda k: a.term(k).convert(node.dtype))
        name = node.detail if node.op == "library" else node.op
        raise Untranslatable(f"the Taylor series of '{name}'")

    def _sum(self, node: Node, a: _Scaled, b: _Scaled) -> _Scaled:
        for one, other in ((a, b), (b, a)):
            if other.units is None or other.scale.holds(0):
                return one._replace(node=node, first=_over(node, one.scale))
        a, b = sorted((a, b), key=lambda x: (not x.scale.holds(1), _over(node, x.scale) is None))
        if (ratio := _over(b.scale, a.scale)) is None:
            return self._new(node, lambda k: a.term(k) + b.term(k))
        return self._new(node, lambda k: a.unit(k) + b.unit(k) * ratio, a.scale)

    def _product(self, node: Node, a: _Scaled, b: _Scaled) -> _Scaled:
        (of_a, x), (of_b, y) = a.factored(), b.factored()

        def recurrence(k: int) -> Node:
            if all(x(j) is y(j) for j in range(1, k + 1)):
                return _square(x, k) + x(k) * (x(0) + y(0))
            return _total([x(j) * y(k - j) for j in _newest_last(0, k)])

        return self._new(node, recurrence, of_a * of_b, x(0) * y(0))

    def _quotient(self, node: Node, a: _Scaled, b: _Scaled) -> _Scaled:
        (scale, x), reciprocal = a.factored(), 1 / b.node
        first, weight = node if scale.holds(1) else x(0) * reciprocal, b.scale * reciprocal

        def recurrence(k: int) -> Node:
            own = self.of(node).unit
            older = [_zero(node), *(own(j) * b.unit(k - j) for j in _newest_last(1, k - 1))]
            if x(k) is b.unit(k):  # As in Holling's x / (1 + b x).
                return x(k) * (reciprocal - weight * first) - _total(older) * weight
            return (x(k) - _total([*older, first * b.unit(k)]) * b.scale) * reciprocal

        return self._new(node, recurrence, scale, first)

    def _of_function(self, node: Node, k: int) -> Node:
        """From u' = g x'."""
        parts = []
        for argument, derivative in self._partials[node]:
            x, (scale, g) = self.of(argument), self.of(derivative).factored()
            products = [x.unit(j) * j * g(k - j) for j in _newest_last(0, k) if j]
            parts.append(_total(products) * (x.scale * scale * (1 / k)))
        return _total(parts)


def _zero(like: Node) -> Node:
    return like.graph.structural_zero(like.dtype)


def _over(node: Node, scale: Node) -> Node | None:
    is_safe = scale.op == "constant" and 1e-9 < abs(scale.detail) < 1e9
    return node * (1 / scale) if is_safe else None


def _square(x: Terms, k: int) -> Node:
    """Term k of the square of a series without its zeroth term."""
    below = [x(j) * x(k - j) for j in _newest_last(1, k - 1) if 2 * j < k]
    middle = _zero(x(0)) if k % 2 else x(k // 2)
    return _total([_zero(x(0)), *below]) * 2 + middle * middle


def _newest_last(low: int, high: int) -> list[int]:
    """A sum can then be under way before its last terms are known."""
    return sorted(range(low, high + 1), key=lambda j: abs(2 * j - low - high))


def _total(terms: list[Node]) -> Node:
    return reduce(operator.add, terms)
