"""All that changes a state, as one rate for each component, so that one reading covers it all.

A jump adds its change times a positive weight, which reads whatever decides its time. A noise adds
its amplitude times a weight of either sign. The weights are unrelated, so a total is conserved, and
a component stays at zero, only if that holds under the field, each jump and each noise.
"""

from collections.abc import Callable

import numpy as np

from jaxchain._backends.ir.graph import Node
from jaxchain._model.field import Field, TracedJump

Read = Callable[[Field], np.ndarray]
"""Gives the nodes of a function's value."""


def combined_rates(
    field: Field,
    read: Read,
    time: Node,
    state: list[Node],
    params: list[Node],
    unknown: Callable[[], Node],
) -> list[Node]:
    """`unknown` makes a new node that may have any value at any time."""
    if field.next_state:
        rates = [*map(_change, read(field.next_state), state)]
    else:
        rates = list(read(field.flow).flat)
    for number, jump in enumerate(field.jumps, 1):
        trigger = read(jump.when).item() if jump.when else _phase(jump, time, params)
        weight = _function("exp", trigger.convert(field.dtype) + number)
        rates = _with_terms(rates, weight, [*map(_change, read(jump.reset), state)])
    if field.noise and (amplitudes := read(field.noise)).ndim == 1:
        return [_with_terms([f], unknown(), [g])[0] for f, g in zip(rates, amplitudes, strict=True)]
    for column in amplitudes.T if field.noise else ():
        rates = _with_terms(rates, unknown(), list(column))
    return rates


def _with_terms(rates: list[Node], weight: Node, terms: list[Node]) -> list[Node]:
    pairs = zip(rates, terms, strict=True)
    return [rate if term.is_constant(0) else rate + weight * term for rate, term in pairs]


def _phase(jump: TracedJump, time: Node, params: list[Node]) -> Node:
    """A function of the time with the jump's period, if it has one."""
    if not jump.is_periodic:
        return time
    period = time.coerce(jump.period) if jump.period else params[jump.period_place or 0]
    return _function("rem", time, period.convert(time.dtype))


def _function(name: str, *args: Node) -> Node:
    return args[0].graph.node("function", args[0].dtype, args, name)


def _change(new: Node, old: Node) -> Node:
    """`new - old`, which does not read `old` if that is only added to."""
    added = _without(new, old)
    return new - old if added is None else added


def _without(total: Node, term: Node, depth: int = 8) -> Node | None:
    if total is term:
        return total.coerce(0)
    if total.op not in ("add", "sub") or not depth:
        return None
    first, second = total.args
    if (rest := _without(first, term, depth - 1)) is not None:
        return rest + second if total.op == "add" else rest - second
    rest = _without(second, term, depth - 1) if total.op == "add" else None
    return None if rest is None else first + rest
