"""What a user is told of the points that a curve of cycles lacks, and of its accuracy."""

import itertools
from collections.abc import Collection

import numpy as np

from jaxchain._bifurcation.orbits.totals import nontrivial
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._model.box import Box
from jaxchain._numerics.arclength.continuation import (
    CurveNode,
)

from .curve import curve_of
from .ends import NEWBORN

INACCURATE = 1e-4  # An error in the multipliers' logarithms that a user should hear of.
# Of the range. Abrupt crossings this near a connection are put down to it.
_NEAR_CONNECTION = 1e-3


def unmarked_changes(points: list[PointRecord]) -> list[np.ndarray]:
    """The parameters at which the number of unstable multipliers changes with no point between."""
    kind = points[0].arrival and points[0].arrival.kind
    clear = [p for p in points if p.kind != kind or _is_clear(p)]
    return [
        after.params
        for before, after in itertools.pairwise(clear)
        if before.kind == after.kind == kind and before.unstable != after.unstable
    ]


def _is_clear(point: PointRecord) -> bool:
    """Whether no multiplier is on the circle, other than those that always are on its curve."""
    if point.kind == "cycle":
        return point.type != "non-hyperbolic"
    logs = (
        nontrivial(point.source.equations, point.eigenvalues.real) * point.required_orbit.duration
    )
    always = 1 + (point.kind == "torus") + (point.n_periods is None)
    return bool((abs(logs) < INACCURATE).sum() <= always)


def is_coefficient_of_newborn(node: CurveNode, tests: Collection[int]) -> bool:
    """Whether the tests are only that of a coefficient which vanishes with the amplitude."""
    curve = curve_of(node)
    if not node.solution or curve.amplitudes(node.u).min() > NEWBORN:
        return False
    names = [""] * curve.limits + node.solution.measured.names
    return all(names[test] == "coefficient" for test in tests)


def caveats_on_missed(
    box: Box, missed: list[np.ndarray], connections: list[PointRecord]
) -> list[str]:
    """The caveats for the parameters at which a bifurcation was not located.

    Next to a connection, folds and doublings can accumulate without end.
    """
    caveats = []
    for params in missed:
        near = [
            c for c in connections if abs(params - c.params).max() < _NEAR_CONNECTION * box.width[0]
        ]
        caveats.append(
            f"folds and doublings crowd beside its {near[0].kind} orbit at "
            f"{box.where(near[0].params)}, and those whose multiplier moves too fast to be caught "
            "are left out"
            if near
            else f"a multiplier or a coefficient changes too abruptly to be caught near "
            f"{box.where(params)}, so no point is reported there"
        )
    return [*dict.fromkeys(caveats)]


def inaccuracy_text(source: Source, error: float) -> str:
    """The words for multipliers with this error."""
    cause = "as where the field has a corner or a jump"
    if not source.equations.field.may_be_non_smooth:
        cause = "as where the orbit all but stops, or has a very sharp spike"
    return f"its multipliers are only good to about {min(error, 1):.0e}, {cause}"
