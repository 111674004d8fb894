"""A field multiplied out, as sums of products, so that terms which cancel can be recognised.

Whatever is not a sum, a product or a quotient is an unknown of its own, called an atom: a
component, a parameter, exp(x), or a denominator with several terms.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxchain._backends.ir.graph import Node
from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .graph import FieldGraph, graph_of, is_computable

_MAX_TERMS = 2000  # In a product. Beyond it, the longer factor is not multiplied out.
_MAX_FACTOR = 150  # Terms of a factor that is multiplied out with anything that varies.
_ROUNDING_ULPS = 32  # By which two ways to compute one coefficient may differ.

Monomial = tuple[tuple[int, int], ...]
"""Atoms by their numbers, in order, each with its power."""


class Coefficient(NamedTuple):
    """A sum of numbers, and the sum of their magnitudes, which bounds its rounding."""

    value: Any
    magnitude: Any


Polynomial = dict[Monomial, Coefficient]


class Expansion:
    """The polynomials of a field's nodes.

    An atom is `fixed` if the parameters determine it. `denominators` holds the polynomial of each
    atom that stands for a sum. A sum within `rounding` of its terms' magnitudes is zero.
    """

    def __init__(self, graph: FieldGraph, dtype: np.dtype) -> None:
        self.graph, self.rounding = graph, _ROUNDING_ULPS * float(np.finfo(dtype).eps)
        self.atoms: list[Node] = []
        self.fixed: set[int] = set()
        self.denominators: dict[int, Polynomial] = {}
        self._numbers: dict[Hashable, int] = {}
        self._known: set[Node] = set()
        self.of: dict[Node, Polynomial] = {}
        for node in [graph.time, *graph.state, *graph.nodes]:
            if node.invariant and is_computable(node) and self._known.issuperset(node.args):
                self._known.add(node)
            self.of[node] = self._expanded(node)

    @staticmethod
    def constant(value: float) -> Polynomial:
        return {(): Coefficient(value, abs(value))} if value else {}

    def fixed_part(self, node: Node) -> Polynomial | None:
        """The node's polynomial if the parameters determine it, and otherwise None."""
        return self.of[node] if node in self._known else None

    def by_variables(self, polynomial: Polynomial) -> dict[Monomial, Polynomial]:
        """The polynomial in the atoms that vary, with coefficients in those that are fixed."""
        found: dict[Monomial, Polynomial] = {}
        for monomial, coefficient in polynomial.items():
            varying = tuple(factor for factor in monomial if factor[0] not in self.fixed)
            fixed = tuple(factor for factor in monomial if factor[0] in self.fixed)
            found.setdefault(varying, {})[fixed] = coefficient
        return found

    def at_params(self, polynomials: Iterable[Polynomial], params: Any) -> list[Coefficient]:
        """The values of polynomials in fixed atoms, for parameters (..., parameter)."""
        polynomials = list(polynomials)
        used = sorted({atom for terms in polynomials for term in terms for atom, _ in term})
        values = self.graph.at_params([self.atoms[atom] for atom in used], params)
        atoms = {atom: 1.0 * value for atom, value in zip(used, values, strict=True)}

        def total(polynomial: Polynomial) -> Coefficient:
            value = magnitude = 0.0
            for monomial, coefficient in polynomial.items():
                factor = 1.0
                for atom, power in monomial:
                    factor = factor * atoms[atom] ** power
                value = value + coefficient.value * factor
                magnitude = magnitude + coefficient.magnitude * abs(factor)
            return Coefficient(value, magnitude)

        with np.errstate(all="ignore"):
            return [total(polynomial) for polynomial in polynomials]

    def _expanded(self, node: Node) -> Polynomial:
        if node.op == "constant":
            return self.constant(float(node.detail))
        args = [self.of[arg] for arg in node.args]
        match node.op if node.dtype.kind == "f" else None:
            case "add":
                return self.sum(args[0], args[1])
            case "sub":
                return self.sum(args[0], args[1], -1)
            case "neg":
                return self.sum({}, args[0], -1)
            case "linear":
                return self._combination(node.detail, args)
            case "convert":
                return args[0]
            case "mul":
                few, many = sorted(map(len, args))
                is_scaling = any(arg.invariant for arg in node.args)
                if (few * many > _MAX_TERMS and few > 1) or (many > _MAX_FACTOR and not is_scaling):
                    longer = int(len(args[1]) > len(args[0]))
                    args[longer] = self._atom(node.args[longer], _key(args[longer]))
                return self.product(*args)
            case "div" if args[1]:
                return self.product(args[0], self.reciprocal(node.args[1]))
            case "select":
                # A NaN branch only passes on a failure.
                usable = [arg for arg in args[1:] if not np.isnan(arg.get((), (0,))[0])]
                if len(usable) == 1:
                    return usable[0]
                return self.sum(args[2], self.product(args[0], self.sum(args[1], args[2], -1)))
        if node.op in ("input", "opaque"):
            return self._atom(node, node)
        return self._atom(node, (node.op, node.detail, *map(_key, args)))

    def _atom(self, node: Node, key: Hashable, power: int = 1) -> Polynomial:
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.fixed |= {len(self.atoms)} if node in self._known else set()
            self.atoms.append(node)
        return {((self._numbers[key], power),): Coefficient(1.0, 1.0)}

    def reciprocal(self, node: Node) -> Polynomial:
        polynomial = self.of[node]
        if len(polynomial) == 1:
            [(monomial, (value, _))] = polynomial.items()
            inverse = tuple((atom, -power) for atom, power in monomial)
            return {inverse: Coefficient(1 / value, 1 / abs(value))}
        reciprocal = self._atom(node, key := _key(polynomial), -1)
        self.denominators[self._numbers[key]] = polynomial
        return reciprocal

    def sum(self, a: Polynomial, b: Polynomial, sign: int = 1) -> Polynomial:
        found = dict(a)
        for monomial, (value, magnitude) in b.items():
            self._add_term(found, monomial, sign * value, magnitude)
        return found

    def _combination(self, weights: Iterable[float], parts: list[Polynomial]) -> Polynomial:
        found: Polynomial = {}
        for weight, part in zip(weights, parts, strict=True):
            for monomial, (value, magnitude) in part.items():
                self._add_term(found, monomial, weight * value, abs(weight) * magnitude)
        return found

    def product(self, a: Polynomial, b: Polynomial) -> Polynomial:
        found: Polynomial = {}
        for first, x in a.items():
            for second, y in b.items():
                term = times(first, second)
                self._add_term(found, term, x.value * y.value, x.magnitude * y.magnitude)
        return found

    def _add_term(self, to: Polynomial, monomial: Monomial, value: float, magnitude: float) -> None:
        if old := to.pop(monomial, None):
            value, magnitude = value + old.value, magnitude + old.magnitude
        if not abs(value) <= self.rounding * magnitude < np.inf:
            to[monomial] = Coefficient(value, magnitude)


def times(a: Monomial, b: Monomial, power: int = 1) -> Monomial:
    """The monomial a * b**power."""
    powers = Counter(dict(a))
    powers.update({atom: power * own for atom, own in b})
    return tuple(sorted(factor for factor in powers.items() if factor[1]))


def _key(polynomial: Polynomial) -> Hashable:
    return frozenset((monomial, value) for monomial, (value, _) in polynomial.items())


@cached
def expansion_of(field: Field) -> Expansion:
    return Expansion(graph_of(field), field.dtype)
