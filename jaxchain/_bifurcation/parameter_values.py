"""The points of a branch at which a free parameter has a given value (AUTO's user points)."""

import dataclasses
import itertools

import numpy as np

from jaxchain._model.box import Box
from jaxchain._numerics.arclength.continuation import StopReason, continue_curve
from jaxchain._util.errors import InputError

from . import orbital
from .equilibria.starts import start_along
from .equilibria.tracing import points_of
from .kinds import KINDS
from .region import Region
from .results.branch_record import BranchRecord
from .results.point_record import PointRecord

_AT_THE_VALUE = 1e-12  # Of the range. A step that misses only by rounding is the point itself.
# A point may lie on a step if it is within so many times each parameter's change, and so much of
# the largest change. The margins are generous, since the curve bends between its steps.
_STEP_MARGIN, _LEAST_MARGIN = 3, 0.1


def points_at_value(
    branch: BranchRecord, name: str, target: float, near: PointRecord | None = None
) -> list[PointRecord]:
    """Every point at which `name` equals `target`, or only those that could be the point `near`."""
    box, axis = branch.box, branch.box.names.index(name)
    offsets = [step.params[box.columns[axis]] - target for step in branch.points]
    offsets = [0 if abs(gap) <= _AT_THE_VALUE * box.width[axis] else gap for gap in offsets]
    steps = branch.points[:-1] if branch.ends[0].reason == "loop" else branch.points
    found = []
    for index, (before, after) in enumerate(itertools.pairwise([*offsets, 0][: len(steps) + 1])):
        if before == 0:
            found.append(steps[index])
        elif before * after < 0 and (
            near is None or _passes(near, branch.points[index], branch.points[index + 1], box)
        ):
            found.append(_between(branch, index, axis, target))
    return found


def _between(branch: BranchRecord, index: int, axis: int, target: float) -> PointRecord:
    """The point after step `index`, by continuing from a step with `target` as a bound."""
    equations, box = branch.source.equations, branch.box
    field = equations.varying(box.names)
    for start in sorted(branch.points[index : index + 2], key=lambda p: p.kind != branch.kind):
        assert start.arrival is not None
        sense = 1 if start is branch.points[index] else -1
        below = start.params[box.columns[axis]] < target
        low, high = box.low - box.width, box.high + box.width
        (high if below else low)[axis] = target
        region = Region(equations, field, box._replace(low=low, high=high), negative=True)
        margin = axis + below * len(box.names)
        if start.orbit or KINDS[branch.kind].family != "equilibrium":
            if found := orbital.at_a_bound(region, start, branch.kind, sense, margin):
                return found
            continue
        pairs = start.frequencies
        if branch.kind == "hopf":  # A special point may have another pair, or none.
            own = (branch.points[index + (start is branch.points[index])].frequencies or (0.0,))[0]
            pairs = (min(pairs, key=lambda omega: abs(omega - own), default=0.0),)
        curve_start = start_along(
            region, dataclasses.replace(start, kind=branch.kind, frequencies=pairs)
        )
        if curve_start is None:
            continue
        curve, first = curve_start
        scale = curve.direction(curve.scale(first.u))
        weights = np.divide(1, scale**2, out=np.zeros_like(scale), where=scale != 0)
        is_forward = (curve.direction(first.tangent) * weights) @ (
            sense * start.arrival.direction
        ) > 0
        run = continue_curve(curve, first if is_forward else first.reversed())
        if run.stop is StopReason.LIMIT and run.limit == margin:
            return points_of(branch.source, run.nodes[-1:])[0]
    raise InputError(
        f"The curve is singular at {box.names[axis]} = {target:g}. Ask for a value beside it."
    )


def _passes(point: PointRecord, before: PointRecord, after: PointRecord, box: Box) -> bool:
    """Whether a point is near enough to a step, in its parameters, that it could lie on it."""
    change, gap = (abs(p.params - before.params)[box.columns] / box.width for p in (after, point))
    margin = _STEP_MARGIN * change + _LEAST_MARGIN * change.max()
    return bool((gap <= margin).all())
