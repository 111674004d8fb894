"""The shape of an orbit, from states sampled at random times: does it come back, and does it fill
a curve, a surface or a solid?

Exponents cannot tell. A Lotka-Volterra cycle has two zero exponents, as a torus does, and a
damped oscillator has none whether it is driven at one frequency or at two.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its parts are imported on first use, and `spatial` is slow.

from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.handover import Patience
from jaxchain._integrate.observer import Observer
from jaxchain._util.pytrees import take

from .rounds import Round

_SAMPLES, _QUERIES, _NEIGHBOURS, _BATCH = 4096, 512, 4, 128
_RESOLUTION = 1e-6  # Of the orbit's size.
# Times the noise. A smaller range is not magnified, or noise would look like a solid.
_NOISE_RANGE = 300
_SAME_DISTANCE = 1.5  # The ratio within which two typical distances agree, given their scatter.
_CURVE = 1.3  # The greatest estimated dimension of a curve, which folds and corners raise above 1.
_MIN_QUERIES = 32  # Fewer say nothing of a dimension.
_ITERATES = 2048
# Of a map's ranges: a lasting change in them, a return, and one that closes the orbit.
_SAME_RANGE, _RETURNED, _CLOSED = 0.05, 0.1, 1e-9
# A forced model's state leaves out the phase of the forcing. Delayed copies bring it back.
_DELAYS = np.array([0, 1 / 1013, 1 / 293, 1 / 97])


class Shape(NamedTuple):
    """The geometry of each member's orbit."""

    recurs: np.ndarray  # It keeps coming back to where it was.
    closed: np.ndarray  # It retraces one curve.
    fine_dimension: np.ndarray  # From all the samples.
    dimension: np.ndarray  # From about two samples a turn, which hides the orbit's own thread.


def shape_of(sweep: Sweep, roles: Roles, round_: Round) -> Shape:
    """Each orbit's shape, from running the round again without its tangent vectors."""
    delays = _DELAYS if roles.forced else _DELAYS[:1]
    moments = np.sort(np.random.default_rng(0).uniform(0, 1 - delays[-1], _SAMPLES))
    schedule, places = np.unique(moments[:, None] + delays, return_inverse=True)
    shapes = []
    for first in range(0, len(round_.time), _BATCH):
        batch = take(round_, slice(first, first + _BATCH))
        start = batch.start._replace(augmented=batch.start.augmented[:, :1], tangent_basis=None)
        # The round itself was not too stiff for the explicit solver, if that took all its steps.
        patience = np.where(batch.end.stiff_steps > 0, Patience().explicit, np.inf)
        orbits, _ = sweep.integrate(Observer(), start._replace(patience=patience), schedule)
        each = orbits, batch.noise, roles.full_turns(start.params), batch.turns
        for orbit, noise, full_turns, turns in zip(*each, strict=True):
            points = _coordinates(roles.watched(orbit), noise, full_turns)[places].reshape(
                _SAMPLES, -1
            )
            shapes.append(_measure(points, turns))
    return Shape(*map(np.array, zip(*shapes, strict=True)))


def shape_of_iterates(sweep: Sweep, roles: Roles, round_: Round) -> tuple[np.ndarray, np.ndarray]:
    """Whether each orbit of a map `recurs`, and whether it is `closed`: a finite set of points."""
    found = []
    for first in range(0, len(round_.time), _BATCH):
        batch = take(round_, slice(first, first + _BATCH))
        start = batch.start.continued_from(batch.end)._replace(span=np.ones_like(batch.time))
        start = start._replace(augmented=start.augmented[:, :1], tangent_basis=None)
        orbits, _ = sweep.integrate(Observer(), start, np.arange(float(_ITERATES)))
        orbits = roles.watched(orbits)
        ranges = np.minimum(batch.ranges, roles.full_turns(start.params)[:, None])
        units = np.maximum(ranges[:, 3], _NOISE_RANGE * batch.noise)[:, None]
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(roles.wrapped(start.params, orbits[:, 1:] - orbits[:, :1]) / units)
        nearest = np.where(
            np.isfinite(orbits).all(axis=(1, 2)), abs(gaps).max(axis=2).min(axis=1), np.inf
        )
        # A spiral comes back too, but its range changes.
        is_steady = abs(ranges[:, 3] - ranges[:, 0]) <= _SAME_RANGE * units[:, 0]
        found.append((is_steady.all(axis=1) & (nearest < _RETURNED), nearest < _CLOSED))
    recurs, closed = map(np.concatenate, zip(*found, strict=True))
    return recurs, closed


def _coordinates(orbit: np.ndarray, noise: np.ndarray, full_turns: np.ndarray) -> np.ndarray:
    """Each component in units of its range, unless that range is the solver's noise. An angle that
    winds on is a point on a circle."""
    unit = np.maximum(np.ptp(orbit, axis=0), _NOISE_RANGE * noise)
    winds = np.ptp(orbit, axis=0) > full_turns
    phases = 2 * np.pi * orbit[:, winds] / full_turns[winds]
    others = (orbit / np.where(unit > 0, unit, 1))[:, ~winds]
    return np.hstack([others, np.cos(phases) / 2, np.sin(phases) / 2])


def _measure(points: np.ndarray, turns: float) -> tuple[bool, bool, float, float]:
    """The fields of `Shape` for one orbit, from its samples (sample, coordinate) in order."""
    if not np.isfinite(points).all():
        return False, False, np.nan, np.nan
    first, second, _, last = np.split(points, 4)
    early = scipy.spatial.KDTree(first, balanced_tree=False)
    spacing = _typical(early.query(first[::4], k=[2])[0])
    soon, late = (_typical(early.query(quarter[::4])[0]) for quarter in (second, last))
    # An orbit that drifts gets further from its first quarter as time goes on.
    recurs = late <= _SAME_DISTANCE * soon
    fine = _dimension(points)
    closed = recurs and late <= _SAME_DISTANCE * spacing and fine < _CURVE
    coarse = _dimension(points[:: int(np.clip(_SAMPLES / (2 * turns + 1), 1, 16))])
    return recurs, closed, fine, coarse


def _typical(distances: np.ndarray) -> float:
    """The mean, without the few samples that caught a fast jump."""
    return float(np.sort(distances, axis=None)[: -len(distances) // 32].mean()) + _RESOLUTION


def _dimension(points: np.ndarray) -> float:
    """The intrinsic dimension, by maximum likelihood (Levina and Bickel, 2004)."""
    queries = points[:: max(1, len(points) // _QUERIES)]
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    distances = tree.query(queries, k=_NEIGHBOURS + 1)[0][:, 1:]
    # Where an orbit lingers by a saddle, its samples differ by little more than their errors.
    distances = distances[distances[:, 0] > _RESOLUTION]
    if len(distances) < _MIN_QUERIES:
        return np.nan
    return float(1 / np.log(distances[:, -1:] / distances[:, :-1]).mean())
