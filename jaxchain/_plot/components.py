"""Colours, keys and axes that tell components apart, however many there are."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from jaxchain._model.values import entry_of
from jaxchain._util.errors import listed

from .labels import LINE_COLOURS, escaped, legend, line_style

MANY = 12
"""With more lines than this, each has no entry of its own in a legend."""

_MOST_TICKS = 8

Names = Sequence[Any] | np.ndarray


def styles_of(ax: Axes, names: Names, title: str = "component") -> list[dict[str, Any]]:
    """The colour and the dashes of each name's line.

    Many entries of a few arrays get their array's colour, and any other long list a colour bar.
    The key to those is drawn here, and that to a few names by `name_lines`.
    """
    if len(names) <= MANY:
        return [line_style(index) for index in range(len(names))]
    owners = [entry_of(name)[0] for name in names]
    if 1 < len(arrays := list(dict.fromkeys(owners))) <= len(LINE_COLOURS):
        colours = dict(zip(arrays, LINE_COLOURS, strict=False))
        own = {a: listed(str(n) for n in names if entry_of(n)[0] == a) for a in arrays}
        legend(ax, [(Line2D([], [], color=colours[a]), escaped(own[a])) for a in arrays])
        return [{"color": colours[owner]} for owner in owners]
    scale = ScalarMappable(Normalize(0, len(names) - 1), colormaps["turbo"])
    bar = ax.figure.colorbar(scale, ax=ax, label=title)
    bar.set_ticks(places := _few_places(len(names)), labels=[escaped(names[n]) for n in places])
    return [{"color": colour} for colour in scale.to_rgba(np.arange(len(names)))]


def name_lines(ax: Axes, lines: Sequence[Any], names: Iterable[Any]) -> None:
    """Adds each line to the legend, unless there are many."""
    if len(lines) <= MANY:
        legend(ax, list(zip(lines, map(escaped, names), strict=True)))


def component_axis(ax: Axes, which: str, names: Names) -> None:
    """Labels an axis on which the components are at 0, 1, 2 and so on."""
    most = MANY if which == "x" else 2 * MANY
    places = range(len(names)) if len(names) <= most else _few_places(len(names))
    getattr(ax, f"set_{which}ticks")(places, [escaped(names[n]) for n in places])
    ax.set(**{f"{which}label": "component"})


def _few_places(count: int) -> list[int]:
    step = min(s for s in np.outer(10 ** np.arange(7), [1, 2, 5]).flat if s * _MOST_TICKS >= count)
    return list(range(0, count, int(step)))
