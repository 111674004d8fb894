"""Colours, text and scales that the pictures share."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from jaxchain._results.coordinates import varied_array
from jaxchain._results.record import ResultRecord
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Regime

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, BLACK, GREY = "#CC79A7", "#56B4E9", "#F0E442", "#000000", "#D9D9D9"
LINE_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK)
BESIDE_REGIMES = ("#333333", PURPLE, ORANGE)  # For lines that must not be read as a regime.
REGIMES = {
    Regime.STEADY: ("steady state", BLUE),
    Regime.CYCLE: ("cycle", SKY),
    Regime.TORUS2: ("2-torus", YELLOW),
    Regime.TORUS3: ("3-torus", GREEN),
    Regime.CHAOS: ("chaos", VERMILION),
    Regime.DIVERGED: ("diverged", BLACK),
    Regime.UNDECIDED: ("undecided", GREY),
}
_ROOMY_ENTRIES, _MOST_ENTRIES = 18, 30  # Of a legend: as many as fit, in usual and in small type.
_MOST_JOINED = 200  # Iterates. Lines between more would fill the picture.
# Where a point's label may go, in points from it.
_LABEL_OFFSETS = np.array([(13, 10), (-13, 10), (13, -10), (-13, -10), (0, 22), (0, -22)])
# Values count as log-spaced if their logarithms are even to this fraction of their range, which
# allows for rounding, and if they span this ratio: over less, a log axis looks like a linear one.
_LOG_SPACING_TOLERANCE, _LEAST_LOG_RATIO = 5e-3, 2


def axes_for(ax: Axes | None, *, is_3d: bool) -> Axes:
    """The given axes, checked to have the right projection, or those of a new figure."""
    if ax is None:
        if is_3d:  # The constrained layout would push the legend off the page.
            return plt.figure(figsize=(8.5, 5.6)).add_axes((0, 0.05, 0.64, 0.88), projection="3d")
        return plt.figure(figsize=(7.5, 5), layout="constrained").add_subplot()
    if is_3d != (ax.name == "3d"):
        needed = "made with projection='3d'" if is_3d else "that are not 3-D"
        raise InputError(f"This picture needs axes {needed}.")
    return ax


def line_style(index: int, colours: Sequence[str] = LINE_COLOURS) -> dict[str, Any]:
    """The colour and the dashes of the line with this index. Dashes change when colours run out."""
    cycle, colour = divmod(index, len(colours))
    return {"color": colours[colour], "linestyle": ("-", "--", ":", "-.")[cycle % 4]}


def escaped(text: object) -> str:
    """A user's text with its dollar signs escaped, so that matplotlib does not read a formula."""
    return str(text).replace("$", r"\$")


def has_sweeps(result: xr.Dataset | xr.DataArray) -> bool:
    """Whether it has the two sweeps of `carry`, and not a parameter that is called sweep."""
    return "sweep" in result.dims and result["sweep"].dtype.kind != "f"


def varied_names(result: xr.Dataset) -> list[str]:
    """The names whose values differ between members."""
    if "member" not in result.dims:
        inner = ["time", "component", "order", *["sweep"] * has_sweeps(result)]
        dims = [str(dim) for dim in result.get("status", result).dims]
        return [dim for dim in dims if dim not in inner and not dim.startswith("curve_")]
    along = [str(name) for name, coord in result.coords.items() if coord.dims == ("member",)]
    names = [name for name in along if name != "member" and np.ptp(result[name].values) > 0]
    return (names or along[-1:]) + ["replicate"] * ("replicate" in result.dims)


def iterate_style(result: xr.Dataset, *, is_joined: bool = False) -> dict[str, Any]:
    """Dots, for the orbit of a map, which has no state between its iterates."""
    if not ResultRecord(result.attrs).is_of_a_map:
        return {}
    is_short = result.sizes.get("time", 0) <= _MOST_JOINED
    dots: dict[str, Any] = {"marker": ".", "ms": 6 if is_short else 2, "markevery": None}
    return dots | ({} if is_joined and is_short else {"linestyle": "none"})


def ordered_names(result: xr.Dataset, names: Sequence[str]) -> list[str]:
    """Those of the varied names that are numbers, and do not just count arrays or members."""
    return [
        name
        for name in names
        if name not in ("member", "replicate") and varied_array(result, name) is None
    ]


def label_axis(ax: Axes, which: str, values: xr.DataArray) -> None:
    """Label an axis with a coordinate's name. Values in geometric progression get a log scale."""
    ax.set(**{f"{which}label": escaped(values.name)})
    if is_geometric(np.unique(values.values)):
        ax.set(**{f"{which}scale": "log"})


def name_axes(ax: Axes, names: Iterable[object]) -> None:
    ax.set(**{f"{axis}label": escaped(name) for axis, name in zip("xyz", names, strict=False)})


def is_geometric(values: np.ndarray) -> bool:
    """Whether sorted values are evenly spaced in their logarithm."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < _LEAST_LOG_RATIO * values[0]:
        return False
    # Not by neighbours' ratios: those of many evenly spaced values are all close to 1.
    fraction = np.log(values / values[0]) / np.log(values[-1] / values[0])
    return bool(abs(fraction - np.linspace(0, 1, len(values))).max() < _LOG_SPACING_TOLERANCE)


def legend_entries(ax: Axes) -> list[tuple[Any, str]]:
    if (shown := ax.get_legend()) is None:
        return []
    return list(zip(shown.legend_handles, [t.get_text() for t in shown.get_texts()], strict=True))


def legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """Add entries to those of the legend, which is beside the axes, where it hides nothing."""
    merged = {text: handle for handle, text in [*legend_entries(ax), *entries]}
    if len(merged) > _MOST_ENTRIES:
        rest = f"and {len(merged) - _MOST_ENTRIES + 1} more"
        merged = dict([*merged.items()][: _MOST_ENTRIES - 1]) | {rest: Patch(color="none")}
    if entries:
        corner = (1.12 if ax.name == "3d" else 1.01, 1)
        handles: list[Any] = list(merged.values())
        style: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": corner, "frameon": False}
        if len(merged) > _ROOMY_ENTRIES:
            style |= {"fontsize": 8, "labelspacing": 0.25, "markerscale": 0.8, "borderpad": 0}
        ax.legend(handles, list(merged), **style)


def annotate(ax: Axes, labels: Sequence[tuple[str, Sequence[float]]]) -> None:
    """Label points, each on the side that is furthest from other points, labels and the frame."""
    if not labels:
        return
    ax.autoscale_view()
    to_points = 72 / ax.figure.dpi
    anchors = ax.transData.transform([where for _, where in labels]) * to_points
    low, high = ax.bbox.get_points() * to_points
    taken, done = list(anchors), list[tuple[str, np.ndarray]]()
    for (text, where), anchor in zip(labels, anchors, strict=True):
        if any(text == old and abs(anchor - there).max() < 1 for old, there in done):
            continue
        centres = anchor + _LABEL_OFFSETS
        clearance = np.linalg.norm((centres[:, None] - taken) / [1.5, 1], axis=2).min(axis=1)
        inside = np.minimum(centres - low, high - centres).min(axis=1) > 7
        best = int(np.argmax(np.minimum(clearance, 12) * (0.1 + inside)))
        taken.append(centres[best])
        done.append((text, anchor))
        style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9, "zorder": 6}
        style["path_effects"] = [withStroke(linewidth=3, foreground="white")]
        ax.annotate(
            text, (where[0], where[1]), _LABEL_OFFSETS[best], textcoords="offset points", **style
        )


def regime_name(code: int) -> str:
    return REGIMES[Regime(code)][0]


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """The bounds of the cells around sorted values."""
    if is_geometric(centres):
        return np.exp(_midpoints(np.log(centres)))
    return _midpoints(centres)


def _midpoints(centres: np.ndarray) -> np.ndarray:
    extended = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (extended[1:] + extended[:-1]) / 2
