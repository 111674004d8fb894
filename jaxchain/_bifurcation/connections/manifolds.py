"""The orbits that leave a saddle, and those that arrive at it."""

from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr
from scipy import linalg

from jaxchain._bifurcation.orbits.counters import first_state
from jaxchain._bifurcation.orbits.magnification import nonlinear_factor
from jaxchain._bifurcation.orbits.totals import free_directions
from jaxchain._bifurcation.results.point import Point, record_of
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._integrate.settings import Options
from jaxchain._model.derivatives import SMALL_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._model.layout import Layout
from jaxchain._util.checks import counting_number, positive_number
from jaxchain._util.errors import InputError, warn
from jaxchain._util.flags import FAILURES, Status

_NEAR = 1e-5  # Of the field's own length: where the eigenspace stands in for the manifold.
_FAR = 20.0  # In the components' units. An orbit this far from its saddle has left the picture.
_SAMPLES = 2000  # Of each orbit.
_ROUNDING = 1e-13  # What is left of an exact zero in an orthonormal basis.


class Linearisation(NamedTuple):
    """An equilibrium's Jacobian within the plane of the conserved totals, without counters."""

    jacobian: np.ndarray  # (direction, direction)
    directions: np.ndarray  # (component, direction), orthonormal in the components' units.


def linearisations(
    equations: Equations, states: np.ndarray, params: np.ndarray, units: np.ndarray, tile: int
) -> list[Linearisation]:
    """The `Linearisation` at each row of states and parameters."""
    moving = ~equations.conserved.counters
    jacobians = linearise(equations.field, states, params, tile)[1] * units / units[:, None]
    found = []
    for jacobian, row in zip(jacobians[:, moving][:, :, moving], params, strict=True):
        directions = free_directions(equations, row, units)
        with np.errstate(invalid="ignore"):
            within = directions[moving].T @ jacobian @ directions[moving]
        found.append(Linearisation(within, directions))
    return found


class ManifoldStarts(NamedTuple):
    """Offsets from a saddle, all round an eigenspace."""

    offsets: np.ndarray  # (orbit, component), of length 1 in the components' units.
    rate: float  # The slowest at which they leave.


def manifold_starts(
    saddle: Linearisation, sign: int, dimension: int, orbits: int
) -> ManifoldStarts:
    """Starts all round the space of the `dimension` directions that grow fastest, forward in time
    if `sign` is 1, and backward if it is -1."""
    scaled = sign * saddle.jacobian
    rates = np.sort(np.append(np.linalg.eigvals(scaled).real, -np.inf))[::-1]
    least = max(
        (rates[dimension - 1] + rates[dimension]) / 2, rates[dimension - 1] - abs(scaled).max()
    )
    basis = linalg.schur(scaled, sort=lambda real, _: real > least)[1][:, :dimension]
    basis = saddle.directions @ basis
    basis[abs(basis) < _ROUNDING] = 0  # So that an orbit in an invariant face stays there.
    angles = 2 * np.pi * (np.arange(orbits) + 0.5) / orbits
    combinations = {
        1: np.array([[1.0], [-1.0]]),
        2: np.column_stack([np.cos(angles), np.sin(angles)]),
    }.get(dimension, np.random.default_rng(0).standard_normal((orbits, dimension)))
    combinations = combinations / np.linalg.norm(combinations, axis=1, keepdims=True)
    return ManifoldStarts(combinations @ basis.T, float(rates[dimension - 1]))


def starts_around(
    integrator: BatchIntegrator, state: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """The state plus each offset, but for those with negative populations, unless the state has
    them."""
    starts = state + offsets
    is_bounded = integrator.sweep.model.positive and (state >= 0).all()
    return starts[(starts >= 0).all(axis=1)] if is_bounded else starts


def manifolds(
    saddles: Point | Sequence[Point],
    *,
    time: float | None = None,
    orbits: int = 24,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The stable and unstable manifolds of a saddle, or of the saddles among some equilibria.

    A manifold of one dimension is two orbits, and a larger one a fan of `orbits`. Each starts
    1e-5 of the model's scales from its saddle and runs for `time`, backward if it is stable. By
    default that is long enough to leave and to go a turn or two further.

    The result has `state` (orbit, step, component) and `times` (orbit, step), and for each orbit
    whether it is `stable` and the number of its `saddle`, whose place is in `saddle_state`. An
    orbit is NaN once it has blown up or flown far off. Populations keep to positive values.

    >>> from jaxchain import Model, equilibrium
    >>> model = Model(lambda t, y, p: (y[0], y[0] ** 2 - y[1]), {"x": 0.1, "y": 0.1})
    >>> found = manifolds(equilibrium(model))
    >>> x, y = found.state[~found.stable].values.T
    >>> bool(np.nanmax(abs(y - x**2 / 3)) < 1e-8)
    True
    """
    given = [saddles] if isinstance(saddles, Point) else saddles
    if not isinstance(given, list | tuple) or not all(isinstance(p, Point) for p in given):
        raise InputError(
            f"manifolds needs a saddle or a list of equilibria, not a {type(saddles).__name__}. "
            "Find them with equilibria(model)."
        )
    chosen = [
        record_of(point) for point in given if point.multipliers is None and "saddle" in point.type
    ]
    if not chosen:
        found = ", ".join(
            dict.fromkeys(p.type if p.multipliers is None else "cycle" for p in given)
        )
        raise InputError(
            f"manifolds needs an equilibrium that is a saddle. It was given: {found or 'none'}."
        )
    source = chosen[0].source
    if any(p.source is not source and not source.is_like(p.source) for p in chosen):
        raise InputError("These saddles come from different models. Take them apart.")
    time = None if time is None else positive_number("time", time)
    integrator = BatchIntegrator("manifolds", source.equations.model, options)
    result = manifolds_of(integrator, chosen, None, time, counting_number("orbits", orbits))
    return result.assign_attrs({**source.attrs, "verb": "manifolds"})


def manifolds_of(
    integrator: BatchIntegrator,
    saddles: Sequence[PointRecord],
    window: np.ndarray | None,
    time: float | None,
    orbits: int,
) -> xr.Dataset:
    """The dataset of `manifolds`. `window` is the extent of the picture, if that is known."""
    layout, rows = Layout.of(integrator.sweep.model), []
    for number, saddle in enumerate(saddles):
        equations, state, params = saddle.source.equations, saddle.state, saddle.params
        units = equations.frame_at(state).unit if window is None else window
        [linear] = linearisations(equations, state[None], params[None], units, SMALL_TILE)
        moduli = abs(np.linalg.eigvals(linear.jacobian))
        far = _FAR * np.where(equations.conserved.counters, np.inf, units)
        for sign, dimension in (1, saddle.unstable), (-1, len(moduli) - saddle.unstable):
            offsets, rate = manifold_starts(linear, sign, dimension, orbits)
            offsets = offsets * units
            near = _NEAR * nonlinear_factor(
                equations.field, params, state, offsets, moduli.max(), (_NEAR, 1)
            )
            span = time or -np.log(near) / rate + 12 / moduli.min()
            for start in starts_around(integrator, state, near * offsets):
                start = first_state(equations, params, start)
                rows.append((start, equations.own(params), sign * span, number, far))
    fractions, count = np.linspace(0, 1, _SAMPLES), layout.dimension
    states, spans, numbers = np.empty((0, _SAMPLES, count)), np.empty(0), np.empty(0, int)
    if rows:
        starts, params, spans, numbers, limits = map(np.array, zip(*rows, strict=True))
        states, end = integrator(starts, params, spans, fractions, 1e5)
        is_far = abs(states - starts[:, None]) > limits[:, None]
        has_left = np.logical_or.accumulate(is_far.any(axis=2), 1)
        # Back in time, almost every orbit blows up.
        if ((end.status == Status.STIFF_OR_OUT_OF_STEPS) & (spans > 0) & ~has_left[:, -1]).any():
            warn(f"Some manifolds are cut short: they {FAILURES[Status.STIFF_OR_OUT_OF_STEPS]}.")
        states[:, 1:][has_left[:, :-1]] = np.nan
    variables = {
        "state": (("orbit", "step", "component"), states),
        "times": (("orbit", "step"), spans[:, None] * fractions),
        "stable": ("orbit", spans < 0),
        "saddle": ("orbit", numbers),
        "saddle_state": (
            ("number", "component"),
            np.reshape([p.state for p in saddles], (-1, count)),
        ),
    }
    return xr.Dataset(variables, {"component": list(layout.components)})
