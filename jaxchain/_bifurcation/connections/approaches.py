"""Runs along one equilibrium's manifold that come near another, as a parameter varies."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.equilibria.newton import NewtonStarts, find_roots
from jaxchain._bifurcation.equilibria.starts import start_along
from jaxchain._bifurcation.equilibria.tracing import trace
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._util.errors import InputError

from .manifolds import fan, starts_around
from .saddle import leaving

VALUES = 193
_THINNED, _FAN, _SAMPLES = 4, 64, 800  # A fan of runs starts at every fourth value only.
_NEAR = 1e-3  # Of the state's size: where the runs start.
_HOPEFUL = 0.35  # A miss, as a share of the way that the run has been.


class Track(NamedTuple):
    """An equilibrium at each value of the parameter; NaN where it does not exist."""

    states: np.ndarray
    jacobians: np.ndarray


class Approach(NamedTuple):
    band: float  # Rises with the length of the run so far.
    miss: float
    row: int  # Which value of the parameter.
    start: np.ndarray
    span: float


def track_of(region: Region, end: PointRecord, params: np.ndarray) -> Track:
    """Along the stretch of its branch that lies between folds."""
    equations, column = region.equations, region.box.columns[0]
    departure = start_along(region, dataclasses.replace(end, kind="equilibrium", frequencies=()))
    steps = trace(end.source, departure).points if departure else [end, end]
    values, states = (
        np.array([p.params[column] for p in steps]),
        np.array([p.state for p in steps]),
    )
    gaps = abs((states - end.state) / equations.size).max(axis=1)
    here = (gaps + abs(values - end.params[column]) / region.box.width)[:-1].argmin()
    stretches = np.append(0, np.cumsum(np.diff(np.diff(values) > 0)))
    chords = np.flatnonzero(stretches == stretches[here])
    chosen = sorted([*chords, chords[-1] + 1], key=values.__getitem__)
    guesses = [
        np.interp(params[:, column], values[chosen], x, np.nan, np.nan) for x in states[chosen].T
    ]

    sizes, absent = (
        np.tile(row, (len(params), 1)) for row in (equations.size, ~states[chosen].any(axis=0))
    )
    starts = NewtonStarts(np.transpose(guesses), params, sizes, absent, np.zeros_like(absent))
    roots = find_roots(equations.field, starts, positive=False, tile=LARGE_TILE).state
    return Track(roots, linearise(equations.field, roots, params, LARGE_TILE)[1])


def approaches_of(
    integrator: BatchIntegrator,
    tracks: list[Track],
    params: np.ndarray,
    size: np.ndarray,
    time: float | None,
) -> Iterator[Approach]:
    """Forward along the first's unstable manifold, and back along the second's stable one."""
    jacobians = np.array([track.jacobians for track in tracks])
    rows = np.flatnonzero(np.isfinite(jacobians).all(axis=(0, 2, 3)))
    spectra, count = np.linalg.eigvals(jacobians[:, rows]), len(size)
    away = np.array(
        [[leaving(v, at_start=not side) for v in spectra[side]] for side in (0, 1)], int
    )
    fits = np.flatnonzero((away[0] == away[1]) & (away[0] > 0) & (away[0] < count))
    if not len(fits):
        raise InputError(_why_not(away, count))
    for side, way in enumerate((1, -1)):
        runs = []
        for k, row in zip(fits, rows[fits], strict=True):
            dimension = count - away[0, k] if side else away[0, k]
            if dimension > max(2, count / 2) or (dimension > 1 and row % _THINNED):
                continue
            offsets, rate = fan(way * jacobians[side, row], size, dimension, _FAN * (dimension - 1))
            span = way * (time or _span(rate, spectra[side, k], spectra[1 - side, k]))
            starts = starts_around(integrator, tracks[side].states[row], _NEAR * offsets)
            runs += [(row, start, span) for start in starts]
        if runs:
            chosen, starts, spans = map(np.array, zip(*runs, strict=True))
            states, _ = integrator(starts, params[chosen], spans, np.linspace(0, 1, _SAMPLES), 3e4)
            goals = tracks[1 - side].states[chosen]
            for band, miss, run, share in _closest(states / size, goals / size, chosen):
                yield Approach(band, miss, chosen[run], starts[run], share * spans[run])


def _span(rate: float, here: np.ndarray, there: np.ndarray) -> float:
    """Twice the time to leave, and ample time to arrive. Along a neutral direction it creeps."""
    creep = 2 * _NEAR * abs(here[here != 0]).min(initial=np.inf)
    return -2 * np.log(_NEAR) / max(rate, creep) + 10 / max(
        abs(there.real).min(), 10 * creep, rate / 5
    )


def _closest(
    states: np.ndarray, goals: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[float, float, int, float]]:
    """For each length of run, those that come nearer than the runs at neighbouring values."""
    with np.errstate(all="ignore"):
        reach = np.fmax.accumulate(np.linalg.norm(states - states[:, :1], axis=2), axis=1)
        misses = np.linalg.norm(states - goals[:, None], axis=2) / reach
        lengths = np.cumsum(np.linalg.norm(np.diff(states, axis=1), axis=2), axis=1) / reach[:, 1:]
    misses = np.where(np.isfinite(misses) & (reach > 10 * _NEAR) & (reach < 1e3), misses, np.inf)
    inner, record = misses[:, 1:-1], np.minimum.accumulate(misses, axis=1)[:, :-2]
    runs, samples = np.nonzero((inner < record) & (inner <= misses[:, 2:]) & (inner < _HOPEFUL))
    bands, seen = np.round(4 * np.log(lengths[runs, samples])), set[tuple[float, int]]()
    for k in np.argsort(inner[runs, samples]):
        run, row = runs[k], rows[runs[k]]
        if seen.isdisjoint(
            (bands[k], row + step) for step in range(-2 * _THINNED, 2 * _THINNED + 1)
        ):
            yield bands[k], inner[run, samples[k]], run, (samples[k] + 1) / (_SAMPLES - 1)
        seen.add((bands[k], row))


def _why_not(away: np.ndarray, count: int) -> str:
    if not away.size:
        return "The field has no derivative at one of these equilibria. Give saddles where it has."
    source, target = away[:, away.shape[1] // 2]
    if not source or target == count or source == target:
        return (
            "A connection leaves along unstable directions and arrives along stable ones. "
            "Give saddles."
        )
    facts = f"The first equilibrium has {source} unstable directions and the second {target}, so a"
    if source > target:
        return f"{facts} connection would persist as the parameter changes. manifolds shows it."
    return f"{facts} connection needs {target - source + 1} parameters tuned. Try the other way."
