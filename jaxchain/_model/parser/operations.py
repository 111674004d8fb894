"""What an expression may compute. Each operation takes NumPy or jax.numpy, then its arguments."""

import importlib
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    arity: int
    compute: Callable[..., Any]


def _named(name: str, arity: int = 1) -> Operation:
    return Operation(arity, lambda xp, *values: getattr(xp, name)(*values))


def _special(name: str) -> Operation:
    def apply(xp: Any, x: Any) -> Any:  # These modules are slow to import, and seldom wanted.
        module = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")
        return getattr(module, name)(x)

    return Operation(1, apply)


def _arithmetic(function: Callable[[Any, Any], Any]) -> Operation:
    return Operation(2, lambda xp, a, b: function(a, b))


def _truth(arity: int, test: Callable[..., Any]) -> Operation:
    """1 or 0. NaN stays NaN, so that a switch cannot hide a failure."""

    def compute(xp: Any, *values: Any) -> Any:
        known = xp.where(test(*values), 1.0, 0.0)
        for value in values:
            if xp is np or not isinstance(value, float) or math.isnan(value):
                known = xp.where(xp.isnan(value), xp.nan, known)
        return known

    return Operation(arity, compute)


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    """A whole power is a product, which has a derivative at zero and below."""
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
    return base ** (int(exponent) if is_whole else exponent)


def _modulo(xp: Any, a: Any, b: Any) -> Any:
    """XPPAUT's, which differs from Python's only for a negative b."""
    rest = xp.fmod(a, b)
    return xp.where(rest < 0, rest + b, rest)


def _choose(xp: Any, test: Any, yes: Any, no: Any) -> Any:
    return xp.where(xp.isnan(test), xp.nan, xp.where(test != 0, yes, no))


_SAME_NAME = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign ceil floor".split()  # noqa: SIM905

FUNCTIONS = {
    **{name: _named(name) for name in _SAME_NAME},
    **{f"a{name}": _named(f"arc{name}") for name in ("sin", "cos", "tan")},
    "atan2": _named("arctan2", 2),
    "ln": _named("log"),
    "flr": _named("floor"),
    "max": _named("maximum", 2),
    "min": _named("minimum", 2),
    "mod": Operation(2, _modulo),
    "heav": _truth(1, lambda x: x >= 0),
    "not": _truth(1, lambda x: x == 0),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "lgamma": _special("gammaln"),
}
OPERATIONS = {
    **FUNCTIONS,
    "+": _arithmetic(operator.add),
    "-": _arithmetic(operator.sub),
    "*": _arithmetic(operator.mul),
    "/": _arithmetic(operator.truediv),
    "^": Operation(2, _power),
    "negate": Operation(1, lambda xp, x: -x),
    "<": _truth(2, operator.lt),
    ">": _truth(2, operator.gt),
    "<=": _truth(2, operator.le),
    ">=": _truth(2, operator.ge),
    "==": _truth(2, operator.eq),
    "!=": _truth(2, operator.ne),
    "&": _truth(2, lambda a, b: (a != 0) & (b != 0)),
    "|": _truth(2, lambda a, b: (a != 0) | (b != 0)),
    "if": Operation(3, _choose),
}
