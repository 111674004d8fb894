"""The verb that finds connections with no cycle to lead to them."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np

from ..._ensemble.settings import Options
from ..._equilibria.newton import Starts, newton
from ..._errors import InputError, positive_number, warn
from ..._model.derivatives import MANY, linearise
from ..box import Bounds
from ..departures import along
from ..flights import Flights
from ..follow import region_of
from ..locus import Region
from ..point import Arrival, Point, Points
from ..source import Source
from ..tracing import trace
from .manifolds import fan
from .points import solved
from .saddle import leaving
from .sketch import Sketch

_VALUES, _THINNED, _FAN, _SAMPLES = 193, 4, 64, 800
_NEAR = 1e-3  # Of the state's size: where the runs start.
_HOPEFUL = 0.35  # A miss, as a share of the way that the run has been.
_MOST_TRIES = 24


class Track(NamedTuple):
    """An equilibrium at each value of the parameter; NaN where it does not exist."""

    states: np.ndarray
    jacobians: np.ndarray


class Approach(NamedTuple):
    length: float  # Of the run so far, in units of its reach.
    miss: float
    row: int  # The parameter's value.
    start: np.ndarray
    span: float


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
    ends = [saddle, saddle if to is None else to]
    for end in ends:
        if not isinstance(end, Point) or end._orbit is not None:
            what = f"point of kind {end.kind}" if isinstance(end, Point) else type(end).__name__
            raise InputError(
                f"connections joins equilibria, not a {what}. Take one of equilibria(model)."
            )
    source, region = region_of(
        "connections", saddle, bounds, any((end.state < 0).any() for end in ends)
    )
    box = region.box
    if len(box.names) != 1:
        raise InputError(
            f"connections needs 1 free parameter, not {len(box.names)}. Find one first, and then "
            "follow it in two."
        )
    others = np.delete([end._params for end in ends], box.columns, axis=1)
    if not source.is_like(ends[1]._source) or (others[0] != others[1]).any():
        raise InputError("The two equilibria must come from one model, at the same parameters.")
    box.check_holds(ends[1]._params)
    time = None if time is None else positive_number("time", time)
    flights = Flights("connections", source.equations.model, options, 1e-8)

    params = np.tile(saddle._params, (_VALUES, 1))
    params[:, box.columns[0]] = np.linspace(box.low[0], box.high[0], _VALUES)
    tracks = [_track(source, region, end, params) for end in ends]
    size = np.max([abs(end.state) for end in ends] + [source.equations.size], axis=0)
    found = list[Point]()
    approaches = sorted(
        _approaches(flights, tracks, params, size, time), key=lambda a: (a.length, a.miss)
    )
    for _, _, row, start, span in approaches[:_MOST_TRIES]:
        shares, way = np.linspace(0, 1, 20_000), int(np.sign(span))
        [states], _ = flights(start, params[row], span, shares, 1e6)
        places = (track.states[row] for track in tracks)
        point = solved(
            source, region, Sketch(span * shares[::way], states[::way], *places, params[row])
        )
        if (
            point
            and _is_wanted(region, point, tracks, params, size)
            and not any(_same(point, p, box.width) for p in found)
        ):
            point._arrival = Arrival(
                "search", np.append(0 * size, np.isin(range(params.shape[1]), box.columns))
            )
            found.append(point)
    if not found:
        nearest = min((approach.miss for approach in approaches), default=None)
        cause = (
            "no run came near"
            if nearest is None
            else f"the closest run missed by {nearest:.0%} of its size"
        )
        if nearest is not None and nearest < 5e-3:
            cause = (
                "runs do arrive, but as they would at any parameters, as within an invariant plane"
            )
        warn(f"No connection was found: {cause}. Try other bounds, or a longer time.")
    return Points(sorted(found, key=lambda point: float(f"{point.coefficients['length']:.5g}")))


def _track(source: Source, region: Region, end: Point, params: np.ndarray) -> Track:
    equations, column = region.equations, region.box.columns[0]
    departure = along(
        region,
        end
        if end.kind == "equilibrium"
        else dataclasses.replace(end, kind="equilibrium", frequencies=()),
    )
    steps = trace(source, departure).points if departure else [end]
    values, states = (
        np.array([p._params[column] for p in steps]),
        np.array([p.state for p in steps]),
    )
    here = (
        np.linalg.norm((states - end.state) / equations.size, axis=1)
        + abs(values - end._params[column]) / region.box.width
    )
    # The stretch between folds that holds the point.
    rises = np.diff(values) > 0
    stretch = np.concatenate([[0], np.cumsum(np.diff(rises) != 0)]) if len(rises) else np.zeros(1)
    pieces = np.flatnonzero(stretch == stretch[min(here.argmin(), len(stretch) - 1)])
    chosen = np.unique(np.minimum([*pieces, pieces[-1] + 1], len(values) - 1))
    chosen = chosen[np.argsort(values[chosen])]
    guesses = np.transpose(
        [np.interp(params[:, column], values[chosen], x, np.nan, np.nan) for x in states[chosen].T]
    )
    absent = np.tile(~states[chosen].any(axis=0), (len(params), 1))
    starts = Starts(
        guesses, params, np.tile(equations.size, (len(params), 1)), absent, np.zeros_like(absent)
    )
    roots = newton(equations.field, starts, positive=False, tile=MANY).state
    return Track(roots, linearise(equations.field, roots, params, MANY)[1])


def _approaches(
    flights: Flights, tracks: list[Track], params: np.ndarray, size: np.ndarray, time: float | None
) -> Iterator[Approach]:
    """Forward along the unstable manifold, and back along the stable one."""
    rows = np.flatnonzero(np.isfinite([track.jacobians for track in tracks]).all(axis=(0, 2, 3)))
    spectra = [np.linalg.eigvals(track.jacobians[rows]) for track in tracks]
    away = np.array(
        [[leaving(v, at_start=not side) for v in spectra[side]] for side in (0, 1)], int
    )
    fits = (away[0] == away[1]) & (away[0] > 0) & (away[0] < len(size))
    if not fits.any():
        raise InputError(_why_not(away, len(size)))
    for side, way in enumerate((1, -1)):
        runs = []
        for row, count, *values in zip(
            rows[fits], away[0, fits], *(s[fits] for s in spectra), strict=True
        ):
            dimension = len(size) - count if side else count
            if dimension > max(2, len(size) / 2) or (dimension > 1 and row % _THINNED):
                continue
            offsets, rate = fan(
                way * tracks[side].jacobians[row], size, dimension, _FAN * (dimension - 1)
            )
            least = 2 * _NEAR * abs(values[side]).min(where=values[side] != 0, initial=np.inf)
            arrival = abs(values[1 - side].real).min()
            span = time or 2 * -np.log(_NEAR) / max(rate, least) + 10 / max(
                arrival, 10 * least, 0.2 * rate
            )
            runs += [
                (row, tracks[side].states[row] + _NEAR * offset, way * span) for offset in offsets
            ]
        runs = [
            run
            for run in runs
            if not flights.sweep.model.positive
            or (run[1] * np.sign(tracks[side].states[run[0]] + 1e-300) >= 0).all()
        ]
        if runs:
            row, starts, spans = map(np.array, zip(*runs, strict=True))
            states, _ = flights(starts, params[row], spans, np.linspace(0, 1, _SAMPLES), 3e4)
            goals = tracks[1 - side].states[row]
            yield from _closest(states / size, goals / size, row, starts, spans)


def _closest(
    states: np.ndarray, goals: np.ndarray, rows: np.ndarray, starts: np.ndarray, spans: np.ndarray
) -> Iterator[Approach]:
    """For each length of run, those that come nearer than the runs at neighbouring values."""
    with np.errstate(all="ignore"):
        reach = np.fmax.accumulate(np.linalg.norm(states - states[:, :1], axis=2), axis=1)
        misses = np.linalg.norm(states - goals[:, None], axis=2) / reach
        lengths = np.cumsum(np.linalg.norm(np.diff(states, axis=1), axis=2), axis=1) / reach[:, 1:]
    misses = np.where(np.isfinite(misses) & (reach > 10 * _NEAR) & (reach < 1e3), misses, np.inf)
    record = np.minimum.accumulate(misses, axis=1)
    is_dip = (misses[:, 1:-1] < record[:, :-2]) & (misses[:, 1:-1] <= misses[:, 2:])
    run, sample = np.nonzero(is_dip & (misses[:, 1:-1] < _HOPEFUL))
    miss, band = misses[run, sample + 1], np.round(np.log(lengths[run, sample]) / 0.25)
    taken = list[tuple[float, int]]()
    for k in np.argsort(miss):
        row = rows[run[k]]
        is_new = not any(
            band[k] == old and abs(row - there) <= 2 * _THINNED for old, there in taken
        )
        taken = [*dict.fromkeys([*taken, (band[k], row)])] if len(taken) < 4000 else taken
        if is_new:
            yield Approach(
                band[k],
                miss[k],
                row,
                starts[run[k]],
                spans[run[k]] * (sample[k] + 1) / (_SAMPLES - 1),
            )


def _why_not(away: np.ndarray, count: int) -> str:
    if not away.size:
        return "The field has no derivative at one of these equilibria, so it has no manifolds to match."
    source, target = away[:, away.shape[1] // 2]
    if not source or target == count or (source == target):
        return "A connection leaves along unstable directions and arrives along stable ones. Give saddles."
    if source > target:
        return (
            f"The first equilibrium has {source} unstable directions and the second {target}, so a "
            "connection would persist over a range of parameters. manifolds shows it."
        )
    return (
        f"The first equilibrium has {source} unstable directions and the second {target}, so a "
        f"connection needs {target - source + 1} parameters to be tuned at once. Try the other way round."
    )


def _is_wanted(
    region: Region, point: Point, tracks: list[Track], params: np.ndarray, size: np.ndarray
) -> bool:
    """Newton's method may have left the bounds, or slid to another equilibrium."""
    box, value = region.box, point._params[region.box.columns]
    rows = np.argsort(abs(params[:, box.columns[0]] - value))[:3]
    ends = zip((point.state, point.target), tracks, strict=True)
    is_near = all(
        (abs(track.states[rows] - place) < 0.05 * size).all(axis=1).any() for place, track in ends
    )
    return is_near and bool((box.margins(value) >= -1e-9).all())


def _same(one: Point, other: Point, width: np.ndarray) -> bool:
    extent = (one.greatest - one.least).max()
    ranges = abs(np.array([one.least - other.least, one.greatest - other.greatest]))
    lengths = one.coefficients["length"] / other.coefficients["length"]
    is_there = abs(one._params - other._params).max() < 1e-7 * width
    return bool(is_there and ranges.max() < 1e-3 * extent and abs(lengths - 1) < 1e-3)
