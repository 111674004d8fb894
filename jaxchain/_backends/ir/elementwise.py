"""JAX's elementwise primitives, each as a function of scalar nodes and the primitive's params."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from . import functions, inverse_functions, special_functions
from .graph import BOOL, ElementaryFunction, Node, Operand, Untranslatable

Rule = Callable[..., Node]

# Whole powers up to this are products. The rounding error of a product grows with the exponent.
_MAX_UNROLLED_POWER = 8

# How far one Taylor step may move a function's argument x. Far out on a flat tail a series shows
# nothing of what is coming, and could step over a whole pulse. So x has to approach zero in stages,
# by at most |x| plus this margin, and a sine is taken a part of its period at a time.
_TAIL_MARGIN = 5
_MAX_PHASE_CHANGE = 2.0


def maximum(a: Node, b: Node) -> Node:
    return _extremum(a, b, operator.lt)


def minimum(a: Node, b: Node) -> Node:
    return _extremum(a, b, operator.gt)


def _extremum(a: Node, b: Node, is_worse: Callable[[Node, Node], Node]) -> Node:
    """The better of a and b, or NaN if either is. A constant b saves the test for NaN."""
    if a.op == "constant":
        a, b = b, a
    take_b = is_worse(a, b)
    return (take_b | b.ne(b) if b.dtype.kind == "f" else take_b).select(b, a)


def _integer_power(x: Node, y: int) -> Node:
    """x ** y by repeated squaring."""
    if y < 0:
        # The reciprocal first, so that the divisions in a derivative can share it.
        return _integer_power(1 / x, -y)
    if y < 2:
        return x if y else x.coerce(1)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _power(x: Node, y: Node) -> Node:
    y = y.convert(x.dtype)
    if y.op == "constant" and float(y.detail).is_integer() and abs(y.detail) <= _MAX_UNROLLED_POWER:
        return _integer_power(x, int(y.detail))
    return _real_power(x, y)


def _divide(op: str, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b if op == "div" else _remainder(a, b)
    if b.op != "constant" or b.detail <= 0:
        raise Untranslatable(f"the primitive '{op}' on integers, unless by a positive constant")
    return a.apply(op, b)


def _shift(primitive: str, x: Node, count: Node) -> Node:
    if count.op != "constant" or not 0 <= count.detail < 8 * x.dtype.itemsize:
        raise Untranslatable(f"the primitive '{primitive}', unless by a small constant")
    op, fold = ("shl", np.left_shift) if primitive == "shift_left" else ("lshr", np.right_shift)
    if x.op == "constant":
        return x.coerce(fold(x.detail.view(f"u{x.dtype.itemsize}"), int(count.detail)))
    return x.apply(op, count)


def _bitcast(x: Node, dtype: np.dtype) -> Node:
    if x.dtype.itemsize != dtype.itemsize:
        raise Untranslatable("the primitive 'bitcast_convert_type' between types of two sizes")
    return x.graph.constant(x.detail.view(dtype), dtype) if x.op == "constant" else x.bitcast(dtype)


def _select(which: Node, *cases: Node) -> Node:
    """`lax.select_n`: the case at the index `which`."""
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    chosen = cases[0]
    for index, case in enumerate(cases[1:], 1):
        chosen = (which >= index).select(case, chosen)
    return chosen


def _round(x: Node, rounding_method: lax.RoundingMethod) -> Node:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return x.apply("rint" if to_even else "round")


def _elementary(
    function: Rule, *derivatives: Rule, max_change: Callable[[Node], Operand] | None = None
) -> Rule:
    """The rule for a smooth function, which also records what its Taylor series needs.

    There is a partial derivative for each argument. It takes the function's result, and then its
    arguments.
    """

    def rule(*args: Node) -> Node:
        result = function(*args)
        bound: Any = [partial(derivative, result, *args) for derivative in derivatives]
        result.graph.functions[result] = ElementaryFunction(args, bound, max_change)
        return result

    return rule


def _without_series(function: Rule) -> Rule:
    """The rule for a function that has no Taylor series here. It is recorded all the same, or a
    series would be taken through the arithmetic that approximates it."""

    def refuse(*args: Node) -> Node:
        raise Untranslatable(f"the Taylor series of '{function.__name__}'")

    return lambda *args: _elementary(function, *[refuse] * len(args))(*args)


_with_flat_tail = partial(_elementary, max_change=lambda x: abs(x) + _TAIL_MARGIN)
_periodic = partial(_elementary, max_change=lambda x: _MAX_PHASE_CHANGE)

_log = _elementary(functions.log, lambda u, x: 1 / x)
_sin: Rule = _periodic(functions.sin, lambda u, x: _cos(x))
_cos: Rule = _periodic(functions.cos, lambda u, x: -_sin(x))
# An absent species stays at zero, and so must the series of its power.
_real_power = _elementary(
    functions.power,
    lambda u, x, y: y * (u / (x + x.eq(0).select(x.coerce(1), 0))),
    lambda u, x, y: u * _log(x),
)
_remainder = _elementary(
    functions.fmod, lambda u, x, y: x.coerce(1), lambda u, x, y: ((u - x) / y).apply("rint")
)

_WITHOUT_SERIES: list[Rule] = [
    functions.cbrt,
    functions.cosh,
    functions.sinh,
    functions.tan,
    inverse_functions.acos,
    inverse_functions.acosh,
    inverse_functions.asin,
    inverse_functions.asinh,
    inverse_functions.atan,
    inverse_functions.atan2,
    inverse_functions.atanh,
    special_functions.erf,
    special_functions.erfc,
    special_functions.lgamma,
]

_WITHOUT_PARAMS: dict[str, Rule] = {
    "abs": abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "ceil": lambda x: x.apply("ceil"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "cos": _cos,
    "div": partial(_divide, "div"),
    "eq": Node.eq,
    "exp": _with_flat_tail(functions.exp, lambda u, x: u),
    "exp2": lambda x: _power(x.coerce(2), x),
    "expm1": _with_flat_tail(functions.expm1, lambda u, x: u + 1),
    "floor": lambda x: x.apply("floor"),
    "fmuladd": lambda a, b, c: a * b + c,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": lambda x: abs(x) < math.inf,
    "le": operator.le,
    "le_to": lambda a, b: (a <= b) | b.ne(b),
    "log": _log,
    "log1p": _elementary(functions.log1p, lambda u, x: 1 / (x + 1)),
    "log2": lambda x: _log(x) / math.log(2),
    "logistic": _with_flat_tail(functions.logistic, lambda u, x: u - u * u),
    "lt": operator.lt,
    "lt_to": lambda a, b: (a < b) | (b.ne(b) & a.eq(a)),
    "max": maximum,
    "min": minimum,
    "mul": operator.mul,
    "ne": Node.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "or": operator.or_,
    "polynomial": lambda x, *terms: reduce(lambda total, term: total * x + term, terms[::-1]),
    "pow": _power,
    "rem": partial(_divide, "rem"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "select_n": _select,
    "shift_left": partial(_shift, "shift_left"),
    "shift_right_logical": partial(_shift, "shift_right_logical"),
    "sign": lambda x: (x > 0).select(1, (x < 0).select(-1, x)),
    "sin": _sin,
    "sqrt": lambda x: x.apply("sqrt"),
    "square": lambda x: x * x,
    "sub": operator.sub,
    "tanh": _with_flat_tail(functions.tanh, lambda u, x: 1 - u * u),
    "xor": operator.xor,
    **{function.__name__: _without_series(function) for function in _WITHOUT_SERIES},
}


def elementwise_rule(name: str, params: dict[str, Any]) -> Rule | None:
    """The scalar function for the primitive `name`, or None if there is none."""
    match name:
        case "convert_element_type":
            return lambda x: x.convert(params["new_dtype"])
        case "bitcast_convert_type":
            return partial(_bitcast, dtype=params["new_dtype"])
        case "integer_pow":
            return partial(_integer_power, y=params["y"])
        case "round":
            return partial(_round, rounding_method=params["rounding_method"])
        case "mul" if params.get("out_dtype") is not None:
            return None
    return _WITHOUT_PARAMS.get(name)
