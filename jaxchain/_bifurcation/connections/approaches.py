"""Runs along one equilibrium's manifold that come near another, as a parameter varies."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.equilibria.newton import NewtonStarts
from jaxchain._bifurcation.equilibria.starts import perturbed_params, start_along
from jaxchain._bifurcation.equilibria.tracing import trace
from jaxchain._bifurcation.orbits.chart import absent_from
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._model.derivatives import LARGE_TILE
from jaxchain._model.equations import Equations
from jaxchain._util.errors import InputError

from .manifolds import Linearisation, linearisations, manifold_starts, starts_around
from .saddle import roots_from, unstable_dimension

PARAMETER_VALUES = 193  # Spread evenly within the bounds. Runs start at each.
_THINNED = 4  # A fan of runs starts at every fourth value only.
_FAN = 64  # Runs in a fan, for each dimension after the first.
_SAMPLES = 800  # Of each run.
_NEAR = 1e-3  # In the components' units: where the runs start.
# A miss, as a fraction of how far the run has been, from which Newton's method may converge.
_MAX_MISS = 0.35
_HAS_LEFT = 10  # Times the starting distance. A run that has not gone so far cannot be returning.
_DIVERGED = 1e3  # In the same units. Beside so long an excursion, any miss would look small.


class SaddleBranch(NamedTuple):
    """An equilibrium at each value of the parameter; NaN where it does not exist."""

    states: np.ndarray
    linear: list[Linearisation]


class CloseApproach(NamedTuple):
    """A run that comes near the other equilibrium at the end of its `span`."""

    band: float  # Rises with the length of the run so far.
    miss: float
    row: int  # Which value of the parameter.
    start: np.ndarray
    span: float


def saddle_branch(
    region: Region, end: PointRecord, params: np.ndarray, units: np.ndarray
) -> SaddleBranch:
    """The equilibrium at each row of `params`, along the stretch of its branch between folds."""
    equations, column = region.equations, region.box.columns[0]
    curve_start = start_along(region, dataclasses.replace(end, kind="equilibrium", frequencies=()))
    steps = trace(end.source, curve_start).points if curve_start else [end, end]
    values = np.array([p.params[column] for p in steps])
    states = np.array([p.state for p in steps])
    gaps = abs((states - end.state) / units).max(axis=1)
    here = (gaps + abs(values - end.params[column]) / region.box.width)[:-1].argmin()
    stretches = np.append(0, np.cumsum(np.diff(np.diff(values) > 0)))
    chords = np.flatnonzero(stretches == stretches[here])
    chosen = sorted([*chords, chords[-1] + 1], key=values.__getitem__)
    guesses = [
        np.interp(params[:, column], values[chosen], x, np.nan, np.nan) for x in states[chosen].T
    ]

    lacking = absent_from(equations, states[chosen], perturbed_params(region, end.params))
    sizes, absent = (np.tile(row, (len(params), 1)) for row in (units, lacking))
    starts = NewtonStarts(np.transpose(guesses), params, sizes, absent, np.zeros_like(absent))
    roots = roots_from(equations, starts, LARGE_TILE)
    return SaddleBranch(roots, linearisations(equations, roots, params, units, LARGE_TILE))


def approaches_of(
    equations: Equations,
    integrator: BatchIntegrator,
    branches: list[SaddleBranch],
    params: np.ndarray,
    units: np.ndarray,
    time: float | None,
) -> Iterator[CloseApproach]:
    """The close approaches of runs forward along the first equilibrium's unstable manifold, and
    back along the second's stable one."""
    jacobians = np.array([[at.jacobian for at in branch.linear] for branch in branches])
    rows = np.flatnonzero(np.isfinite(jacobians).all(axis=(0, 2, 3)))
    spectra, count = np.linalg.eigvals(jacobians[:, rows]), jacobians.shape[-1]
    dimensions = np.array(
        [[unstable_dimension(v, at_start=not side) for v in spectra[side]] for side in (0, 1)], int
    )
    fits = np.flatnonzero(
        (dimensions[0] == dimensions[1]) & (dimensions[0] > 0) & (dimensions[0] < count)
    )
    if not len(fits):
        raise InputError(_why_not(dimensions, count))
    for side, sign in enumerate((1, -1)):
        runs = []
        for k, row in zip(fits, rows[fits], strict=True):
            dimension = count - dimensions[0, k] if side else dimensions[0, k]
            if dimension > max(2, count / 2) or (dimension > 1 and row % _THINNED):
                continue
            offsets, rate = manifold_starts(
                branches[side].linear[row], sign, dimension, _FAN * (dimension - 1)
            )
            span = sign * (time or _span(rate, spectra[side, k], spectra[1 - side, k]))
            starts = starts_around(integrator, branches[side].states[row], _NEAR * units * offsets)
            runs += [(row, start, span) for start in starts]
        if runs:
            chosen, starts, spans = map(np.array, zip(*runs, strict=True))
            own, moving = equations.own(params[chosen]), ~equations.conserved.counters
            states, _ = integrator(starts, own, spans, np.linspace(0, 1, _SAMPLES), 3e4)
            targets = branches[1 - side].states[chosen]
            scaled = (states / units)[..., moving], (targets / units)[..., moving]
            for band, miss, run, fraction in _closest(*scaled, chosen):
                yield CloseApproach(band, miss, chosen[run], starts[run], fraction * spans[run])


def _span(rate: float, here: np.ndarray, there: np.ndarray) -> float:
    """How long to run.

    Twice the time to leave, and ample time to arrive. Along a neutral direction it creeps.
    """
    slowest_rate = 2 * _NEAR * abs(here[here != 0]).min(initial=np.inf)
    return -2 * np.log(_NEAR) / max(rate, slowest_rate) + 10 / max(
        abs(there.real).min(), 10 * slowest_rate, rate / 5
    )


def _closest(
    states: np.ndarray, targets: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[float, float, int, float]]:
    """The runs that come nearer than those at neighbouring values, for each length of run.

    Each is (band, miss, run, fraction of its span).
    """
    with np.errstate(all="ignore"):
        excursion = np.fmax.accumulate(np.linalg.norm(states - states[:, :1], axis=2), axis=1)
        misses = np.linalg.norm(states - targets[:, None], axis=2) / excursion
        lengths = (
            np.cumsum(np.linalg.norm(np.diff(states, axis=1), axis=2), axis=1) / excursion[:, 1:]
        )
    misses = np.where(
        np.isfinite(misses) & (excursion > _HAS_LEFT * _NEAR) & (excursion < _DIVERGED),
        misses,
        np.inf,
    )
    inner, record = misses[:, 1:-1], np.minimum.accumulate(misses, axis=1)[:, :-2]
    runs, samples = np.nonzero((inner < record) & (inner <= misses[:, 2:]) & (inner < _MAX_MISS))
    bands, seen = np.round(4 * np.log(lengths[runs, samples])), set[tuple[float, int]]()
    for k in np.argsort(inner[runs, samples]):
        run, row = runs[k], rows[runs[k]]
        if seen.isdisjoint(
            (bands[k], row + step) for step in range(-2 * _THINNED, 2 * _THINNED + 1)
        ):
            yield bands[k], inner[run, samples[k]], run, (samples[k] + 1) / (_SAMPLES - 1)
        seen.add((bands[k], row))


def _why_not(dimensions: np.ndarray, count: int) -> str:
    """Why one parameter cannot connect equilibria with these unstable dimensions."""
    if not dimensions.size:
        return "The field has no derivative at one of these equilibria. Give saddles where it has."
    source, target = dimensions[:, dimensions.shape[1] // 2]
    if not source or target == count or source == target:
        return (
            "A connection leaves along unstable directions and arrives along stable ones. "
            "Give saddles."
        )
    facts = f"The first equilibrium has {source} unstable directions and the second {target}, so a"
    if source > target:
        return f"{facts} connection would persist as the parameter changes. manifolds shows it."
    return f"{facts} connection needs {target - source + 1} parameters tuned. Try the other way."
