"""Pictures of the results that hold curves: the atlas, and bifurcation surfaces."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from jaxchain._bifurcation.branch import Branch
from jaxchain._bifurcation.results.branch_rows import branches_from_dataset
from jaxchain._bifurcation.results.source import Source

from . import branches, maps
from .labels import BLUE, GREEN, GREY, SKY, VERMILION, YELLOW, escaped, legend

_HOPF_COLOURS = (VERMILION, GREEN, YELLOW, GREY)


def atlas(ax: Axes, result: xr.Dataset, names: list[str]) -> None:
    """The regime map, under its bifurcation curves."""
    maps.regimes(ax, result, names)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    legend(ax, branches.curves(ax, _curves(result), names, on_a_map=True))


def surfaces(ax: Any, result: xr.Dataset, names: list[str]) -> None:
    """The triangulated surfaces, with their slices and the curves of codimension 2 on them.

    Hopf surfaces are numbered by falling frequency.
    """
    names = [str(name) for name in result["axis"].values]
    vertices = result["curve_params"].sel(curve_parameter=names).values
    triangles, surface = result["triangles"].values, result["surface"].values
    kinds = result["curve_found_on"].values[triangles[:, 0]]
    frequencies = result["curve_frequencies"].values[triangles[:, 0], 0]
    hopf = sorted(
        {*surface[kinds == "hopf"]}, key=lambda n: -np.nanmedian(frequencies[surface == n])
    )

    colours, entries = np.empty(len(triangles), object), []
    for rank, number in enumerate(hopf):
        colours[surface == number] = colour = _HOPF_COLOURS[rank % len(_HOPF_COLOURS)]
        entries.append(
            (Patch(facecolor=colour, alpha=0.6), f"Hopf {rank + 1}" if hopf[1:] else "Hopf")
        )
    for kind, colour in ("branch-point", BLUE), ("fold", SKY):
        if (kinds == kind).any():
            colours[kinds == kind] = colour
            entries.append((Patch(facecolor=colour, alpha=0.6), kind.replace("-", " ")))

    # One collection, so that matplotlib sorts all the triangles by depth together.
    ax.computed_zorder = False
    if len(triangles):
        ax.add_collection3d(
            Poly3DCollection(
                vertices[triangles],
                facecolors=colours.tolist(),
                alpha=0.45,
                linewidth=0,
                edgecolors="none",
                antialiased=False,
                rasterized=True,
            )
        )
    curves = _curves(result)
    for curve in curves:
        if len(curve.bounds) == 2:
            ax.plot(
                *np.transpose([[p.params[n] for n in names] for p in curve]),
                color="0.25",
                lw=0.35,
                zorder=2,
            )
    entries += branches.curves(ax, [curve for curve in curves if len(curve.bounds) == 3], names)
    for axis, name, low, high in zip(
        "xyz", names, result["low"].values, result["high"].values, strict=True
    ):
        ax.set(**{f"{axis}label": escaped(name), f"{axis}lim": (low, high)})
    legend(ax, entries)


def _curves(result: xr.Dataset) -> list[Branch]:
    """The result's branches, without their model, which drawing does not need."""
    return [*map(Branch, branches_from_dataset(result, Source(None, result.attrs)))]
