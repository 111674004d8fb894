"""The few lines that the command prints about a result."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

import jaxchain
from jaxchain._bifurcation.branch import Branch, branch_record_of, distinct_points
from jaxchain._bifurcation.cascade import Cascade
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.periodic.collection import Orbits
from jaxchain._bifurcation.results.point import record_of
from jaxchain._bifurcation.results.table import describe_type, table
from jaxchain._inverse.locating.located import Located
from jaxchain._model.model import assignments
from jaxchain._util.flags import EquilibriumType, Status, counts
from jaxchain._util.format import is_large

from . import event_summary
from .wording import several, span


def summary(result: Any, seconds: float | None = None) -> str:
    if isinstance(result, Cascade | Located | Orbits):
        return repr(result)
    if isinstance(result, list) and not result:
        return "No equilibrium was found. There may be none, or none near the model's state."
    if isinstance(result, list) and isinstance(result[0], Branch):
        return "\n".join(_curves(result))
    if not isinstance(result, xr.Dataset):
        return repr(result)
    taken = "" if seconds is None else f" in {seconds:.1f} s"
    if "saddle_state" in result:
        return _plane(result)
    if "triangles" in result:
        sheets = len(np.unique(result["surface"]))
        lines = [f"{result.attrs['model']}: {several(sheets, 'surface')}{taken}"]
        found = [branch for branch in jaxchain.branches(result) if len(branch.bounds) == 3]
        return "\n".join(lines + [f"  {_line(line)}" for line in found])
    curves = _curves(jaxchain.branches(result)) if "curve_kind" in result else []
    return "\n".join(_members(result, taken) + curves)


def _plane(result: xr.Dataset) -> str:
    stable, saddles = int(result["stable"].sum()), several(result.sizes["number"], "saddle")
    unstable = result.sizes["orbit"] - stable
    orbits = f"{stable} orbits that arrive and {unstable} that leave"
    lines = [f"{result.attrs['model']}: {saddles}, with {orbits}"]
    if "slope" in result:
        columns = (result[f"equilibrium_{name}"].values for name in ("state", "type", "stable"))
        for state, code, is_stable in zip(*columns, strict=True):
            where = assignments(dict(zip(result["component"].values, state, strict=True)))
            lines.append(f"  {describe_type(EquilibriumType(code).text, is_stable)} at {where}")
    return "\n".join(lines)


def _line(line: Branch) -> str:
    record = branch_record_of(line)
    first, last = (record.box.where(record.points[end].params) for end in (0, -1))
    return f"{KINDS[line.kind].curve} from {first} to {last}"


def _curves(curves: list[Branch]) -> list[str]:
    kinds = Counter(str(KINDS[curve.kind].curve) for curve in curves)
    listed = ", ".join(f"{name} ({count})" for name, count in kinds.items())
    points, free = distinct_points(curves), [*{n: n for curve in curves for n in curve.bounds}]
    return [
        f"  curves: {listed or 'none'}",
        *([table([*map(record_of, points)], free)] if points else []),
    ]


def _members(result: xr.Dataset, taken: str) -> list[str]:
    members, attrs = result["status"].size, result.attrs
    if "model" not in attrs:
        return [f"{attrs.get('of', 'series')}:", *event_summary.lines(result)]
    lines = [f"{attrs['model']}: {several(members, 'member')}{taken}"]
    if "solver" in attrs:
        lines[0] += f" ({attrs['engine']} engine, {attrs['solver']}, rtol {attrs['rtol']:g})"
    for name in ("regime", "type", "status"):
        if name in result and "label" not in result[name].dims:
            shares = [
                flag if members == 1 else f"{count:,} {flag} ({count / members:.1%})"
                for flag, count in counts(result[name]).items()
            ]
            lines.append(f"  {name}: {', '.join(shares)}")
    if is_large(result):
        return lines
    if "n_positive" in result and (wild := int((result["n_positive"] > 1).sum())):
        lines.append(f"  chaos with two or more positive exponents: {several(wild, 'member')}")
    succeeded = result["status"].values.ravel() == 0
    if (stopped := result["status"].values == Status.STOPPED).any() and "time_reached" in result:
        lines.append(f"  stopped at t = {span(result['time_reached'].values[stopped], 8)}")
    if "stable" in result:
        lines.append(f"  stable: {int(result['stable'].sum()):,} of {members:,}")
    if own := event_summary.lines(result):
        lines += own
    elif succeeded.any():
        lines += (_exponents if "exponents" in result else _states)(result, succeeded)
    return lines


def _states(result: xr.Dataset, succeeded: np.ndarray) -> list[str]:
    when, lines = f" at t = {result.attrs['time']:g}" if "time" in result.attrs else "", []
    for name in [name for name in ("state", "aux") if name in result]:
        last = result[name].isel(time=-1) if "time" in result.dims else result[name]
        columns = last.values.reshape(len(succeeded), -1)[succeeded].T
        labelled = zip(last[last.dims[-1]].values, columns, strict=True)
        lines += [f"  {label}{when}: {span(column, 6)}" for label, column in labelled]
    return lines


def _exponents(result: xr.Dataset, succeeded: np.ndarray) -> list[str]:
    exponents, errors = (
        result[name].values.reshape(len(succeeded), -1)[succeeded]
        for name in ("exponents", "exponents_error")
    )
    if len(succeeded) == 1:
        pairs = [f"{v:.6g} +- {e:.2g}" for v, e in zip(exponents[0], errors[0], strict=True)]
        lines = [f"  exponents: {', '.join(pairs)}"]
        if np.isfinite(dimension := result["kaplan_yorke"].item()):
            lines.append(f"  Kaplan-Yorke dimension: {dimension:.5g}")
    else:
        lines = [f"  largest exponent: {span(exponents[:, 0], 3)}"]
    if loose := int((~result["converged"].values.ravel() & succeeded).sum()):
        who = "" if len(succeeded) == 1 else f" for {loose:,} members"
        lines.append(f"  exponents not converged{who}: a longer --time narrows their errors")
    return lines
