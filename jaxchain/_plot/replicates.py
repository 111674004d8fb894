"""Statistics over replicates: fans of quantiles, survival curves, and the risk of extinction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxchain._util.errors import InputError

from .components import component_axis, name_lines, styles_of
from .labels import BLUE, LINE_COLOURS, escaped, label_axis, legend
from .maps import draw_numbers
from .members import member_colours

_LABELS = {"state": "state", "average": "time average", "exponents": "Lyapunov exponent"}
_SHADE = 0.2


def fan(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The mean and bands between quantiles: against time, or the varied name, or by component."""
    name = _measured(result)
    found = xr.Dataset({end: result[f"{name}_{end}"] for end in ("mean", "quantiles")})
    inner = "order" if name == "exponents" else "component"
    texts = [f"exponent {n}" if name == "exponents" else n for n in found[inner].values]
    own = f"{escaped(texts[0])}{': time average' * (name == 'average')}"
    ax.set_ylabel(own if len(texts) == 1 else _LABELS[name])
    if "time" not in found.dims and not names:
        for place in range(len(texts)):
            _draw_fan(ax, [place - 0.3, place + 0.3], found.isel({inner: [place] * 2}), BLUE)
        component_axis(ax, "x", np.array(texts))
    else:
        along = found["time" if "time" in found.dims else names[0]]
        found = found.sortby(along).transpose(..., inner, *along.dims, "quantile")
        members = found["mean"].isel({inner: 0, along.dims[0]: 0})
        if members.size > 1 and (len(texts) > 1 or members.size > len(LINE_COLOURS)):
            raise InputError(
                f"A fan has room for one member, or one component of up to {len(LINE_COLOURS)}. "
                "Choose with components=, or select with result.sel(...)."
            )
        colours: Any = [style["color"] for style in styles_of(ax, texts)]
        colours = member_colours(ax, members, names) if members.size > 1 else colours
        dims = [*members.dims, inner]
        each = (
            found.isel(dict(zip(dims, index, strict=True)))
            for index in np.ndindex(*members.shape, len(texts))
        )
        lines = [
            _draw_fan(ax, one[along.name], one, colour)
            for one, colour in zip(each, colours, strict=True)
        ]
        if len(texts) > 1:
            name_lines(ax, lines, texts)
        label_axis(ax, "x", along)
        ax.margins(x=0)
    levels, entries = 100 * result["quantile"].values, list[tuple[Any, str]]()
    for depth in range(len(levels) // 2):
        shade = Patch(color="0.3", alpha=1 - (1 - _SHADE) ** (depth + 1), lw=0)
        entries.append((shade, f"{levels[depth]:g} to {levels[-1 - depth]:g}%"))
    if len(levels) % 2:
        entries.append((Line2D([], [], color="0.3", ls=":"), f"{levels[len(levels) // 2]:g}%"))
    legend(ax, [*entries, (Line2D([], [], color="0.3"), "mean")])


def _draw_fan(ax: Axes, x: Any, found: xr.Dataset, colour: Any) -> Line2D:
    quantiles = found["quantiles"].transpose("quantile", ...).values
    for low, high in zip(quantiles[: len(quantiles) // 2], quantiles[::-1], strict=False):
        ax.fill_between(x, low, high, color=colour, alpha=_SHADE, lw=0)
    if len(quantiles) % 2:
        ax.plot(x, quantiles[len(quantiles) // 2], color=colour, lw=1, ls=":")
    return ax.plot(x, found["mean"], color=colour, lw=1.5)[0]


def mean(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """A map of the mean of one component at the last time, or of the largest exponent."""
    name = _measured(result)
    values = result[f"{name}_mean"].isel(time=-1, component=0, order=0, missing_dims="ignore")
    of = "" if name == "exponents" else f" of {escaped(values['component'].item())}"
    label = f"mean {_LABELS[name]}{of}"
    draw_numbers(ax, values, names, label, "viridis", "all stopped", result["status"])


def survival(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The share of the replicates that are left against time, with its 95% interval."""
    found, texts = _of_event(result, "survival")
    if names:
        found, texts = _most_at_risk(found, texts, 1 - found["value"].isel(horizon=-1))
        colours: Any = member_colours(ax, found["value"].isel(horizon=0), names)
    else:
        colours = [style["color"] for style in styles_of(ax, texts)]
    lines = _draw_shares(ax, found["horizon"], found, colours)
    if len(texts) > 1:
        name_lines(ax, lines, texts)
    what = "that have not stopped" if texts == [""] else "in which it survives"
    what = f"in which {escaped(texts[0])} survives" if len(texts) == 1 and texts[0] else what
    ax.set(xlabel="time", ylabel=f"share of the replicates {what}")


def risk(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """The probability of extinction, or of the stop. A map shows the component most at risk."""
    found, texts = _of_event(result, "probability")
    if len(names) == 2:
        found, texts = _most_at_risk(found, texts, found["value"])
    label = "probability of the stop" if texts == [""] else "probability of extinction"
    label += f" of {escaped(texts[0])}" * (len(texts) == 1 and texts != [""])
    label += f" by t = {result['horizon'].values[-1]:g}" if "horizon" in result else ""
    if len(names) == 2:
        status = result["status"]
        draw_numbers(ax, found["value"], names, label, "YlOrRd", status=status, vmin=0, vmax=1)
        return
    found = found.sortby(names[0])
    lines = _draw_shares(ax, found[names[0]], found, [s["color"] for s in styles_of(ax, texts)])
    if len(texts) > 1:
        name_lines(ax, lines, texts)
    label_axis(ax, "x", found[names[0]])
    ax.set_ylabel(label)


def _measured(result: xr.Dataset) -> str:
    return next(name for name in _LABELS if f"{name}_mean" in result)


def _of_event(result: xr.Dataset, what: str) -> tuple[xr.Dataset, list[str]]:
    """A share as `value` and `error` along `which` component, and their names: "" for a stop."""
    name = f"{'extinction' if f'extinction_{what}' in result else 'stop'}_{what}"
    found = xr.Dataset({"value": result[name], "error": result[f"{name}_error"]})
    for dim in {"component", "state_component"} & {*found.dims}:
        return found.rename({dim: "which"}), [str(text) for text in found[dim].values]
    return found.expand_dims("which"), [""]


def _most_at_risk(
    found: xr.Dataset, texts: list[str], risks: xr.DataArray
) -> tuple[xr.Dataset, list[str]]:
    worst = int(
        risks.fillna(0).transpose("which", ...).values.reshape(len(texts), -1).sum(1).argmax()
    )
    return found.isel(which=worst), [texts[worst]]


def _draw_shares(ax: Axes, along: xr.DataArray, found: xr.Dataset, colours: Any) -> list[Line2D]:
    values, errors = (
        found[name].transpose(..., *along.dims).values.reshape(-1, along.size)
        for name in ("value", "error")
    )
    lines = []
    for value, error, colour in zip(values, errors, colours, strict=True):
        low, high = np.clip([value - error, value + error], 0, 1)
        ax.fill_between(along, low, high, color=colour, alpha=_SHADE, lw=0)
        lines += ax.plot(along, value, color=colour, marker="." * (along.size < 50))
    ax.set_ylim(-0.02, 1.02)
    return lines
