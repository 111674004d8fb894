"""Bounds on functions of the time and the parameters, over all time, by interval arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxchain._backends.ir.graph import Node, dependencies

from .graph import FieldGraph, evaluate

ODD = ("asin", "asinh", "atan", "atanh", "cbrt", "erf", "expm1", "log1p", "sign", "sinh", "tanh")
"""Functions that rise, and are zero at zero."""

_RISING = frozenset({"add", "convert", "exp", "floor", "logistic", "max", "min", "sqrt", *ODD})

Interval = tuple[Any, Any]


def ranges_of(graph: FieldGraph, outputs: Sequence[Node], params: np.ndarray) -> list[Interval]:
    """The least and the greatest value of nodes that read no state, for each row of `params`."""
    nodes = dependencies(outputs, lambda node: node.invariant)
    fixed = [node for node in nodes if node.invariant]
    values = graph.at_params(fixed, params)
    ranges = {node: (1.0 * value, 1.0 * value) for node, value in zip(fixed, values, strict=True)}
    with np.errstate(all="ignore"):
        for node in nodes:
            if not node.invariant:
                low, high = _range(node, [ranges[arg] for arg in node.args])
                ranges[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
    return [(np.asarray(ranges[node][0]), np.asarray(ranges[node][1])) for node in outputs]


def _range(node: Node, args: list[Interval]) -> Interval:
    """A node's range from those of its arguments. NaN stands for an end that is not known."""
    name = node.detail if node.op == "function" else node.op
    if name == "input":
        return 0.0, np.inf
    if not args:
        return np.nan, np.nan
    if node.dtype.kind == "b":
        return 0.0, 1.0
    if name in ("sin", "cos"):
        return -1.0, 1.0
    if name == "select":
        return np.fmin(args[1][0], args[2][0]), np.fmax(args[1][1], args[2][1])
    if name == "lookup":
        return node.detail.values.min(), node.detail.values.max()
    (a, b), (c, d) = args[0], args[-1]
    if name == "fabs" or (name == "mul" and node.args[0] is node.args[1]):
        return 0.0, np.maximum(abs(a), abs(b)) ** len(args)
    if name == "rem":
        return np.where(a >= 0, 0, np.nan), np.maximum(abs(c), abs(d))
    if name == "div":
        name, (c, d) = "mul", (np.where((c > 0) | (d < 0), 1 / end, np.nan) for end in (d, c))
    if name == "mul":
        products = (np.where((x == 0) | (y == 0), 0, x * y) for x in (a, b) for y in (c, d))
        ends = np.broadcast_arrays(*products)
        return np.min(ends, axis=0), np.max(ends, axis=0)
    if name in ("sub", "neg"):
        return (a - d, b - c) if name == "sub" else (-b, -a)
    if name in _RISING and node.dtype.kind == "f":
        low, high = (
            evaluate([node], dict(zip(node.args, ends, strict=True)))[0]
            for ends in zip(*args, strict=True)
        )
        return low, high
    return (np.where(a >= 0, 0, np.nan) if name == "pow" else np.nan), np.nan
