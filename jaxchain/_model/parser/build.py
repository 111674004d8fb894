"""The `Model` that a text describes."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from jaxchain._model.jump import Jump
from jaxchain._model.model import Model, named_values
from jaxchain._util.errors import InputError, unknown
from jaxchain._util.text_files import read_text

from . import limits
from .statements import Statements, WrittenJump
from .syntax import NUMBER
from .tape import Formula, Tape

_DESCRIBED_KINDS = ("state", "named", "function", "wiener")
_MAX_DESCRIBED = 200  # Lines of a description, which expanded arrays could make thousands.
_MAX_OPTION = 1e300  # Near the end of float64's range, beyond which a number reads as infinite.
_XPPAUT_DEFAULTS = {"total": 20.0, "dt": 0.05}


def parse(
    equations: str | Sequence[str],
    state: Mapping[str, float] | None = None,
    params: Mapping[str, float] | None = None,
    *,
    positive: bool = False,
    name: str | None = None,
) -> Model:
    """A model from plain equations, one on each line or with ; between them.

    `x' = ...` or `dx/dt = ...` is an equation, and `x(0) = 1` its start. `r = 2` is a parameter,
    `f(u) = ...` a function, and any other `name = ...` a named expression. `state` and `params`
    give values too, and come before the text's. The text is parsed, and never executed.

    `x(t+1) = ...` is a map. `every T: x = x/2`, `at 1, 5: x = x + 1` and `when x > 1: x = 0` are
    jumps. After `wiener w`, a term such as `s*x*w` is white noise, in Itô's sense.

    >>> parse("x' = r*x*(1 - x/K); r = 2", state={"x": 0.1}, params={"K": 10}, name="logistic")
    <Model logistic: state x=0.1; params r=2, K=10>
    """
    if isinstance(equations, list | tuple) and all(isinstance(line, str) for line in equations):
        equations = "\n".join(equations)
    if not isinstance(equations, str):
        raise InputError(f'parse needs text such as "x\' = -x", not {type(equations).__name__}.')
    if len(equations) > limits.FILE_BYTES:
        raise InputError(
            f"The equations have more than {limits.FILE_BYTES:,} characters. Write a JAX function."
        )
    statements = Statements(equations, "The equations", is_xpp=False)
    values = named_values("state", state or {}), named_values("params", params or {})
    return _model(statements, *values, positive=positive, name=name or "equations")


def from_file(path: Path) -> Model:
    """The model in a file: XPPAUT's if the name ends in .ode, and otherwise plain equations."""
    text, is_xpp = read_text(path, limits.FILE_BYTES), path.suffix.lower() == ".ode"
    statements = Statements(text, str(path), is_xpp=is_xpp)
    return _model(statements, {}, {}, positive=False, name=path.stem)


def _model(
    statements: Statements,
    given_state: dict[str, float],
    given_params: dict[str, float],
    *,
    positive: bool,
    name: str,
) -> Model:
    """The model that the statements define. The given values override the text's."""
    _check_options(statements)
    for key in given_params:
        if key in ("t", "pi") or (
            key in statements.names and statements.names[key].kind != "parameter"
        ):
            raise InputError(f"{key} is in params, but has another meaning in the equations.")
    tape = Tape(statements, [*given_params], _option(statements, "t0") or 0)
    field, noise = tape.field_and_noise()
    aux = {each.name: partial(_first, tape.formula([each])) for each in statements.aux.values()}

    known, declared = dict(given_params), statements.of_kind("parameter")
    for each in declared:
        if each.name not in known:
            known[each.name] = tape.value_of(each, known)
    params = {each.name: known[each.name] for each in declared} | given_params
    state = _initial_state(statements, tape, params, given_state)

    time, step = (_option(statements, key) for key in ("total", "dt"))
    reads_time = any(entry.operation == "time" for entry in field.entries.values())
    shown = [each.line.text for each in statements.names.values() if each.kind in _DESCRIBED_KINDS]
    jumps = [_jump(tape, each, params) for each in statements.jumps]
    shown += [each.line.text for each in statements.jumps]
    return Model(
        field,
        state,
        params,
        positive=positive or bool(_option(statements, "positive")),
        name=name,
        description="\n".join(shown[:_MAX_DESCRIBED] + ["..."] * (len(shown) > _MAX_DESCRIBED)),
        aux=aux,
        time=abs(time) if time else None,
        dt_max=abs(step) if step and reads_time else None,
        jumps=jumps,
        noise=noise and partial(_by_row, noise, len(state)),
        discrete=bool(statements.is_map),
    )


def _jump(tape: Tape, written: WrittenJump, params: Mapping[str, float]) -> Jump:
    when = written.when and partial(_first, tape.formula([written.when]))
    reset, period = tape.new_state(written.resets), written.timing.get("every")
    try:
        if isinstance(period, str) and period not in params:
            raise unknown("parameter", period, params)
        return Jump(reset, when=when, **written.timing)
    except InputError as error:
        raise written.line.error(error) from None


def _by_row(formula: Formula, count: int, t: Any, y: Any, p: Mapping[str, Any]) -> list[Any]:
    values = formula(t, y, p)
    return [
        values[first : first + len(values) // count]
        for first in range(0, len(values), len(values) // count)
    ]


def _first(formula: Formula, t: Any, y: Any, p: Mapping[str, Any]) -> Any:
    return formula(t, y, p)[0]


def _initial_state(
    statements: Statements, tape: Tape, params: dict[str, float], given: dict[str, float]
) -> dict[str, float]:
    """The initial value of each component. One that is missing is 0 in XPPAUT's files, and
    otherwise an error."""
    equations = {statements.key(each.name): each for each in statements.of_kind("state")}
    for key in given.keys() - equations.keys():
        raise unknown("component", key, equations)
    for key, start in statements.starts.items():
        if key not in equations:
            raise start.line.error(f"{start.name} has no equation. Add {start.name}' = ... .")
    state = {}
    for key, each in equations.items():
        if key in given or key not in statements.starts:
            if key not in given and not statements.is_xpp:
                raise each.line.error(f"{key} has no initial value. Add one, as in {key}(0) = 1.")
            state[each.name] = given.get(key, 0.0)
        else:
            state[each.name] = tape.value_of(statements.starts[key], params)
    return state


def _option(statements: Statements, name: str) -> float | None:
    """The number that an `@` line gives the option, or else its default, if it has one."""
    if name not in statements.options:
        return _XPPAUT_DEFAULTS.get(name) if statements.is_xpp else None
    text, line = statements.options[name]
    if not re.fullmatch(rf"[-+]?{NUMBER}", text) or abs(float(text)) > _MAX_OPTION:
        raise line.error(f"{name} must be a number. Write it as in @ {name}=1.")
    return float(text)


def _check_options(statements: Statements) -> None:
    """Refuse options that change the kind of model, and warn of those that act differently here."""
    for name, (text, line) in statements.options.items():
        if name.startswith("meth") and text.lower().startswith("d"):
            raise line.not_taken("a map (meth=discrete)", "In plain equations, write x(t+1) = ...")
        if name == "fold":
            line.warn(f"{text} is not folded onto a circle. Use mod where that matters.")
        if name == "t0" and _option(statements, name):
            line.warn(f"Results count time from 0, which is t = {text} in the equations.")
        if name == "dt" and (_option(statements, name) or 0) < 0:
            line.warn("Runs go forward in time here. To go back, negate the equations.")
        if not statements.is_xpp and name not in ("total", "dt", "t0", "positive"):
            raise line.error(unknown("option", name, ["total", "dt", "t0", "positive"]))
