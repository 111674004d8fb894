"""The verb that finds connections with no cycle to lead to them."""

from typing import Unpack

import numpy as np

from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._integrate.settings import Options
from jaxchain._model.box import Box
from jaxchain._model.layout import Bounds
from jaxchain._util.checks import positive_number
from jaxchain._util.errors import InputError, warn

from .connections.approaches import (
    PARAMETER_VALUES,
    CloseApproach,
    SaddleBranch,
    approaches_of,
    saddle_branch,
)
from .connections.guess import ConnectionGuess
from .connections.points import connection_near_guess
from .follow import region_of
from .orbits.extents import extents
from .results.point import Point, Points, record_of
from .results.point_record import Arrival, PointRecord

# Each try solves a boundary-value problem. The shortest and closest runs go first.
_MOST_TRIES = 24
# A miss, as a fraction of the run's size, from which Newton's method should have converged.
_VERY_NEAR = 5e-3
_ON_A_BOUND = 1e-9  # Of the range: the accuracy of the parameter.
# In the components' units. It allows for an equilibrium's drift between tabulated values.
_SAME_EQUILIBRIUM = 0.05
_SAME_PARAMETER = 1e-7  # Of the range. Two solutions for one connection agree to about 1e-9.
# Relative, in the extremes and the length. Mirror images share a parameter, and differ in these.
_SAME_SHAPE = 1e-3


def connections(
    saddle: Point,
    bounds: Bounds,
    to: Point | None = None,
    *,
    time: float | None = None,
    **options: Unpack[Options],
) -> Points:
    """The orbits from a saddle back to itself, or `to` another, as one parameter varies.

    Runs along the saddles' manifolds, for `time` and at many values within the `bounds`, suggest
    orbits, and each is then solved for. The result is a list of points of kind "homoclinic" or
    "heteroclinic", shortest first, from which `follow` goes on in two parameters. Where there are
    many, as beside Shilnikov's orbit, it has only some of the shortest.

    >>> from jaxchain import equilibria, load
    >>> origin = equilibria(load("lorenz").replace(rho=14))[0]
    >>> round(connections(origin, {"rho": (10, 16)})[0].params["rho"], 7)
    13.9265574
    """
    given = [saddle, saddle if to is None else to]
    for end in given:
        if not isinstance(end, Point) or record_of(end).orbit is not None:
            what = f"point of kind {end.kind}" if isinstance(end, Point) else type(end).__name__
            raise InputError(
                f"connections joins equilibria, not a {what}. Take one of equilibria(model)."
            )
    ends = [*map(record_of, given)]
    source, region, ends[0] = region_of(
        "connections", ends[0], bounds, any((end.state < 0).any() for end in ends)
    )
    box = region.box
    if len(box.names) != 1:
        raise InputError(
            f"connections needs 1 free parameter, not {len(box.names)}. Find one first, and then "
            "follow it in two."
        )
    if source.is_like(ends[1].source):
        ends[1] = ends[1].moved_to(source)
    others = np.delete([end.params for end in ends], box.columns, axis=1)
    if not source.is_like(ends[1].source) or (others[0] != others[1]).any():
        raise InputError("The two equilibria must come from one model, at the same parameters.")
    box.check_holds(ends[1].params)
    time = None if time is None else positive_number("time", time)
    integrator = BatchIntegrator("connections", source.equations.model, options, 1e-8)

    params = np.tile(ends[0].params, (PARAMETER_VALUES, 1))
    params[:, box.columns[0]] = np.linspace(box.low[0], box.high[0], PARAMETER_VALUES)
    equations, between = source.equations, abs(ends[1].state - ends[0].state)
    units = np.max([between, *(equations.frame_at(end.state).unit for end in ends)], axis=0)
    branches = [saddle_branch(region, end, params, units) for end in ends]
    approaches = sorted(
        approaches_of(equations, integrator, branches, params, units, time), key=lambda a: a[:2]
    )
    found, fractions = list[PointRecord](), np.linspace(0, 1, 20_000)
    for _, _, row, start, span in approaches[:_MOST_TRIES]:
        own, sign = equations.own(params[row]), int(np.sign(span))
        [states], _ = integrator(start, own, span, fractions, 1e6)
        leaves, arrives = (branch.states[row] for branch in branches)
        guess = ConnectionGuess(
            span * fractions[::sign], states[::sign], leaves, arrives, params[row]
        )
        point = connection_near_guess(source, region, guess) if np.isfinite(states).all() else None
        is_new = point and not any(_same(point, old, box.width) for old in found)
        if point and is_new and _is_wanted(box, point, branches, units):
            # So that a table of them shows the free parameter.
            point.arrival = Arrival("search", np.append(0 * units, params[-1] - params[0]))
            found.append(point)
    if not found:
        warn(f"No connection was found: {_cause(approaches)}. Try other bounds, or a longer time.")
    found.sort(key=lambda point: float(f"{point.coefficients['length']:.5g}"))
    return Points(map(Point, found))


def _cause(approaches: list[CloseApproach]) -> str:
    """Why no connection was found, for the warning."""
    if not approaches:
        return "no run came near"
    if (nearest := min(approach.miss for approach in approaches)) < _VERY_NEAR:
        return "runs come very near, but perhaps at any parameters, as within an invariant plane"
    return f"the closest run missed by {nearest:.0%} of its size"


def _is_wanted(
    box: Box, point: PointRecord, branches: list[SaddleBranch], units: np.ndarray
) -> bool:
    """Whether a connection lies within the bounds, and joins the equilibria that were given.

    Newton's method may have left the bounds, or slid to another equilibrium.
    """
    margins = box.margins(point.params[box.columns])
    rows = np.argsort(abs(np.linspace(0, 1, PARAMETER_VALUES) - margins[0]))[:3]
    return bool((margins >= -_ON_A_BOUND).all()) and all(
        (abs(branch.states[rows] - position) < _SAME_EQUILIBRIUM * units).all(axis=1).any()
        for position, branch in zip((point.state, point.target), branches, strict=True)
    )


def _same(one: PointRecord, other: PointRecord, width: np.ndarray) -> bool:
    """Whether two solutions are one connection."""
    extent = extents(one.source.equations, one.required_orbit.states)
    ranges = abs(np.array([one.least - other.least, one.greatest - other.greatest]))
    lengths = one.coefficients["length"] / other.coefficients["length"]
    is_there = abs(one.params - other.params).max() < _SAME_PARAMETER * width
    return bool(
        is_there and (ranges / extent).max() < _SAME_SHAPE and abs(lengths - 1) < _SAME_SHAPE
    )
