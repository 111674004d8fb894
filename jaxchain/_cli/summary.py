"""The few lines that the command prints about a result."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import jaxchain
from jaxchain._bifurcation.branch import Branch, branch_record_of, distinct_points
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.results.point import Points, record_of
from jaxchain._bifurcation.results.table import describe_type, table
from jaxchain._model.values import assignments
from jaxchain._results.kinds import kind_of
from jaxchain._results.record import ResultRecord
from jaxchain._util.flags import EquilibriumType

from . import ensemble_summary as ensemble
from .wording import counted


def summary(result: Any, seconds: float | None = None) -> str:
    """The text about a result, with the `seconds` that it took where its kind shows them."""
    kind = kind_of(result)
    elapsed = "" if seconds is None else f" in {seconds:.1f} s"
    return "\n".join(SUMMARIES[kind.summary if kind else "repr"](result, elapsed))


def _points(points: Points, elapsed: str) -> list[str]:
    none = "No equilibrium was found. There may be none, or none near the model's state."
    return [repr(points) if points else none]


def _branches(curves: list[Branch], elapsed: str) -> list[str]:
    kinds = Counter(str(KINDS[curve.kind].curve) for curve in curves)
    listed = ", ".join(f"{name} ({count})" for name, count in kinds.items())
    points, free = distinct_points(curves), [*{n: n for curve in curves for n in curve.bounds}]
    return [
        f"  curves: {listed or 'none'}",
        *([table([*map(record_of, points)], free)] if points else []),
    ]


def _atlas(result: xr.Dataset, elapsed: str) -> list[str]:
    curves = _branches(jaxchain.branches(result), elapsed)
    record = ResultRecord(result.attrs)
    notes = [f"Not followed: {counted(record.small_regions, 'small region')} of cycles."] * bool(
        record.small_regions
    )
    notes += [f"Caveat: {caveat}." for caveat in record.caveats]
    return ensemble.lines(ensemble.exponents, result, elapsed) + curves + notes


def _surfaces(result: xr.Dataset, elapsed: str) -> list[str]:
    """The number of surfaces, and the ends of each curve of codimension 2 on them."""
    count = len(np.unique(result["surface"]))
    lines = [f"{ResultRecord(result.attrs).model_name}: {counted(count, 'surface')}{elapsed}"]
    for curve in jaxchain.branches(result):
        if len(curve.bounds) == 3:
            record = branch_record_of(curve)
            first, last = (record.box.where(record.points[end].params) for end in (0, -1))
            lines.append(f"  {KINDS[curve.kind].curve} from {first} to {last}")
    return lines


def _manifolds(result: xr.Dataset, elapsed: str) -> list[str]:
    stable, saddles = int(result["stable"].sum()), counted(result.sizes["number"], "saddle")
    unstable = result.sizes["orbit"] - stable
    orbits = f"{stable} orbits that arrive and {unstable} that leave"
    return [f"{ResultRecord(result.attrs).model_name}: {saddles}, with {orbits}"]


def _phase_plane(result: xr.Dataset, elapsed: str) -> list[str]:
    lines = _manifolds(result, elapsed)
    columns = (result[f"equilibrium_{name}"].values for name in ("state", "type", "stable"))
    for state, code, is_stable in zip(*columns, strict=True):
        where = assignments(dict(zip(result["component"].values, state, strict=True)))
        lines.append(f"  {describe_type(EquilibriumType(code).text, is_stable)} at {where}")
    return lines


SUMMARIES: dict[str, Callable[[Any, str], list[str]]] = {
    "repr": lambda result, elapsed: [repr(result)],
    "points": _points,
    "branches": _branches,
    "atlas": _atlas,
    "surfaces": _surfaces,
    "manifolds": _manifolds,
    "phase plane": _phase_plane,
    "states": partial(ensemble.lines, ensemble.states),
    "exponents": partial(ensemble.lines, ensemble.exponents),
    "events": partial(ensemble.lines, ensemble.events),
    "averages": partial(ensemble.lines, ensemble.averages),
    "statistics": partial(ensemble.lines, ensemble.statistics),
    "basins": partial(ensemble.lines, ensemble.basins),
    "series": partial(ensemble.lines, ensemble.series),
    "fragment": partial(ensemble.lines, ensemble.fragment),
}
"""By the `summary` of a row in the table of kinds. Each gives lines, from a result and the words
for the time that it took."""
