"""Time series, space-time plots and phase portraits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from jaxchain._model.values import entry_of
from jaxchain._util.errors import InputError

from .components import component_axis, name_lines, styles_of
from .labels import BLUE, cell_edges, escaped, iterate_style, label_axis, name_axes
from .members import colour_lines

_WIDE, _FAINTEST = 300, 1e-8  # Ratios to the greatest value.


def series(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The components against time, coloured by component, or by member if there is only one."""
    orbits, components = _orbits(result), result["component"].values
    dots = iterate_style(result, is_joined=True)
    if len(components) == 1:
        lines = ax.plot(result["time"], orbits[..., 0].T, linewidth=1, **dots)
        _colour_by_member(ax, lines, result, names)
    else:
        each = zip(orbits.T, styles_of(ax, components), strict=True)
        lines = [
            ax.plot(result["time"], own, linewidth=1, **style | dots)[0] for own, style in each
        ]
        name_lines(ax, lines, components)
    label_axis(ax, "x", result["time"])
    ax.set_ylabel(escaped(components[0]) if len(components) == 1 else "state")
    ax.margins(x=0)


def spacetime(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """One member's components, each a row of colours along time."""
    values, label, scale = _of_one(result["state"]), "state", None
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if len(arrays := {entry_of(name)[0] for name in result["component"].values}) == 1:
        label = escaped(*arrays)
    # Rare species would all look alike on a linear scale.
    least = low
    if low >= 0 and _WIDE * np.nanquantile(values, 0.25) < high:
        scale = LogNorm(least := max(low, high * _FAINTEST), high)
    drawn = _draw_rows(ax, result, np.maximum(values, least), norm=scale)
    ax.figure.colorbar(drawn, ax=ax, label=label, extend="min" if low < least else "neither")


def oscillators(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The same for one member's phases."""
    turns = _of_one(result["phase"]) / (2 * np.pi) % 1
    drawn = _draw_rows(ax, result, turns, cmap="twilight", vmin=0, vmax=1)
    ax.figure.colorbar(drawn, ax=ax, label="phase, in turns")


def _of_one(values: xr.DataArray) -> np.ndarray:
    """(component, time), for a result that has one member."""
    if values.ndim > 2:
        dim = next(dim for dim in values.dims if dim not in ("time", "component"))
        raise InputError(f"This picture shows one member. Select it with result.isel({dim}=0).")
    return values.transpose("component", "time").values


def _draw_rows(ax: Axes, result: xr.Dataset, values: np.ndarray, **style: Any) -> Any:
    edges = cell_edges(result["time"].values), np.arange(len(values) + 1) - 0.5
    drawn = ax.pcolormesh(*edges, values, rasterized=True, **style)
    label_axis(ax, "x", result["time"])
    component_axis(ax, "y", result["component"].values)
    return drawn


def phase(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The phase portrait. A dot marks an initial state, and so the direction."""
    start: dict[str, Any] = {"marker": "o", "ms": 4, "markevery": [0]}
    # Only an integration has `steps`. The first state of a cycle or of a fit is no initial state.
    start = start if result["time"][0] == 0 and "steps" in result else {}
    start |= iterate_style(result)
    lines = [ax.plot(*orbit.T, linewidth=0.6, **start)[0] for orbit in _orbits(result)]
    _colour_by_member(ax, lines, result, names)
    name_axes(ax, result["component"].values)


def _orbits(result: xr.Dataset) -> np.ndarray:
    """The states as (member, time, component)."""
    states = result["state"].transpose(..., "time", "component").values
    return states.reshape(-1, *states.shape[-2:])


def _colour_by_member(
    ax: Axes, lines: Sequence[Any], result: xr.Dataset, names: Sequence[str]
) -> None:
    if names:
        colour_lines(ax, lines, result["state"].isel(time=0, component=0), names)
    else:
        for line in lines:
            line.set_color(BLUE)
