"""The operators and built-in functions of the expression language."""

import importlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Whole powers up to this are products. The rounding error of a product grows with the exponent.
_MAX_INTEGER_POWER = 64


class Builtin(NamedTuple):
    """An operator or a function. `compute` takes NumPy or jax.numpy, and then `arity` arguments."""

    arity: int
    compute: Callable[..., Any]


def _from_numpy(name: str, arity: int = 1) -> Builtin:
    return Builtin(arity, lambda xp, *values: getattr(xp, name)(*values))


def _from_scipy(name: str) -> Builtin:
    def apply(xp: Any, x: Any) -> Any:  # These modules are slow to import, and seldom wanted.
        module = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")
        return getattr(module, name)(x)

    return Builtin(1, apply)


def _arithmetic(function: Callable[[Any, Any], Any]) -> Builtin:
    return Builtin(2, lambda xp, a, b: function(a, b))


def _predicate(arity: int, test: Callable[..., Any]) -> Builtin:
    """A test whose value is 1 or 0. NaN stays NaN, so that a switch cannot hide a failure."""

    def compute(xp: Any, *values: Any) -> Any:
        result = xp.where(test(*values), 1.0, 0.0)
        for value in values:
            if xp is np or not isinstance(value, float) or math.isnan(value):
                result = xp.where(xp.isnan(value), xp.nan, result)
        return result

    return Builtin(arity, compute)


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    """base ** exponent. A whole power is a product, which has a derivative at zero and below."""
    is_whole = isinstance(exponent, float) and exponent.is_integer()
    return base ** (int(exponent) if is_whole and abs(exponent) <= _MAX_INTEGER_POWER else exponent)


def _modulo(xp: Any, a: Any, b: Any) -> Any:
    """XPPAUT's `mod`, which differs from Python's only for a negative b."""
    remainder = xp.fmod(a, b)
    return xp.where(remainder < 0, remainder + b, remainder)


def _if_then_else(xp: Any, test: Any, yes: Any, no: Any) -> Any:
    return xp.where(xp.isnan(test), xp.nan, xp.where(test != 0, yes, no))


_SAME_NAME = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign ceil floor".split()  # noqa: SIM905

FUNCTIONS = {
    **{name: _from_numpy(name) for name in _SAME_NAME},
    **{f"a{name}": _from_numpy(f"arc{name}") for name in ("sin", "cos", "tan")},
    "atan2": _from_numpy("arctan2", 2),
    "ln": _from_numpy("log"),
    "flr": _from_numpy("floor"),
    "max": _from_numpy("maximum", 2),
    "min": _from_numpy("minimum", 2),
    "mod": Builtin(2, _modulo),
    "heav": _predicate(1, lambda x: x >= 0),
    "not": _predicate(1, lambda x: x == 0),
    "erf": _from_scipy("erf"),
    "erfc": _from_scipy("erfc"),
    "lgamma": _from_scipy("gammaln"),
}
OPERATIONS = {
    **FUNCTIONS,
    "+": _arithmetic(operator.add),
    "-": _arithmetic(operator.sub),
    "*": _arithmetic(operator.mul),
    "/": _arithmetic(operator.truediv),
    "^": Builtin(2, _power),
    "negate": Builtin(1, lambda xp, x: -x),
    "<": _predicate(2, operator.lt),
    ">": _predicate(2, operator.gt),
    "<=": _predicate(2, operator.le),
    ">=": _predicate(2, operator.ge),
    "==": _predicate(2, operator.eq),
    "!=": _predicate(2, operator.ne),
    "&": _predicate(2, lambda a, b: (a != 0) & (b != 0)),
    "|": _predicate(2, lambda a, b: (a != 0) | (b != 0)),
    "if": Builtin(3, _if_then_else),
}


def computed(operation: str, values: Sequence[Any]) -> float:
    """The operation's value for these numbers."""
    with np.errstate(all="ignore"):
        return float(OPERATIONS[operation].compute(np, *map(np.float64, values)))
