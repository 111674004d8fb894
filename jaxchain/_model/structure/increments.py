"""Quantities that one step may change by at most 1, or it could pass over a pulse in the state.

They count the quarter turns of a periodic function, and the extrema of a table.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.ir.graph import BOOL, Node, dependencies

from .forcing import ROUNDINGS, Forcing, name_of
from .graph import is_computable

WAVES = frozenset({"cos", "sin"})

_QUARTER_TURN = np.pi / 2
_WIDE_POWER = 64  # Up to this power of a sine, steps of a quarter turn sample its peak.
_ROUNDING = 1e-12  # Of a table's range: a smaller rise or fall is none.
_OVER_HALF = 0.6  # One such increment is allowed, and two are not.


class Bounded(NamedTuple):
    """One such quantity, which is the `function` of the values of these `nodes`."""

    function: Callable[..., jax.Array]
    nodes: tuple[Node, ...]


def bounded_quantities(forcing: Forcing, operands: list[Node]) -> list[Bounded]:
    """Those of a field, given the operands of its switches in the state."""
    nodes: dict[Node, None] = {}  # Those that read the state, and can be evaluated.
    for node in forcing.graph.nodes:
        has_values = all(arg in nodes or arg in forcing.known for arg in node.args)
        if node not in forcing.known and is_computable(node) and has_values:
            nodes[node] = None
    rounded = _rounded(nodes)
    # An equality can hold for a while only between whole numbers.
    matches = [n for n in nodes if n.op in ("eq", "ne") and not rounded.isdisjoint(n.args)]
    periodic = dependencies([*operands, *matches])
    found = [
        *_turns([node for node in periodic if node in nodes], rounded),
        *(Bounded(_sign_of_difference, node.args) for node in matches),
        *_powers_of_waves(nodes),
        *_tables(nodes, rounded),
    ]
    return list(dict.fromkeys(found))


def _rounded(nodes: Iterable[Node]) -> set[Node]:
    """The nodes that are computed from a rounding or from a table's search, and so are stepwise."""
    found, looked_up = set[Node](), set[Node]()
    for node in nodes:
        if node.op == "lookup" or not looked_up.isdisjoint(node.args):
            looked_up.add(node)
        is_whole = node.dtype.kind in "iu"
        is_cast = node.op == "convert" and is_whole and node.args[0].dtype.kind == "f"
        is_rounding = is_cast or node.op in ROUNDINGS or (is_whole and node in looked_up)
        numbers = [arg for arg in node.args if arg.dtype != BOOL and arg.op != "constant"]
        is_stepwise = all(arg in found or arg.invariant for arg in numbers)
        if is_rounding or (node.dtype != BOOL and is_stepwise and not found.isdisjoint(numbers)):
            found.add(node)
    return found


def _turns(nodes: list[Node], rounded: set[Node]) -> Iterator[Bounded]:
    for node in nodes:
        if name_of(node) in WAVES:
            yield Bounded(_quarter_turns, node.args)
        elif name_of(node) == "rem":
            is_whole = node.args[0] in rounded
            yield Bounded(_itself, node.args[:1]) if is_whole else Bounded(_quarters, node.args)


def _powers_of_waves(nodes: dict[Node, None]) -> Iterator[Bounded]:
    """The peak of the nth power of a sine is about 1 / sqrt(n) wide."""
    degree, powers = dict[Node, int](), list[Node]()
    for node in nodes:
        name, degrees = name_of(node), [degree.get(arg, 0) for arg in node.args]
        if name in WAVES:
            degree[node] = 1
        elif any(degrees) and node.dtype != BOOL:
            degree[node] = sum(degrees) if name == "mul" else max(degrees)
            if name == "pow" and degrees[0] and node.args[1].invariant:
                powers.append(node)

    def waves(of: list[Node]) -> list[Node]:
        return [n for n in dependencies(of, lambda n: n not in nodes) if name_of(n) in WAVES]

    for base, exponent in (node.args for node in powers):
        function = functools.partial(_peak_widths, degree[base])
        yield from (Bounded(function, (wave.args[0], exponent)) for wave in waves([base]))
    products = [node for node in degree if degree[node] > _WIDE_POWER]
    function = functools.partial(_peak_widths, max(degree.values(), default=0))
    yield from (Bounded(function, wave.args) for wave in waves(products))


def _tables(nodes: dict[Node, None], rounded: set[Node]) -> Iterator[Bounded]:
    passed = functools.cache(lambda table: _extrema_passed(table.values))
    for node in nodes:
        if node.op == "lookup" and passed(node.detail).any():
            indices = [term for term in _terms(node.args[0]) if term[0] in nodes]
            if [stride for _, stride in indices] == [1]:
                yield Bounded(functools.partial(_entry, passed(node.detail)), node.args)
            else:  # In a table of several dimensions, no row is passed over.
                yield from (Bounded(_itself, (index,)) for index, _ in indices)
        elif node.op == "select" and node.dtype.kind == "f" and node.args[0].op == "le":
            # A short table is a chain of selects.
            place, index = node.args[0].args
            if place.op == "constant" and index.dtype.kind in "iu" and index in rounded:
                yield Bounded(_itself, (index,))


def _terms(position: Node) -> list[tuple[Node, int]]:
    """The indices of which a position in a flattened array is made, with their strides."""
    if position.op == "add":
        return [term for arg in position.args for term in _terms(arg)]
    if position.op == "mul":
        stride, index = sorted(position.args, key=lambda arg: arg.op != "constant")
        if stride.op == "constant":
            return [(index, int(stride.detail))]
    return [(position, 1)]


def _extrema_passed(values: np.ndarray) -> np.ndarray:
    """For each entry, the times that the table has reached or left an extremum, up to there.

    Both cannot happen in one step, so some step ends on each extremum.
    """
    values = np.where(np.isfinite(values), values, 0).astype(float)
    changes = np.diff(values)
    [places] = np.nonzero(abs(changes) > _ROUNDING * np.ptp(values))
    reverses = np.diff(changes[places] > 0)
    counts = np.zeros(len(values))
    counts[places[:-1][reverses] + 1] = counts[places[1:][reverses] + 1] = 1
    return _OVER_HALF * np.cumsum(counts)


def _itself(value: jax.Array) -> jax.Array:
    return value


def _sign_of_difference(first: jax.Array, second: jax.Array) -> jax.Array:
    """Scaled so that a step may reach equality or leave it, but not pass over it."""
    return jnp.where(first < second, -_OVER_HALF, jnp.where(first > second, _OVER_HALF, 0))


def _quarter_turns(angle: jax.Array) -> jax.Array:
    return angle / _QUARTER_TURN


def _quarters(value: jax.Array, period: jax.Array) -> jax.Array:
    return 4 * value / period


def _peak_widths(degree: int, angle: jax.Array, exponent: jax.Array | int = 1) -> jax.Array:
    return _quarter_turns(angle) * jnp.sqrt(jnp.abs(exponent) * (degree / _WIDE_POWER))


def _entry(table: np.ndarray, position: jax.Array) -> jax.Array:
    return jnp.take(table, position, mode="clip")
