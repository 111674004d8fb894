"""Points as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._model.model import assignments
from .kinds import KINDS

if TYPE_CHECKING:
    from .point import Point

_MOST_COLUMNS = 6  # Of the state, and of the eigenvalues.


def describe(point: Point) -> str:
    source = point._source
    what = point.kind if point.kind != "equilibrium" else f"equilibrium ({_character(point)})"
    facts = {
        "params": assignments(point.params),
        "state": assignments(dict(zip(source.components, point.state, strict=True))),
        "eigenvalues": _eigenvalues(point),
        "frequencies": ", ".join(f"{omega:.10g}" for omega in point.frequencies),
        "coefficients": _coefficients(point),
    }
    lines = [f"  {name}: {text}" for name, text in facts.items() if text]
    return "\n".join([f"{source.name}: {what}", *lines])


def table(points: Sequence[Point], free: Sequence[str] | None = None) -> str:
    """A row for each point, numbered as the list is. `free` names the parameters to show."""
    source = points[0]._source
    if free is None:
        moved = [p._arrival.direction[len(p.state) :] != 0 for p in points if p._arrival]
        differs = np.any([*moved, *(p._params != points[0]._params for p in points)], axis=0)
        free = [name for name, shown in zip(source.parameters, differs, strict=True) if shown]
    ordinary = all(point.kind == "equilibrium" for point in points)
    columns = [("", [str(row) for row in range(len(points))])]
    columns.append(
        ("type", [*map(_character, points)]) if ordinary else ("kind", [p.kind for p in points])
    )
    columns += [(name, [f"{p.params[name]:.10g}" for p in points]) for name in free]
    if ordinary or len(source.components) + len(free) <= _MOST_COLUMNS:
        for index, name in enumerate(source.components[:_MOST_COLUMNS]):
            columns.append((name, [f"{p.state[index]:.6g}" for p in points]))
        if len(source.components) > _MOST_COLUMNS:
            columns.append(("...", ["..."] * len(points)))
    if ordinary:
        columns.append(("eigenvalues", [*map(_eigenvalues, points)]))
    else:
        columns.append(
            ("frequency", [", ".join(f"{w:.6g}" for w in p.frequencies) for p in points])
        )
        columns.append(("coefficients", [*map(_coefficients, points)]))
    padded = [
        [text.ljust(max(map(len, [title, *cells]))) for text in (title, *cells)]
        for title, cells in columns
        if any(cells)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _character(point: Point) -> str:
    if point.type in ("node", "focus"):
        return f"{'stable' if point.stable else 'unstable'} {point.type}"
    return point.type


def _eigenvalues(point: Point) -> str:
    values = point.eigenvalues[point.eigenvalues.imag >= 0]
    texts = [f"{v.real + 0:.6g}" + (f" +- {v.imag:.6g}i" if v.imag else "") for v in values]
    return ", ".join(texts[:_MOST_COLUMNS] + ["..."] * (len(texts) > _MOST_COLUMNS))


def _coefficients(point: Point) -> str:
    found = point.coefficients
    text = ", ".join(
        f"{name}={found[name]:.6g}" for name in KINDS[point.kind].shown if name in found
    )
    if point.kind == "hopf" and abs(found["l1"]) > 0:
        text += " (supercritical)" if found["l1"] < 0 else " (subcritical)"
    return text
