"""When a field next switches in time, or nears a narrow pulse: the furthest that a step may go.

A switch is a comparison, a rounding, a remainder or a corner whose arguments depend on time alone.
A table's knots are among them, since its search is made of comparisons. A smooth pulse has no
switch, but it is made of functions such as exp and tanh, which do all that they do near zero. Their
arguments may cross that zone only in stages, and stop at each turning point.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxchain._backends.ir.graph import Node, dependencies
from jaxchain._model.field import Field
from jaxchain._util.cache import cached
from jaxchain._util.jit import on_host

from . import signals
from .forcing import MAX_NODES, ROUNDINGS, SATURATING, Forcing, forcing_of, name_of
from .graph import FieldGraph, apply, evaluate, graph_of
from .signals import EPSILON, MONOTONE, Signal, Value, Window, value_of

# The stages of an argument x. From far off it may come to _ZONE, where exp(-x) is negligible.
# Then |x| may shrink or grow by _RATIO, and by _STRIDE more.
_ZONE, _RATIO, _STRIDE = 20.0, 4.0, 2.0
_LOW_POWER = 4  # Up to this, a power of a sine is no narrower than a sine.
# A switch that rounding blurs over more than this part of a step is left to the error control.
_SHARP = 1e-3
_TICKS = 1e3  # Units in the last place of the time, over which a switch is sharp in any case.


class Timing(NamedTuple):
    """What is known of how some functions depend on time.

    `next_switch(t, ahead, h, state, params)` gives two lengths of time from t + ahead, for the
    `state` at t. Nothing switches within the first, and the step must end by the second. They
    differ only by rounding, and by little against a step of `h`. It is None if steps need no such
    limit. `clocks` are the components that it reads as time.
    """

    next_switch: Callable[..., Any] | None
    clocks: tuple[int, ...] = ()
    is_opaque: bool = False  # Time enters something that cannot be analysed.
    meets_state: bool = False  # It enters a switch or a steep function together with the state.


def clock_rates(
    field: Field, clocks: Sequence[int], state: jax.Array, params: jax.Array
) -> list[jax.Array]:
    graph = graph_of(field)
    given = {graph.time: 0.0, **_arguments(graph, state, params)}
    rates = evaluate([graph.rhs[place] for place in clocks], given, jnp)
    return [jnp.asarray(rate, jnp.float64) for rate in rates]


@cached
def timing_of(field: Field, *quantities: Field) -> Timing:
    """That of a field, together with any functions that are evaluated along its orbits."""
    graph, clocks = graph_of(field), forcing_of(field, field).clocks
    parts = [forcing_of(f, field) for f in (field, *quantities) if f.time_dependent or clocks]
    is_opaque = any(part.has_opaque_part or len(part.readers) > MAX_NODES for part in parts)
    meets_state = any(part.against_state for part in parts)
    parts = [p for p in parts if p.timed & {*p.graph.nodes} and len(p.readers) <= MAX_NODES]
    if not parts:
        return Timing(None, (), is_opaque, meets_state)
    clocks = [c for c in clocks if any(p.graph.state[c] in p.graph.nodes for p in parts)]
    analyses: list[_Analysis] = []

    def next_switch(t: Any, ahead: Any, h: Any, state: jax.Array, params: jax.Array) -> Any:
        rates = dict(zip(clocks, clock_rates(field, clocks, state, params), strict=True))
        analyses.extend(_Analysis(part, t, ahead, state, params, rates) for part in parts)
        blur = _SHARP * h + _TICKS * EPSILON * abs(t)
        limits = [_sharpened(*limit, blur) for analysis in analyses for limit in analysis.limits]
        return jnp.min(jnp.array(limits), axis=0) if limits else None

    time = jax.ShapeDtypeStruct((), np.float64)
    state, params = (
        jax.ShapeDtypeStruct((size,), field.dtype)
        for size in (len(graph.state), field.layout.parameter_count)
    )
    with on_host(), jax.core.eval_context(), np.errstate(all="ignore"):
        traced = jax.make_jaxpr(next_switch)(time, time, time, state, params)
    is_opaque = is_opaque or any(analysis.is_opaque for analysis in analyses)
    if not traced.out_avals:
        return Timing(None, (), is_opaque, meets_state)
    function = jax.jit(lambda *args: jaxpr_as_fun(traced)(*args)[0])
    return Timing(function, tuple(clocks), is_opaque, meets_state)


class _Analysis:
    """The `limits` that one function sets on a step from t + ahead, as JAX traces them.

    It computes the signals forwards, noting what each switch demands, and then passes the demands
    backwards.
    """

    def __init__(
        self,
        forcing: Forcing,
        t: jax.Array,
        ahead: jax.Array,
        state: jax.Array,
        params: jax.Array,
        clock_rates: dict[int, jax.Array],
    ) -> None:
        self._forcing, graph = forcing, forcing.graph
        self._values: dict[Node, Value] = {
            graph.time: Signal(t + ahead, 1.0, error=0.0),
            **_arguments(graph, state, params),
        }
        for place, rate in clock_rates.items():
            self._values[graph.state[place]] = Signal(
                state[place].astype(jnp.float64) + rate * ahead,
                rate,
                error=EPSILON * abs(rate * t),
                precision=float(np.finfo(state.dtype).eps),
            )
        self._signals: dict[Signal, Node] = {}  # In the order of their making, with their nodes.
        self._powers: dict[Node, tuple[Node, int]] = {}  # Products that are a base to a power.
        self._growing: set[Signal] = set()  # Multiples of a power or an exponential.
        self._crossovers: dict[Signal, list[tuple[Signal, Any]]] = {}  # Sums of such and a number.
        self._demands: list[tuple[Signal, Window, Node]] = []
        self.is_opaque = False

        gates = [gate for node in forcing.readers for gate, _ in forcing.conditions[node]]
        wanted = [
            *forcing.readers,
            *forcing.against_state,
            *forcing.moving_in(forcing.divisors),
            *gates,
        ]
        for node in dependencies(wanted, self._values.__contains__):
            if node not in self._values:
                self._values[node] = self._computed(node)
            self._note(self._values[node], node)
        self._watch_powers()
        self._watch_mixed()
        self.limits = self._passed_back()

    def _note(self, value: Value, node: Node) -> None:
        if isinstance(value, Signal) and value not in self._signals:
            for operand in value.operands:
                self._note(operand, node)
            self._signals[value] = node

    def _demand(self, signal: Signal, window: Window, node: Node) -> None:
        self._note(signal, node)
        self._demands.append((signal, window, node))

    def _passed_back(self) -> list[tuple[jax.Array, jax.Array]]:
        for signal, window, node in self._demands:
            signal.demand(window.only_if(self._has_effect(node)))
        limits = []
        for signal, node in reversed(self._signals.items()):
            if signal.window is None or (signal.is_affine and signal.window is MONOTONE):
                continue
            if signal.is_affine:
                limits.append(signal.time_in_window())
                continue
            demands = signal.demands()
            self.is_opaque |= demands is None
            for operand, window in demands or [(x, MONOTONE) for x in signal.operands]:
                operand.demand(window.only_if(self._has_effect(node)))
        return limits

    def _has_effect(self, node: Node) -> Any:
        result: Any = True
        for gate, truth in sorted(self._forcing.conditions[node], key=lambda c: c[0].number):
            result = result & ((self._values[gate] != 0) == truth)
        return result

    def _computed(self, node: Node) -> Value:
        """A node's signal or number, from those of its arguments."""
        args = [self._values[arg] for arg in node.args]
        if not any(isinstance(arg, Signal) for arg in args):
            return apply(node, args, jnp)
        if node.op == "select":
            return self._inheriting(signals.chosen(args[0], *map(_real, args[1:])))
        args = [*map(_real, args)]
        if node in self._forcing.moving:
            return self._signal(node, args[0], args[-1])
        level = apply(node, [*map(value_of, args)], jnp)
        self._hold(node, level, args[0], args[-1])
        return level

    def _hold(self, node: Node, level: Any, a: Value, b: Value) -> None:
        """Demands that a comparison or a rounding keeps its `level`."""
        name = name_of(node)
        if name in ("lt", "le"):
            self._keep_apart(node, a, b, ~level)
        elif name in ("eq", "ne"):
            # It holds only for a moment, and must not be taken to hold for the step.
            if a is not b and (gap := signals.total(a, signals.negated(b))).is_affine:
                self._demand(gap, Window(0.0, 0.0).only_if(gap.value == 0), node)
        elif name == "sign":
            self._keep_apart(node, a, 0.0, a.value >= 0)
        else:
            low = jnp.floor(a.value)
            if name in ROUNDINGS:
                low = level - {"floor": 0.0, "ceil": 1.0}.get(name, 0.5)
            self._demand(a, Window(low, low + 1).exact(), node)

    def _keep_apart(self, node: Node, a: Value, b: Value, is_above: Any) -> None:
        """Demands that `a` stays on its side of `b`."""
        if not isinstance(a, Signal):
            a, b, is_above = b, a, ~is_above
        if isinstance(b, Signal):
            a, b = signals.total(a, signals.negated(b)), 0.0
        self._demand(a, Window.beside(b, is_above), node)

    def _signal(self, node: Node, a: Value, b: Value) -> Signal:
        """The signal of a moving node with one operand, which is both `a` and `b`, or with two."""
        match name := name_of(node):
            case "add" | "sub":
                return self._sum(a, b if name == "add" else self._inheriting(signals.negated(b)))
            case "neg":
                return self._inheriting(signals.negated(a))
            case "convert":
                precision = float(np.finfo(node.dtype).eps)
                return self._inheriting(signals.shifted(a, 0.0, precision=precision))
            case "mul":
                return self._product(node, a, b)
            case "div":
                return self._quotient(node, a, b)
            case "fabs":
                self._keep_apart(node, a, 0.0, a.value >= 0)
                return self._inheriting(signals.scaled(a, jnp.where(a.value < 0, -1.0, 1.0)))
            case "max" | "min":
                is_above = jnp.asarray(value_of(a) >= value_of(b))
                self._keep_apart(node, a, b, is_above)
                return signals.chosen(is_above if name == "max" else ~is_above, a, b)
            case "rem":
                return self._remainder(node, a, b)
            case "pow" if not isinstance(b, Signal):
                result = self._power(a, b)
                self._watch_divisor(node, a)
                self._watch_power(node, result, b)
                return result
            case "pow" | "exp2":
                base = 2.0 if name == "exp2" else a
                log = signals.function("log", base) if isinstance(base, Signal) else jnp.log(base)
                return self._function(node, "exp", signals.product(log, b))
            case "atan2":
                for side in (side for side in (a, b) if isinstance(side, Signal)):
                    self._keep_apart(node, side, 0.0, side.value >= 0)
                return signals.angle(a, b)
        return self._function(node, name, a)

    def _inheriting(self, result: Value) -> Value:
        """A multiple or a power of signals, which grows and crosses over as they do."""
        if isinstance(result, Signal):
            if self._growing.issuperset(result.operands):
                self._growing.add(result)
            sums = (self._crossovers.get(operand, []) for operand in result.operands)
            self._crossovers[result] = [pair for pairs in sums for pair in pairs]
        return result

    def _sum(self, a: Value, b: Value) -> Signal:
        result = signals.total(a, b)
        term, offset = (a, b) if isinstance(a, Signal) else (b, a)
        if not isinstance(offset, Signal):
            is_growing = term in self._growing
            own = [(term, offset)] if is_growing else self._crossovers.get(term, [])
            self._crossovers[result] = own
        return result

    def _power(self, a: Signal, n: Any) -> Signal:
        result = self._inheriting(signals.power(a, n))
        self._growing.add(result)
        return result

    def _product(self, node: Node, a: Value, b: Value) -> Signal:
        (base, m), (other, n) = (self._powers.get(arg, (arg, 1)) for arg in node.args)
        if base is other:
            self._powers[node] = base, m + n
            return self._power(self._values[base], m + n)
        result = self._inheriting(signals.product(a, b))
        if len(result.operands) == 2 and all(x.is_affine for x in result.operands):
            self._growing.add(result)
        return result

    def _quotient(self, node: Node, a: Value, b: Value) -> Signal:
        if not isinstance(b, Signal):
            return self._inheriting(signals.scaled(a, 1 / b))
        self._watch_divisor(node, b)
        return signals.product(a, signals.power(b, -1))

    def _remainder(self, node: Node, a: Value, b: Value) -> Signal:
        if isinstance(b, Signal):
            ratio = signals.product(a, signals.power(b, -1))
            low = jnp.floor(ratio.value)
            self._demand(ratio, Window(low, low + 1).exact(), node)
            return signals.total(a, signals.scaled(b, -jnp.trunc(ratio.value)))
        rest = jnp.fmod(a.value, b)
        low = a.value - rest - jnp.where(a.value < 0, abs(b), 0)
        self._demand(a, Window(low, low + abs(b)).exact(), node)
        return signals.shifted(a, rest - a.value, rest)

    def _function(self, node: Node, name: str, a: Signal) -> Signal:
        result = signals.function(name, a)
        if name in SATURATING:
            self._demand(a, _next_stage(a.value), node)
        if name in ("cosh", "exp"):
            self._growing.add(result)
        return self._inheriting(result) if name == "sqrt" else result

    def _watch_divisor(self, node: Node, divisor: Signal) -> None:
        """A quotient peaks where its divisor turns, and 1 / (c + u) changes where u passes c."""
        self._demand(divisor, MONOTONE, node)
        for term, offset in self._crossovers.get(divisor, []):
            stage = _next_ratio(term.value / offset).mapped(
                partial(jnp.multiply, offset), offset > 0
            )
            self._demand(term, stage, node)

    def _watch_power(self, node: Node, power: Signal, n: Any) -> None:
        """A high power changes as an exponential does, where its base is near 1 or -1."""
        sign = jnp.where(signals.is_positive_power(power.operands[0], n), 1.0, -1.0)
        stage = _next_ratio(abs(power.value)).mapped(partial(jnp.multiply, sign), sign > 0)
        self._demand(power, stage.only_if(abs(n) > _LOW_POWER), node)

    def _watch_mixed(self) -> None:
        """Where the state has a part in a pulse, the pulse is likeliest at the zero of a ramp or at
        the extreme of anything else."""
        forcing = self._forcing
        for node in forcing.against_state:
            signal = self._values[node]
            is_ramp = signal.is_affine and node.op != "input"
            self._demand(signal, signals.same_sign(signal) if is_ramp else MONOTONE, node)
        for node in forcing.moving_in(forcing.divisors):
            signal = self._values[node]
            if node in forcing.divisors or signal in self._growing or self._crossovers.get(signal):
                self._watch_divisor(node, signal)

    def _watch_powers(self) -> None:
        """The same for whole powers, other than those that are only steps to a higher one."""
        graph = self._forcing.graph
        used = {arg for node in graph.nodes if node not in self._powers for arg in node.args}
        for node, (base, exponent) in self._powers.items():
            if node in used or node in graph.rhs:
                if exponent > _LOW_POWER:
                    self._watch_power(node, self._values[node], exponent)
                elif self._values[base].is_affine:
                    self._demand(self._values[node], MONOTONE, node)


def _arguments(graph: FieldGraph, state: jax.Array, params: jax.Array) -> dict[Node, Any]:
    """The values of the graph's components and parameters."""
    given = graph.given(None, jnp.unstack(state), params)
    return {node: given[node] for node in [*graph.state, *graph.params]}


def _sharpened(least: Any, most: Any, blur: Any) -> tuple[jax.Array, jax.Array]:
    """The times to a switch, as one time if they are more than `blur` apart. NaN is never."""
    most = jnp.where(most < np.inf, most, np.inf)
    return jnp.where(most - least < blur, least, most), most


def _real(x: Value) -> Value:
    return x if isinstance(x, Signal) else x.astype(np.float64)


def _next_stage(x: jax.Array) -> Window:
    """How far the argument of a saturating function may move."""
    near = jnp.minimum(abs(x) * (1 / _RATIO) - _STRIDE, _ZONE)
    far = jnp.where(abs(x) > _ZONE, np.nan, abs(x) * _RATIO + _STRIDE)
    return Window(jnp.where(x > 0, near, -far), jnp.where(x > 0, far, -near))


def _next_ratio(ratio: jax.Array) -> Window:
    """`_next_stage` for the logarithm of a ratio, without taking it."""
    zone, stride, size = math.exp(_ZONE), math.exp(_STRIDE), jnp.maximum(ratio, 1 / abs(ratio))
    near = jnp.minimum(jnp.sqrt(jnp.sqrt(size)) * (1 / stride), zone)
    far = jnp.where(size > zone, np.nan, size**4 * stride)
    stage = Window(jnp.where(ratio > 1, near, 1 / far), jnp.where(ratio > 1, far, 1 / near))
    return stage.only_if(ratio >= 0)
