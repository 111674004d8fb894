"""The period of a field in time, and the components that are angles.

Both are one question: is an argument read only through periodic functions (sin, cos, tan, mod) of
multiples of it? Then the field's period in it is the least common multiple of theirs.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxchain._backends.ir.graph import Node, dependencies
from jaxchain._model.field import Field
from jaxchain._model.model import Model, declared_period, field_of
from jaxchain._util.cache import cached

from .dependence import dependence_of
from .expansion import Expansion, Polynomial, expansion_of

_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
_ROUNDED = frozenset({"floor", "ceil", "rint", "round"})
_PERIODIC = _ROUNDED | {*_TURNS, "rem"}
# Frequencies in a ratio of whole numbers up to this are harmonics of one. 365 and 12 are.
_MAX_HARMONIC = 1000
_SAME_RATIO = 1e-13


class Phase(NamedTuple):
    """A periodic function's argument grows by `slope` for each unit, and repeats after `turn`."""

    slope: Polynomial
    turn: Polynomial | float


def period_of(model: Model, params: np.ndarray, field: Field | None = None) -> np.ndarray:
    """The period of the forcing, by the time or by clocks, for each row of `params`. NaN where
    the field has none. `field` is the model's trace, in float64."""
    field = field or field_of(model)
    if callable(model.period):
        return np.array([declared_period(model, field.layout.param_values(p)) for p in params])
    if model.period is not None:
        return np.full(len(params), model.period)
    periods = periods_in(field, None, params)
    return _in_iterates(field, periods) if field.is_map else periods


def _in_iterates(field: Field, periods: np.ndarray) -> np.ndarray:
    """The least whole multiple of each period. A map that reads no time repeats at each iterate."""
    roles = dependence_of(field)
    if not (field.time_dependent or (roles.clocks & ~roles.counters).any()):
        return np.ones(len(periods))
    distinct, inverse = np.unique(periods, return_inverse=True)
    return np.round([_common_period(np.array([1, 1 / each])) for each in distinct])[inverse]


def angles_of(model: Model, field: Field | None = None) -> dict[str, float]:
    """The components in which the field is periodic, each with its period.

    One that the model declares, and in which no period is found, has 2 pi. `field` is its trace.
    """
    field = field or field_of(model)
    params, names = field.layout.flat_params(model.params)[None], field.layout.components
    found = {names[k]: float(periods_in(field, k, params)[0]) for k in _read_periodically(field)}
    if model.angles is None:
        return {name: period for name, period in found.items() if period > 0}
    return {name: found[name] if found.get(name, 0) > 0 else 2 * math.pi for name in model.angles}


@cached
def _read_periodically(field: Field) -> list[int]:
    """The components that some periodic function reads."""
    graph, bits = expansion_of(field).graph, 0
    for node in graph.nodes:
        if (node.detail if node.op == "function" else node.op) in _PERIODIC:
            bits |= graph.arguments[node]
    return [place for place in range(len(graph.state)) if bits >> place & 1]


def periods_in(field: Field, component: int | None, params: np.ndarray) -> np.ndarray:
    """The field's period in a component, or with None in time, for each row of `params`."""
    if not (phases := phases_of(field, component)):
        return np.full(len(params), np.nan)
    each = [abs(own) + np.zeros(len(params)) for own in frequencies_in(field, phases, params)]
    if len(each) == 1:
        return 1 / np.where((each[0] > 0) & (each[0] < np.inf), each[0], np.nan)
    frequencies, inverse = np.unique(np.transpose(each), axis=0, return_inverse=True)
    return np.array([_common_period(row) for row in frequencies])[inverse.ravel()]


def frequencies_in(field: Field, phases: list[Phase], params: Any) -> list[Any]:
    """Those of periodic functions, with their signs, for parameters (..., parameter) in NumPy or
    JAX."""

    def values(polynomial: Polynomial | float) -> Any:
        if isinstance(polynomial, float):
            return polynomial
        return expansion_of(field).at_params([polynomial], params)[0].value

    with np.errstate(all="ignore"):
        return [values(slope) / (values(turn) + np.float64(0)) for slope, turn in phases]


def _common_period(frequencies: np.ndarray) -> float:
    frequencies = frequencies[frequencies != 0]
    if not len(frequencies) or not np.isfinite(frequencies).all():
        return math.nan
    multiple = 1
    for ratio in frequencies / frequencies.min():
        whole = Fraction(ratio).limit_denominator(_MAX_HARMONIC)
        multiple = math.lcm(multiple, whole.denominator)
        if abs(whole - ratio) > _SAME_RATIO * ratio or multiple > _MAX_HARMONIC:
            return math.nan
    return multiple / float(frequencies.min())


def phases_of(field: Field, component: int | None) -> list[Phase]:
    """The periodic functions through which the field reads a component, or with None the time and
    the clocks. Empty if it also reads them in another way. The rates of counters do not count."""
    return _phases(field, expansion_of(field), component)


@cached
def _phases(field: Field, expansion: Expansion, component: int | None) -> list[Phase]:
    """They mean nothing in another `expansion`, such as one made again after it left its cache."""
    graph, one, roles = expansion.graph, expansion.constant(1.0), dependence_of(field)
    # How fast each node grows with the argument, apart from a periodic part. None if not evenly.
    slopes: dict[Node, Polynomial | None] = {graph.time: one}
    if component is None:
        for clock in np.flatnonzero(roles.clocks):
            slopes[graph.state[clock]] = expansion.fixed_part(graph.rhs[clock])
    else:
        slopes = {graph.state[component]: one}
    rates = [rate for rate, counts in zip(graph.rhs, roles.counters, strict=True) if not counts]
    phases: list[Phase] = []
    for node in _readers(field, expansion, list(slopes)):
        slopes[node] = _slope(expansion, node, [slopes.get(arg, {}) for arg in node.args], phases)
    return phases if all(slopes.get(rate, {}) == {} for rate in rates) else []


def _readers(field: Field, expansion: Expansion, sources: list[Node]) -> list[Node]:
    """The nodes that depend on these, and on which the motion depends, in topological order."""
    users, ranks = _users(field, expansion)
    found, waiting = set[Node](), list(sources)
    while waiting:
        new = [user for user in users.get(waiting.pop(), ()) if user not in found]
        found.update(new)
        waiting += new
    return sorted(found, key=ranks.__getitem__)


@cached
def _users(field: Field, expansion: Expansion) -> tuple[dict[Node, list[Node]], dict[Node, int]]:
    """Of each node that the motion depends on, those that read it, and its topological rank."""
    rates = zip(expansion.graph.rhs, dependence_of(field).counters, strict=True)
    nodes = dependencies([rate for rate, counts in rates if not counts])
    users = dict[Node, list[Node]]()
    for node in nodes:
        for arg in node.args:
            users.setdefault(arg, []).append(node)
    return users, {node: rank for rank, node in enumerate(nodes)}


def _slope(
    expansion: Expansion, node: Node, slopes: list[Any], phases: list[Phase]
) -> Polynomial | None:
    """A node's slope from those of its arguments. A periodic function is added to `phases`."""
    if None in slopes:
        return None
    if not any(slopes):
        return {}
    name, first, last = node.detail if node.op == "function" else node.op, slopes[0], slopes[-1]
    factors = [expansion.fixed_part(arg) for arg in node.args]
    if name in _TURNS or (name == "rem" and factors[1]):
        phases.append(Phase(first, _TURNS.get(name) or factors[1] or 0.0))
        return {}
    if name in _ROUNDED:  # floor(u) is u less a sawtooth.
        phases.append(Phase(first, 1.0))
        return first
    if name in ("add", "sub"):
        return expansion.sum(first, last, 1 if name == "add" else -1)
    if name == "neg" or (name == "convert" and node.dtype.kind == "f"):
        return expansion.sum({}, first, -1 if name == "neg" else 1)
    if name == "mul" and (factor := factors[0] or factors[1]):
        return expansion.product(first or last, factor)
    if name == "div" and factors[1] and node.dtype.kind == "f":
        return expansion.product(first, expansion.reciprocal(node.args[1]))
    if name == "select" and not first and not expansion.sum(slopes[1], last, -1):
        return last
    return None
