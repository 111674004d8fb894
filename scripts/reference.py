"""Writes docs/api.md from the docstrings.

python scripts/environment.py test scripts/reference.py
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxchain as jc

PAGE = Path(__file__).resolve().parent.parent / "docs" / "api.md"
_OPENING = """\
# API reference

`scripts/reference.py` writes this page from the docstrings. `jc` is `jaxchain`, and `**options` are
the [settings](ensembles.md#settings). What is not listed here is private. So are the constructors
of results, such as `Point` and `Branch`: get them from the verbs."""


def _signature(function: Any, *, is_method: bool = False) -> str:
    parameters = list(inspect.signature(function).parameters.values())[is_method:]
    plain = [each.replace(annotation=each.empty) for each in parameters]
    # A long default would hide the rest.
    short = [p.replace(default=...) if len(repr(p.default)) > 40 else p for p in plain]
    return str(inspect.Signature(short)).replace("Ellipsis", "...")


def _prose(thing: Any) -> str:
    text = inspect.getdoc(thing) or ""
    return re.sub(r"^>>> .*?(?=\n\n|\Z)", "```pycon\n\\g<0>\n```", text, flags=re.M | re.S)


def _members(kind: type) -> Iterator[str]:
    inherited = [base for base in kind.__mro__ if base.__module__.startswith("jaxchain")]
    fields = [name for base in inherited for name in inspect.get_annotations(base)]
    unlisted = [name for name in fields if f"`{name}`" not in _prose(kind)]
    if public := [f"`{name}`" for name in unlisted if not name.startswith("_")]:
        yield textwrap.fill(f"It has {', '.join(public)}.", 100)
    members = {name: value for base in reversed(inherited) for name, value in vars(base).items()}
    for name, member in members.items():
        # A class's own docstring has the table of its properties.
        if name.startswith("_") or name in fields or not member.__doc__:
            continue
        call = _signature(member, is_method=True) if inspect.isfunction(member) else ""
        yield f"**`.{name}{call}`** {_prose(member)}".strip()


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if inspect.isfunction(thing) or thing is jc.Model:
        call = textwrap.fill(name + _signature(thing), 96, subsequent_indent="    ")
        yield f"```python\n{call}\n```"
    if callable(thing):
        yield _prose(thing)
    else:
        yield textwrap.fill(f"Its keys are {', '.join(f'`{key}`' for key in thing)}.", 100)
    if inspect.isclass(thing):
        yield from _members(thing)


def page() -> str:
    parts, returned = [_OPENING], {}
    for module in (jc, jc.differentiable, jc.series, jc.models):
        prefix = module.__name__.replace("jaxchain", "jc")
        parts.append(f"## `{prefix}`")
        for name in sorted({*module.__all__, *["open"] * (module is jc)}, key=str.lower):
            if inspect.ismodule(thing := getattr(module, name)):
                continue
            parts += _entry(f"{prefix}.{name}", thing)
            kind = getattr(thing, "__annotations__", {}).get("return")
            if getattr(kind, "__module__", "").startswith("jaxchain"):
                returned[kind.__name__] = kind
    parts.append("## What the verbs return")
    for name in sorted(returned.keys() - set(jc.__all__)):
        parts += _entry(name, returned[name])
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
