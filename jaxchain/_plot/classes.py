"""Pictures in which each member has a class, such as its regime or its community."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_hex, to_rgb
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from jaxchain._results.locking import locking_text, periods_and_turns
from jaxchain._util.errors import listed
from jaxchain._util.flags import Regime, Status

from .labels import BLACK, PURPLE, REGIMES, cell_edges, escaped, label_axis

_HATCHES = "///", "xxx", "...", "\\\\\\"
_FADED, _FADING = "#A89B85", 0.62  # The colour towards which a regime's moves, and how far.
_MOST_NAMED = 3
# Of cycles of 1, 2, ... periods. They are paler than the curves, and none is another regime's.
_LOCKED = "#A6D4F2", "#8FD3B6", "#C9B3E6", "#4FA89B", "#F5B8CF", "#8C9BD9", "#BFD977", "#D9B98C"
_OTHER_CYCLES = "#66788A"


class Class(NamedTuple):
    text: str
    colour: Any
    hatch: str | None = None


STOPPED, FAILED = Class("stopped", "#8C6D46"), Class("run failed", PURPLE)
UNFINISHED = Class("not computed yet", "#F7F3E8")
_HYPERCHAOS = Class("chaos, 2 or more\npositive exponents", "#7A2600")


class Classified(NamedTuple):
    """Each member's place among the `classes`."""

    codes: xr.DataArray
    classes: list[Class]

    @property
    def scale(self) -> dict[str, Any]:
        palette = ListedColormap([each.colour for each in self.classes])
        return {"cmap": palette, "vmin": -0.5, "vmax": len(self.classes) - 0.5}

    @property
    def entries(self) -> list[tuple[Any, str]]:
        """Those of a legend, for the classes that occur."""
        shown = [self.classes[code] for code in np.unique(self.codes)]
        return [(_patch(Patch, each), each.text) for each in shown]

    def where(self, mask: Any, other: Class) -> "Classified":
        """With the members of a mask in another class."""
        return Classified(self.codes.where(~mask, len(self.classes)), [*self.classes, other])

    def unless_ended(self, result: xr.Dataset) -> "Classified":
        """With classes for the members whose runs did not reach their ends."""
        status = result.get("status", 0 * self.codes)
        found = self.where(status != Status.OK, FAILED).where(status == Status.STOPPED, STOPPED)
        found = found.where(status == Status.DIVERGED, Class("diverged", BLACK))
        return found.where(status == Status.UNFINISHED, UNFINISHED)

    def hatch(self, ax: Axes, codes: np.ndarray, across: Any, up: Any, **style: Any) -> None:
        """Draws the hatching over cells (row, column) with these edges."""
        for code, each in enumerate(self.classes):
            if each.hatch and (codes == code).any():
                steps = np.diff(1 * (codes == code), axis=1, prepend=0, append=0)
                (rows, firsts), (_, ends) = np.nonzero(steps > 0), np.nonzero(steps < 0)
                x, y = np.asarray(across), np.asarray(up)
                sides = np.array([firsts, ends, ends, firsts]), np.add.outer([0, 0, 1, 1], rows)
                corners = np.array([x[sides[0]], y[sides[1]]])
                cells = Path.make_compound_path_from_polys(corners.T)
                ax.add_artist(_patch(PathPatch, each._replace(colour="none"), cells, **style))


def _patch(kind: Any, own: Class, *path: Path, **style: Any) -> Any:
    return kind(*path, facecolor=own.colour, hatch=own.hatch, edgecolor="#FFFFFF99", lw=0, **style)


def regime_classes(result: xr.Dataset) -> Classified:
    """Each member's regime, faded and hatched where a population is lost."""
    plain = [Class(*REGIMES[regime]) for regime in Regime]
    plain.insert(Regime.CHAOS + 1, _HYPERCHAOS)
    regime = result["regime"].astype(int)
    codes = regime + (regime > Regime.CHAOS) + (result.get("n_positive", 0) > 1)
    codes, plain = _with_locking(Classified(codes, plain), result)
    if "present" not in result:
        return Classified(codes, plain).unless_ended(result)
    is_judged = regime <= Regime.CHAOS
    present = result["present"].where(is_judged, True).astype(bool)
    sets, numbers = communities(present)
    is_whole, names = sets.all(axis=1), result["component"].values
    texts = [f"{listed(escaped(name) for name in names[~kept])} lost" for kept in sets[~is_whole]]
    marks: Sequence[Any] = [None] if "member" in codes.dims else _HATCHES
    ranks: Any = np.cumsum(~is_whole) * ~is_whole
    if len(texts) > len(marks) or (~sets).sum(axis=1).max() > _MOST_NAMED:
        texts, ranks = ["some lost"], 1 * ~is_whole
    classes = [
        Class(f"{each.text}, {text}", _faded(each.colour), mark) if text else each
        for each in plain
        for text, mark in [("", None), *zip(texts, marks, strict=False)]
    ]
    codes = codes * (1 + len(texts)) + numbers.copy(data=ranks[numbers.values])
    return Classified(codes, classes).unless_ended(result)


def _with_locking(found: Classified, result: xr.Dataset) -> Classified:
    """With a class for each of the commonest kinds of forced cycle or rotation, by its periods of
    the forcing and its turns. They take the place of the plain cycles, in order."""
    if "n_periods" not in result.data_vars and "winding" not in result.data_vars:
        return found
    codes, keys = found.codes, periods_and_turns(result)
    is_named = (codes.values == Regime.CYCLE) & keys.any(axis=-1)
    kinds, counts = np.unique(keys[is_named], axis=0, return_counts=True)
    if not len(kinds := kinds[np.sort(np.argsort(-counts, kind="stable")[: len(_LOCKED)])]):
        return found
    numbers, named = np.where(codes < Regime.CYCLE, codes, codes + len(kinds)), []
    by_period = not kinds[:, 1].any()
    spare = [colour for k, colour in enumerate(_LOCKED, 1) if not (by_period and k in kinds[:, 0])]
    for number, (n, m) in enumerate(kinds.tolist()):
        numbers[is_named & (keys == (n, m)).all(axis=-1)] = Regime.CYCLE + number
        colour = _LOCKED[n - 1] if by_period and n <= len(_LOCKED) else spare.pop(0)
        named.append(Class(f"cycle of {locking_text(n, m)}", colour))
    others = Class("other cycle", _OTHER_CYCLES)
    classes = [*found.classes[: Regime.CYCLE], *named, others, *found.classes[Regime.CYCLE + 1 :]]
    return Classified(codes.copy(data=numbers), classes)


def communities(present: xr.DataArray) -> tuple[np.ndarray, xr.DataArray]:
    """The distinct sets (set, component), the richest first, and each member's place among them."""
    present = present.transpose(..., "component")
    rows = present.values.reshape(-1, present.shape[-1])
    sets, numbers = np.unique(rows, axis=0, return_inverse=True)
    order = np.argsort(-sets.sum(axis=1), kind="stable")
    places = np.argsort(order)[numbers].reshape(present.shape[:-1])
    return sets[order], present.isel(component=0, drop=True).copy(data=places)


def draw_strip(ax: Axes, found: Classified, name: str | None, height: float) -> None:
    """The classes along one varied name, over this fraction of the axes' height."""
    codes = found.codes.sortby(name) if name else found.codes
    edges = cell_edges(codes[name].values) if name else np.array(ax.get_xlim())
    row, place = codes.values.reshape(1, -1), ax.get_xaxis_transform()
    ax.pcolormesh(edges, [0, height], row, transform=place, **found.scale)
    found.hatch(ax, row, edges, [0, height], transform=place)
    if name:
        label_axis(ax, "x", codes[name])


def _faded(colour: str) -> str:
    return to_hex(
        tuple((1 - _FADING) * np.array(to_rgb(colour)) + _FADING * np.array(to_rgb(_FADED)))
    )
