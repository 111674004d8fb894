"""One look and one legend entry for a whole result, so that several can share their axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from jaxchain._util.checks import positive_number
from jaxchain._util.errors import InputError

from .labels import LINE_COLOURS, legend, legend_entries, plain


class Look(NamedTuple):
    label: str | None
    color: Any
    linewidth: float | None

    @property
    def is_uniform(self) -> bool:
        return self.label is not None or self.color is not None

    def check(self, kind: str, components: int) -> None:
        if not self.is_uniform and self.linewidth is None:
            return
        if kind not in ("series", "phase", "points"):
            raise InputError(
                "label, color and linewidth are for series, phase portraits and points, and not "
                f"for this picture ({kind}). Leave them out, or choose one of those with kind=."
            )
        if self.is_uniform and kind == "series" and components > 1:
            raise InputError(
                "A label or a color would make the components look alike. Draw one at a time, "
                "with components=."
            )
        if self.color is not None and not is_color_like(self.color):
            raise InputError(f"color must be one of matplotlib's colours, not {self.color!r}.")
        if self.linewidth is not None:
            positive_number("linewidth", self.linewidth)

    @contextmanager
    def applied(self, ax: Axes) -> Iterator[None]:
        """To the lines and marks that are drawn meanwhile."""
        count, entries = len(ax.lines), legend_entries(ax)
        yield
        lines = ax.lines[count:]
        for line in lines if self.linewidth is not None else ():
            line.set(linewidth=self.linewidth)
        if not self.is_uniform:
            return
        colour = LINE_COLOURS[len(entries) % len(LINE_COLOURS)]
        colour = colour if self.color is None else self.color
        for line in lines:
            is_open = str(line.get_markerfacecolor()) in ("none", "white")
            line.set(color=colour, mec=colour, mfc="white" if is_open else colour)
        if (own := ax.get_legend()) is not None:
            own.remove()
        legend(ax, entries + [(line, plain(self.label)) for line in lines[-1:] if self.label])
