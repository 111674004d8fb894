"""One style and one legend entry for a whole result, so that several can share their axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from jaxchain._util.checks import positive_number
from jaxchain._util.errors import InputError

from .labels import LINE_COLOURS, escaped, legend, legend_entries


class StyleOverride(NamedTuple):
    """The `label`, `color` and `linewidth` that were given to `plot`."""

    label: str | None
    color: Any
    linewidth: float | None

    @property
    def is_uniform(self) -> bool:
        """Whether the whole result gets one colour."""
        return self.label is not None or self.color is not None

    def check(self, picture: str, components: int) -> None:
        """Refuse a style that is invalid, or does not suit the picture and its components."""
        if not self.is_uniform and self.linewidth is None:
            return
        if picture not in ("series", "phase", "points"):
            raise InputError(
                "label, color and linewidth are for series, phase portraits and points, and not "
                f"for this picture ({picture}). Leave them out, or choose one of those with kind=."
            )
        if self.is_uniform and picture == "series" and components > 1:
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
        """Restyle the lines and markers drawn within the block, and replace their legend."""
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
            is_hollow = str(line.get_markerfacecolor()) in ("none", "white")
            line.set(color=colour, mec=colour, mfc="white" if is_hollow else colour)
        if (own := ax.get_legend()) is not None:
            own.remove()
        legend(ax, entries + [(line, escaped(self.label)) for line in lines[-1:] if self.label])
