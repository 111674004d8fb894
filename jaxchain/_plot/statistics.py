"""Pictures of time averages, and of the results of `jaxchain.series`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxchain._results.record import ResultRecord
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Status
from jaxchain.series import distinct

from .components import component_axis, name_lines, styles_of
from .curves import dots
from .labels import (
    BLACK,
    BLUE,
    GREY,
    LINE_COLOURS,
    PURPLE,
    VERMILION,
    escaped,
    has_sweeps,
    label_axis,
    legend,
)
from .maps import draw_cells, draw_numbers
from .members import colour_lines, per_member

_LONGEST_PERIOD = 8  # That has a colour of its own; more shades could not be told apart.
_MOST_SPECTRA = len(LINE_COLOURS)  # That are drawn as lines. More become a map.
_MOST_ROWS = 300  # Of that map: a spectral line that is thinner than a pixel would come and go.


def averages(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Time averages between their extremes, or one component's as a map over two names."""
    components = result["component"].values
    if len(names) == 2:
        values, label = result["average"].isel(component=0), escaped(components[0])
        status = result.get("status")
        draw_numbers(ax, values, names, f"time average of {label}", "viridis", status=status)
        return
    ax.set_ylabel("time average, and least to greatest")
    if not names:
        places, width = range(len(components)), min(8, 300 / len(components))
        ax.vlines(places, result["least"], result["greatest"], BLUE, lw=width, alpha=0.25)
        ax.plot(places, result["average"], "o", color=BLUE, ms=min(6, 1 + width))
        component_axis(ax, "x", components)
        ax.set_xlim(-0.5, len(components) - 0.5)
        return
    result, lines, alpha = result.sortby(names[0]), [], max(0.01, min(0.2, 0.8 / len(components)))
    for index, style in enumerate(styles_of(ax, components)):
        one = result.isel(component=index)
        along = one[names[0]]
        [line] = ax.plot(along, one["average"], marker="." * (along.size < 50), lw=1, **style)
        ax.fill_between(
            along, one["least"], one["greatest"], color=style["color"], alpha=alpha, lw=0
        )
        lines.append(line)
    label_axis(ax, "x", result[names[0]])
    name_lines(ax, lines, components)


def numbers(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Every variable but `status`, each one number for a member, as bars, dots or a map."""
    status, shown = result["status"], [result[name] for name in result if name != "status"]
    texts = [escaped(values.attrs.get("long_name", values.name)) for values in shown]
    if len(names) == 2:
        draw_numbers(ax, _single_sweep(shown[0]), names, texts[0], "viridis", gaps="none")
    elif not names:
        values = [_single_sweep(each).item() for each in shown]
        ax.bar_label(ax.bar([str(each.name) for each in shown], values, color=BLUE), fmt="%.4g")
    else:
        x, *columns = (per_member(each, status) for each in (result[names[0]], *shown))
        marks = dots(ax, x, columns, styles_of(ax, texts))
        label_axis(ax, "x", result[names[0]])
        if len(shown) > 1:
            brief = [text.replace("coefficient of variation", "CV") for text in texts]
            legend(ax, list(zip(marks, brief, strict=True)))
        record = ResultRecord(result.attrs)
        ax.set_ylabel(texts[0] if len(texts) == 1 else f"events of {escaped(record.of)}")


def periods(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """A map of the events' period over two names. It is found first, if the result lacks it."""
    result = _single_sweep(result if "period" in result else distinct(result))
    shades = colormaps["viridis"](np.linspace(0.25, 1, _LONGEST_PERIOD + 1))
    classes = {
        "no events": GREY,
        **{f"period {index + 1}": shade for index, shade in enumerate(shades[:-1])},
        "a longer period": shades[-1],
        "no period found": VERMILION,
        "stopped": PURPLE,
        "failed": BLACK,
    }
    status = result["status"].values
    codes = result["period"].clip(max=_LONGEST_PERIOD + 1).fillna(len(classes) - 3)
    codes = codes.where(status == Status.OK, len(classes) - 1 - (status == Status.STOPPED))
    palette: list[Any] = list(classes.values())
    draw_cells(ax, codes, names, cmap=ListedColormap(palette), vmin=-0.5, vmax=len(classes) - 0.5)
    present = np.unique(codes).astype(int)
    legend(ax, [(Patch(facecolor=palette[code]), list(classes)[code]) for code in present])


def coherence(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    _draw_member_lines(ax, result, "coherence", "time", names)
    ax.set(xlabel="time", ylabel="order parameter", ylim=(0, 1.02))


def frequencies(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Each oscillator's mean frequency, against the varied name if there is one."""
    components, values = result["component"].values, result["frequency"]
    ax.set_ylabel("mean frequency")
    if not names:
        ax.plot(values, "o", color=BLUE, ms=4)
        component_axis(ax, "x", components)
        return
    values, styles = values.sortby(names[0]), styles_of(ax, components)
    lines = ax.plot(values[names[0]], values.transpose(..., "component"), linewidth=1)
    for line, style in zip(lines, styles, strict=True):
        line.set(**style)
    label_axis(ax, "x", values[names[0]])
    name_lines(ax, lines, components)


def phase(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    _draw_member_lines(ax, result, "phase", "time", names)
    ax.set(xlabel="time", ylabel=f"phase of {escaped(ResultRecord(result.attrs).of)}, in radians")


def spectrum(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """Each member's power spectrum as a line, or many as a map against the varied name."""
    record, power = ResultRecord(result.attrs), result["power"]
    label = f"power density of {escaped(record.of)}"
    top = float(power.fillna(0).max()) or 1.0
    if len(names) == 1 and names[0] in power.dims and power.sizes[names[0]] > _MOST_SPECTRA:
        scale = LogNorm(1e-8 * top, top)
        merged = -(-power.sizes["frequency"] // _MOST_ROWS)
        values = _single_sweep(power).coarsen(frequency=merged, boundary="trim").max()
        values = values.clip(min=1e-8 * top)
        drawn = draw_cells(ax, values, [names[0], "frequency"], norm=scale, cmap="magma_r")
        ax.figure.colorbar(drawn, ax=ax, label=label)
        ax.set_ylabel(f"turns per {record.frequency_unit}")
        return
    _draw_member_lines(ax, result, "power", "frequency", names)
    least = max(float(power.fillna(top).min()), 1e-14 * top)
    ax.set(ylim=(least / 2, 2 * top), yscale="log", ylabel=label)
    ax.set_xlabel(f"frequency, in turns per {record.frequency_unit}")


def laminar_lengths(ax: Axes, result: xr.Dataset, names: Sequence[str]) -> None:
    """A histogram of the lengths of all members' laminar runs."""
    found = result["lengths"].values[np.isfinite(result["lengths"].values)]
    longest = found.max(initial=1)
    width = np.ceil(longest / 60)
    ax.hist(found, np.arange(0.5, longest + width, width).tolist(), color=BLUE)
    ax.set(xlabel="events in a laminar run", ylabel="runs")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))


def _draw_member_lines(
    ax: Axes, result: xr.Dataset, name: str, along: str, names: Sequence[str]
) -> None:
    status = result["status"]
    values = result[name].transpose(along, *status.dims).values.reshape(-1, status.size)
    colour_lines(ax, ax.plot(result[along], values, linewidth=0.8), status, names)
    ax.margins(x=0)


def _single_sweep(values: Any) -> Any:
    if has_sweeps(values):
        raise InputError("This picture shows one sweep. Choose it with result.sel(sweep='up').")
    return values
