"""Signals: functions of time alone, which can say for how long they stay within an interval.

This is interval arithmetic run backwards. A switch asks its argument to stay in a `Window`, such as
below a threshold. Each signal turns the window for its value into windows for its operands, by its
inverse on the present monotone branch. A signal that is affine in time turns its window into a
time. That is exact where each step has one varying operand. Where it has two they share the room,
which gives a time that is too early, and closes in on the switch in later steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

EPSILON = float(np.finfo(np.float64).eps)

_NARROWER_AND_WIDER = np.array([1.0, -1.0])
_ROUNDING_ULPS = 4
_UNDERFLOW = 1e-290
_LEAST_SHARE = 0.05  # Of the room, for a term that is now moving the other way.
# Terms that cancel this closely may be equal for ever, with no room to share. Each may then move by
# a small part of its size, as long as their sum is not about to leave its window.
_CANCELLING, _SMALL_PART = 0.05, 0.01


class Window(NamedTuple):
    """An interval, in which NaN is no bound.

    A bound of shape (2,) allows for rounding. Within the first value, the field's own arithmetic
    has certainly not switched. Beyond the second it certainly has.
    """

    low: Any
    high: Any

    @staticmethod
    def beside(level: Any, is_above: Any) -> Window:
        """One side of a level, with an allowance for rounding."""
        return Window(
            jnp.where(is_above, level, np.nan), jnp.where(is_above, np.nan, level)
        ).exact()

    def exact(self) -> Window:
        """The same, as one whose ends are to be located to within rounding."""
        return Window(*(jnp.broadcast_to(bound, (2,)) for bound in self))

    def mapped(self, function: Callable[[Any], Any], is_rising: Any = True) -> Window:
        """Its image under a monotone function."""
        if self is MONOTONE:
            return self
        low, high = function(self.low), function(self.high)
        if isinstance(is_rising, bool | np.bool_):
            return Window(low, high) if is_rising else Window(high, low)
        return Window(jnp.where(is_rising, low, high), jnp.where(is_rising, high, low))

    def only_if(self, condition: Any) -> Window:
        if self is MONOTONE or condition is True:
            return self
        return Window(*(jnp.where(condition, bound, np.nan) for bound in self))

    def __and__(self, other: Window | None) -> Window:
        if other is None or other is MONOTONE or self is MONOTONE:
            return other if other and self is MONOTONE else self
        return Window(jnp.fmax(self.low, other.low), jnp.fmin(self.high, other.high))


MONOTONE = Window(np.nan, np.nan)
"""No bounds. It asks only that the functions which make a signal do not pass a turning point."""

Demands = list[tuple["Signal", Window]]


class Signal:
    """A function of time, with its `value` and `slope` at one moment.

    An affine one has a bound on its rounding `error`. Any other has an `inverse`, which gives the
    windows of its operands, or None if it cannot. `size` is its magnitude without any offset, and
    `precision` that of the float type in which the field computes it.
    """

    def __init__(
        self,
        value: Any,
        slope: Any,
        operands: tuple[Signal, ...] = (),
        *,
        error: Any = None,
        inverse: Callable[[Window], Demands | None] | None = None,
        size: Any = None,
        precision: float = EPSILON,
    ) -> None:
        self.value, self.slope, self.operands, self.inverse = value, slope, operands, inverse
        self.precision: float = max([precision, *(operand.precision for operand in operands)])
        self.error: Any = None if error is None else error + self.precision * abs(value)
        self.size = abs(value) if size is None else size
        self.window: Window | None = None

    @property
    def is_affine(self) -> bool:
        return self.error is not None

    def demand(self, window: Window) -> None:
        self.window = window & self.window

    def demands(self) -> Demands | None:
        """What keeps a curved signal in its window."""
        assert self.inverse and self.window
        low, high = window = self.window
        if jnp.ndim(low) or jnp.ndim(high):
            ulps = _ROUNDING_ULPS * self.precision
            window = Window(
                low + _NARROWER_AND_WIDER * (ulps * abs(low) + _UNDERFLOW),
                high - _NARROWER_AND_WIDER * (ulps * abs(high) + _UNDERFLOW),
            )
        return self.inverse(window)

    def time_in_window(self) -> tuple[jax.Array, jax.Array]:
        """The least and the greatest time that an affine signal may take to leave its window."""
        assert self.window
        bound, pace = jnp.where(self.slope > 0, self.window.high, self.window.low), 1 / self.slope
        times = jnp.broadcast_to((bound - self.value) * pace, (2,))
        rounding = 2 * self.error * abs(pace) + _ROUNDING_ULPS * self.precision * abs(times[1])
        # Rounding can leave it a little outside, and then it must still get on.
        most = abs(times[1]) + rounding
        return times[0] - rounding if jnp.ndim(bound) else most, most


Value = Signal | Any
"""A signal, or a number that stays as it is until the next switch."""


def value_of(x: Value) -> Any:
    return x.value if isinstance(x, Signal) else x


def scaled(a: Signal, factor: Any) -> Signal:
    return Signal(
        a.value * factor,
        a.slope * factor,
        (a,),
        error=a.error * abs(factor) if a.is_affine else None,
        inverse=lambda w: [(a, w.mapped(lambda u: u / factor, factor > 0).only_if(_is(factor)))],
        size=a.size * abs(factor),
    )


def _is(factor: Any) -> Any:
    """Whether a factor is not zero: `True` itself, if that is known without running."""
    is_nonzero = factor != 0
    return True if isinstance(is_nonzero, bool | np.bool_) and is_nonzero else is_nonzero


def shifted(a: Signal, offset: Any, value: Any = None, precision: float = EPSILON) -> Signal:
    """a + offset, whose `value` may be known more exactly than that."""
    return Signal(
        a.value + offset if value is None else value,
        a.slope,
        (a,),
        error=a.error,
        inverse=lambda w: [(a, w.mapped(lambda u: u - offset))],
        size=a.size,
        precision=precision,
    )


def negated(a: Value) -> Value:
    return scaled(a, -1.0) if isinstance(a, Signal) else -a


def total(a: Value, b: Value) -> Signal:
    if not (isinstance(a, Signal) and isinstance(b, Signal)):
        return shifted(a, b) if isinstance(a, Signal) else shifted(b, a)
    value, size = a.value + b.value, a.size + b.size

    def inverse(window: Window) -> Demands:
        rooms = _shared(window.mapped(lambda u: u - value), a.slope, b.slope, size)
        return [
            (x, room.mapped(partial(jnp.add, x.value)))
            for x, room in zip((a, b), rooms, strict=True)
        ]

    error = a.error + b.error if a.is_affine and b.is_affine else None
    return Signal(value, a.slope + b.slope, (a, b), error=error, inverse=inverse, size=size)


def _shared(room: Window, first: Any, second: Any, size: Any) -> list[Window]:
    """How far each of two terms with these slopes may move, if their sum may move within `room`."""
    if room is MONOTONE:
        return [room, room]
    speed, together = abs(first) + abs(second), first + second
    is_cancelling = abs(together) <= _CANCELLING * speed
    half_the_time = 0.5 * abs(jnp.where(together > 0, room.high, room.low) / together)

    def part(own: Any, other: Any, whole: Any) -> Any:
        weight, others = (jnp.maximum(slope, 0) + _LEAST_SHARE * speed for slope in (own, other))
        share = weight / (weight + others)
        part = whole * jnp.where(share > 0, share, 0.5)
        least = jnp.fmin(_SMALL_PART * size, abs(own) * half_the_time)
        return jnp.where(is_cancelling & (least > part) & (least < np.inf), least, part)

    return [
        Window(-part(-own, -other, -room.low), part(own, other, room.high))
        for own, other in ((first, second), (second, first))
    ]


def product(a: Value, b: Value) -> Signal:
    if not (isinstance(a, Signal) and isinstance(b, Signal)):
        return scaled(a, b) if isinstance(a, Signal) else scaled(b, a)

    def inverse(window: Window) -> Demands:
        if window is MONOTONE:
            return [(x, same_sign(x) if x.is_affine else window) for x in (a, b)]
        # It is a sum of logarithms, while the factors keep their signs.
        signs = [_sign(x) for x in (a, b)]
        logs = [jnp.log(jnp.maximum(abs(x.value), _UNDERFLOW)) for x in (a, b)]
        sizes = _magnitudes(window, signs[0] * signs[1] > 0)
        room = sizes.mapped(lambda u: jnp.log(u) - (logs[0] + logs[1]))
        rooms = _shared(room, a.slope / a.value, b.slope / b.value, 1.0)
        demands = []
        for x, sign, log, own in zip((a, b), signs, logs, rooms, strict=True):
            bounds = own.mapped(lambda u, s=sign, log=log: s * jnp.exp(log + u), sign > 0)  # type: ignore[misc]
            demands.append((x, bounds & same_sign(x)))
        return demands

    slope = a.slope * b.value + a.value * b.slope
    return Signal(a.value * b.value, slope, (a, b), inverse=inverse)


def _sign(x: Signal) -> jax.Array:
    return jnp.where(x.value < 0, -1.0, 1.0)


def same_sign(x: Signal) -> Window:
    """Its present side of zero. An affine signal allows for rounding by itself."""
    window = Window.beside(0.0, x.value >= 0)
    return Window(window.low[0], window.high[0]) if x.is_affine else window


def _magnitudes(window: Window, is_positive: Any) -> Window:
    """The window for the magnitude of a value that keeps its sign. Zero is no bound on it."""
    low, high = window.mapped(lambda u: jnp.where(is_positive, u, -u), is_positive)
    return Window(jnp.where(_outer(low) > 0, low, np.nan), jnp.maximum(high, 0))


def _outer(bound: Any) -> Any:
    return bound[1] if jnp.ndim(bound) else bound


def _even_inverse(a: Signal, sizes: Window) -> Demands:
    """The demand that |a| stays in a window, and that `a` keeps its sign."""
    sign = _sign(a)
    return [(a, sizes.mapped(partial(jnp.multiply, sign), sign > 0) & same_sign(a))]


def power(a: Signal, n: Any) -> Signal:
    """a ** n, for an `int` or for any number that stays as it is."""
    is_known = isinstance(n, int)

    def root(u: Any) -> Any:
        return (
            jnp.sqrt(u) if is_known and n == 2 else 1 / u if is_known and n == -1 else u ** (1 / n)
        )

    def inverse(window: Window) -> Demands:
        if window is MONOTONE:
            return [(a, same_sign(a))]
        return _even_inverse(a, _magnitudes(window, is_positive_power(a, n)).mapped(root, n > 0))

    return Signal(a.value**n, n * a.value ** (n - 1) * a.slope, (a,), inverse=inverse)


def is_positive_power(a: Signal, n: Any) -> Any:
    """Whether a ** n is positive, even if it underflows."""
    return True if isinstance(n, int) and n % 2 == 0 else (a.value >= 0) | (n % 2 == 0)


def chosen(condition: Any, a: Value, b: Value) -> Signal:
    """`a` where the condition holds, and otherwise `b`."""
    branches = [(x, c) for x, c in ((a, condition), (b, ~condition)) if isinstance(x, Signal)]

    def of_branch(name: str) -> Any:
        return jnp.where(
            condition, *(getattr(x, name) if isinstance(x, Signal) else 0.0 for x in (a, b))
        )

    return Signal(
        jnp.where(condition, value_of(a), value_of(b)),
        of_branch("slope"),
        tuple(x for x, _ in branches),
        error=of_branch("error") if all(x.is_affine for x, _ in branches) else None,
        inverse=lambda window: [(x, window.only_if(taken)) for x, taken in branches],
        size=of_branch("size"),
    )


def sine(a: Signal, phase: float = 0.0) -> Signal:
    """sin(a + phase)."""

    def inverse(window: Window) -> Demands:
        turns = jnp.rint((a.value + phase) * (1 / math.pi))
        middle, is_rising = turns * math.pi - phase, jnp.floor(0.5 * turns) == 0.5 * turns
        branch = Window(middle - 0.5 * math.pi, middle + 0.5 * math.pi)

        def angle(level: Any) -> Any:
            offset = jnp.where(abs(_outer(level)) < 1, jnp.arcsin(level), np.nan)
            return middle + jnp.where(is_rising, offset, -offset)

        return [(a, (branch if a.is_affine else branch.exact()) & window.mapped(angle, is_rising))]

    x = a.value + phase
    value = jnp.cos(a.value) if phase else jnp.sin(x)
    return Signal(value, jnp.cos(x) * a.slope, (a,), inverse=inverse, size=1.0)


def _logit(u: Any) -> Any:
    return jnp.log(u / (1 - u))


# Functions that rise, with their inverses. A level that one never reaches gives NaN, and no bound.
_RISING: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "asin": (jnp.arcsin, lambda u: jnp.where(abs(u) < math.pi / 2, jnp.sin(u), np.nan)),
    "asinh": (jnp.arcsinh, jnp.sinh),
    "acosh": (jnp.arccosh, lambda u: jnp.where(u > 0, jnp.cosh(u), np.nan)),
    "atan": (jnp.arctan, lambda u: jnp.where(abs(u) < math.pi / 2, jnp.tan(u), np.nan)),
    "atanh": (jnp.arctanh, jnp.tanh),
    "cbrt": (jnp.cbrt, lambda u: u**3),
    "exp": (jnp.exp, jnp.log),
    "expm1": (jnp.expm1, jnp.log1p),
    "log": (jnp.log, jnp.exp),
    "log1p": (jnp.log1p, jnp.expm1),
    "logistic": (jax.lax.logistic, _logit),
    "sinh": (jnp.sinh, jnp.arcsinh),
    "sqrt": (jnp.sqrt, lambda u: jnp.where(u > 0, u * u, np.nan)),
    "tanh": (jnp.tanh, lambda u: 0.5 * _logit(0.5 + 0.5 * u)),
}


def function(name: str, a: Signal) -> Signal:
    """A function of one signal, by the name of its primitive."""
    match name:
        case "sin" | "cos":
            return sine(a, 0.5 * math.pi if name == "cos" else 0.0)
        case "tan":
            return product(function("sin", a), power(function("cos", a), -1))
        case "acos":
            return shifted(scaled(function("asin", a), -1.0), 0.5 * math.pi)

    def inverse(window: Window) -> Demands | None:
        if name == "cosh":
            return _even_inverse(a, window.mapped(jnp.arccosh))
        if name in _RISING:
            return [(a, window.mapped(_RISING[name][1]))]
        return [(a, window)] if window is MONOTONE else None

    compute = _RISING[name][0] if name in _RISING else getattr(jax.lax, name)
    value, slope = jax.jvp(compute, (a.value,), (a.slope * jnp.ones(()),))
    return Signal(value, slope, (a,), inverse=inverse)


def angle(y: Value, x: Value) -> Signal:
    """atan2(y, x), while neither changes its sign."""
    tangent = product(y, power(x, -1) if isinstance(x, Signal) else 1 / x)
    principal, value = function("atan", tangent), jnp.arctan2(value_of(y), value_of(x))
    return shifted(principal, math.pi * jnp.rint((value - principal.value) / math.pi), value)
