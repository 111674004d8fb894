"""A model's field and Jacobian as scalar code, as one would type them for Numba or SciPy."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy

from .cases import Case


def typed_out(case: Case) -> tuple[Callable[..., None], Callable[..., None]]:
    """Each is `function(y, p, out)`."""
    y, p = np.array(sympy.symbols(f"y:{case.size}")), sympy.Symbol("p")
    functions = SimpleNamespace(exp=sympy.exp, tanh=sympy.tanh)
    rhs = list(case.field(y, p, functions))
    jacobian = sympy.Matrix(rhs).jacobian(list(y))
    entries = {f"{i}, {j}": jacobian[i, j] for i, j in np.ndindex(jacobian.shape)}
    return _function(case, dict(enumerate(rhs))), _function(case, entries)


def _function(case: Case, entries: dict[Any, Any]) -> Callable[..., None]:
    shared, results = sympy.cse(list(entries.values()))
    lines = [f"y{index} = y[{index}]" for index in range(case.size)]
    lines += [f"{name} = {_text(value)}" for name, value in shared]
    lines += [f"out[{place}] = {_text(v)}" for place, v in zip(entries, results, strict=True)]
    scope: dict[str, Any] = {"math": math}
    exec("\n    ".join(["def function(y, p, out):", *lines]), scope)
    return scope["function"]


def _text(expression: Any) -> str:
    # SymPy prints 15 digits, which would change the model.
    exact = {x: sympy.Symbol(f"({float(x)!r})") for x in expression.atoms(sympy.Float)}
    return sympy.pycode(expression.xreplace(exact))
