"""Everything that a phase-plane picture shows."""

import contextlib
import itertools
import warnings
from collections.abc import Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxchain._bifurcation.equilibria.find import equilibria, ordinary_points
from jaxchain._bifurcation.equilibria.search import free_turns
from jaxchain._bifurcation.orbits.totals import total_weights
from jaxchain._bifurcation.results.point import record_of
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._integrate.settings import Options
from jaxchain._model.arguments import flat_rhs
from jaxchain._model.box import checked_range
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.equations import Equations
from jaxchain._model.layout import Bounds, Layout
from jaxchain._model.model import Model
from jaxchain._model.values import entries
from jaxchain._results.record import record
from jaxchain._util.checks import positive_number
from jaxchain._util.errors import InputError, JaxchainWarning, listed
from jaxchain._util.flags import EquilibriumType

from .manifolds import manifolds_of

_CELLS = 256
_SAMPLES = 4000
_REFINEMENTS = 12
_SAME = 1e-6  # Of the window. The two searches find an equilibrium to much better than this.
_MOST_TURNS = 30  # Of an angle across the window. More could not be told apart in a picture.
_ON_THE_EDGE = 1e-9  # Of the window. An equilibrium on its edge must not be lost to rounding.
_EVEN_ENOUGH = 4  # The longest chord of the path over the mean, at which it looks smooth.


def phase_plane(
    model: Model,
    bounds: Bounds | None = None,
    *,
    time: float | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The flow in a plane, with its nullclines, its equilibria, their manifolds and one orbit.

    `bounds` gives two components and their ranges, as in {"x": (0, 1), "y": (0, 2)}. A model of two
    components, apart from conserved totals and counters, needs none: the window then holds the
    equilibria and the orbit. Unless totals determine them all, any others are held at the model's
    state, which makes the plane a subsystem. The orbit runs from there for `time`.

    `plot` draws the result. It has `slope` (up, across, component), `equilibrium_state`,
    `equilibrium_type` and `equilibrium_stable`, the `path`, and the variables of `manifolds`.

    >>> from jaxchain import load
    >>> plane = phase_plane(load("hastings-powell").replace(z=0), {"x": (0, 1.1), "y": (0, 1)})
    >>> plane.equilibrium_state.values.round(6).tolist()
    [[0.0, 0.0], [1.0, 0.0], [0.105263, 0.235457]]
    """
    whole = (whole_equations := Equations("phase_plane", model)).model
    names = _independent(whole_equations)
    window = None if not bounds and len(names) == 2 else _window(whole, bounds)
    planar = _restricted(whole_equations, names if window is None else list(bounds or ()))
    equations = Equations("phase_plane", planar)
    integrator = BatchIntegrator("phase_plane", planar, options)
    params, start = equations.params, equations.state
    span = (
        integrator.for_steps(start, params, 300)[1]
        if time is None
        else positive_number("time", time)
    )
    path = _path(integrator, start, params, span or equations.scales.time)

    negative = window is not None and bool((window < 0).any())
    points = [*map(record_of, equilibria(planar, negative=negative))]
    if window is not None:  # A window far from the model's state has equilibria of its own scale.
        with warnings.catch_warnings(action="ignore", category=JaxchainWarning):
            middle = equations.layout.named_state(window[0] + 0.61 * np.ptp(window, axis=0))
            more = [*map(record_of, equilibria(planar.replace(**middle), negative=negative))]
        near = _SAME * np.ptp(window, axis=0)
        points += [
            p for p in more if not any((abs(p.state - q.state) < near).all() for q in points)
        ]
    else:
        window = _around(equations, path, np.reshape([p.state for p in points], (-1, 2)))
    slack = _ON_THE_EDGE * np.ptp(window, axis=0)
    points = _in_every_turn(points, window)
    points = [
        p for p in points if ((window[0] - slack <= p.state) & (p.state <= window[1] + slack)).all()
    ]

    # Cell centres miss the axes, where a field may be 0/0.
    across, up = (
        window[0] + np.outer((np.arange(_CELLS) + 0.5) / _CELLS, np.ptp(window, axis=0))
    ).T
    grid = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
    rhs, _ = linearise(equations.field, grid, np.tile(params, (len(grid), 1)), LARGE_TILE)
    saddles = [point for point in points if point.type == "saddle"]
    variables: dict[str, Any] = {
        "slope": (("up", "across", "component"), rhs.reshape(_CELLS, _CELLS, 2)),
        "window": (("side", "component"), window),
        "invariant_axis": (
            "component",
            equations.invariant(np.eye(2, dtype=bool), start, params).diagonal(),
        ),
        "path": (("sample", "component"), path),
        "equilibrium_state": (
            ("equilibrium", "component"),
            np.reshape([p.state for p in points], (-1, 2)),
        ),
        "equilibrium_type": (
            "equilibrium",
            np.array([EquilibriumType.named(p.type) for p in points], np.int8),
            EquilibriumType.attributes(),
        ),
        "equilibrium_stable": ("equilibrium", np.array([p.stable for p in points], bool)),
    }
    result = manifolds_of(integrator, saddles, np.ptp(window, axis=0), None, 2).assign(variables)
    return result.assign_coords(across=across, up=up).assign_attrs(record("phase_plane", whole))


def _path(
    integrator: BatchIntegrator, start: np.ndarray, params: np.ndarray, span: float
) -> np.ndarray:
    """One orbit (sample, component), sampled more densely where it is fast.

    At even times, an orbit that lingers becomes a chord.
    """
    fractions = even = np.linspace(0, 1, _SAMPLES)
    least = _ON_THE_EDGE * abs(start) + 1e-300  # What moves less is not seen to.
    for _ in range(_REFINEMENTS):
        [path], _ = integrator(start, params, span, fractions, 1e6)
        steps = np.nan_to_num(np.diff(path, axis=0), posinf=0, neginf=0)
        chords = np.linalg.norm(steps / (np.ptp(steps.cumsum(axis=0), axis=0) + least), axis=1)
        if chords.max() <= _EVEN_ENOUGH * chords.mean():
            break
        progress = np.append(0, np.cumsum(chords)) / chords.sum() + fractions / 4
        fractions = np.interp(even * progress[-1], progress, fractions)
    return path


def _independent(equations: Equations) -> list[str]:
    """The components of a plane model, or those of a larger one that are no counters, and that the
    totals do not determine from earlier ones."""
    names, kept = equations.layout.components, ~equations.conserved.counters
    if len(names) == 2:
        return list(names)
    weights = total_weights(equations, equations.params) * equations.size
    for row in range(len(weights)):
        last = np.flatnonzero(abs(weights[row]) > _SAME * abs(weights[row]).max())[-1]
        weights[row + 1 :] -= np.outer(weights[row + 1 :, last] / weights[row, last], weights[row])
        kept[last] = False
    return [name for name, is_kept in zip(names, kept, strict=True) if is_kept]


def _window(model: Model, bounds: Any) -> np.ndarray:
    """The low and the high corner, (2, 2)."""
    layout = Layout.of(model)
    if not isinstance(bounds, Mapping) or len(bounds) != 2:
        raise InputError(
            "phase_plane needs two components with their ranges, as in {'x': (0, 1), 'y': (0, 2)}. "
            f"Choose from: {listed(layout.components)}."
        )
    ranges = []
    for name, given in bounds.items():
        layout.component_index(name)
        ranges.append(checked_range(f"The range of {name}", given))
    return np.transpose(ranges)


def _restricted(equations: Equations, names: list[str]) -> Model:
    """The model in these components, with the others as parameters.

    Where conserved totals determine all the others, those follow these instead.
    """
    model, layout = equations.model, equations.layout
    every = layout.components
    held = {name: value for name, value in entries(model.state).items() if name not in names}
    slopes = _slopes(equations, np.isin(every, names))

    def field(t: Any, y: Any, p: dict[str, Any]) -> Any:
        state = jnp.stack([y[names.index(name)] if name in names else p[name] for name in every])
        if slopes.any():
            state = state + slopes @ (state - equations.state)
        rhs = flat_rhs(model)(t, state, {name: p[name] for name in model.params})
        return [rhs[layout.component_index(name)] for name in names]

    state = {name: model.state[name] for name in names}
    scales = {name: scale for name, scale in model.scales.items() if name in names}
    params = {**model.params, **held}
    return Model(field, state, params, positive=model.positive, name=model.name, scales=scales)


def _slopes(equations: Equations, shown: np.ndarray) -> np.ndarray:
    """The change in each hidden component for a change in each `shown` one, if totals fix them."""
    slopes, hidden = np.zeros((len(shown), len(shown))), ~shown & ~equations.conserved.counters
    weights = total_weights(equations, equations.params)
    weights = weights[weights[:, hidden].any(axis=1)]
    if len(weights) == hidden.sum() > 0:
        with contextlib.suppress(np.linalg.LinAlgError):
            slopes[np.ix_(hidden, shown)] = -np.linalg.solve(weights[:, hidden], weights[:, shown])
    return slopes


def _in_every_turn(points: list[PointRecord], window: np.ndarray) -> list[PointRecord]:
    """The equilibria, with one for each turn of an angle that the window reaches into."""
    if not points or not (equations := points[0].source.equations).angles.any():
        return points
    turns, states = free_turns(equations, equations.params), list[np.ndarray]()
    for point in points:
        ends = (window - point.state) / np.where(turns > 0, turns, np.inf)
        counts = [range(int(low), int(high) + 1)[:_MOST_TURNS] for low, high in ends.T]
        for copy in point.state + turns * np.array([*itertools.product(*counts)]):
            if not any((abs(copy - old) < _SAME * np.ptp(window, axis=0)).all() for old in states):
                states.append(copy)
    params = np.tile(equations.params, (len(states), 1))
    return ordinary_points(points[0].source, np.array(states), params)


def _around(equations: Equations, path: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A window that holds the start, the equilibria and the orbit, unless that diverges."""
    start, units = equations.state, equations.frame_at(equations.state).unit
    # An orbit that moves far further than its equilibria lie apart has diverged, unless the pilot
    # run, which ignores such growth, moved as far.
    moved = equations.range * (equations.scales.last != start)
    bound = 10 * np.vstack([abs(positions - start), units, moved]).max(axis=0)
    held = np.vstack([start, positions, path[(abs(path - start) < bound).all(axis=1)]])
    low, high = held.min(axis=0), held.max(axis=0)
    margin = 0.12 * np.where(high - low > 1e-6 * units, high - low, 5 * units)
    floor = 0 if equations.model.positive and (low >= 0).all() else -np.inf
    return np.array([np.maximum(low - margin, floor), high + margin])
