"""Chooses a picture and its components among those that a result offers, or says why it cannot."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxchain._model.values import entry_of, with_entries
from jaxchain._results.kinds import STATISTICS
from jaxchain._results.row import DatasetKind
from jaxchain._util.errors import InputError, unknown

if TYPE_CHECKING:  # A command checks its picture before the run, and need not wait for matplotlib.
    from matplotlib.axes import Axes

    from .style import StyleOverride

# These pictures need an axis for each varied name. The others tell members apart by colour.
_MOST_NAMES = {
    "stability": 3,
    **dict.fromkeys(["state", "exponents", "regimes", "atlas", "averages", "numbers"], 2),
}
_MOST_PATHS = 7  # As many as there are colours.


class PlotRequest(NamedTuple):
    """The arguments of `plot`, besides the result. `picture` is its `kind`."""

    ax: "Axes | None"
    picture: str | None
    components: Sequence[str] | None
    style: "StyleOverride"


def shows_statistics(picture: str | None, replicates: int, is_one_sample: bool) -> bool:
    """Whether a result's replicates are drawn as their statistics, and not one by one."""
    if picture is None:
        return replicates > _MOST_PATHS and not is_one_sample
    return any(picture == offered.name for offered in STATISTICS.pictures)


def choose_for_dataset(
    kind: DatasetKind,
    picture: str | None,
    components: Sequence[str] | None,
    available: Sequence[str],
    names: Sequence[str],
    *,
    features: Collection[Any],
    fixed: str | None = None,
) -> tuple[str, list[str]]:
    """The picture of a dataset, and its components, with defaults for those that are None.

    `names` are the varied ones, and `fixed` is the component that a section holds at one level.
    This needs no result, so the command line can refuse a picture before the run.
    """
    offered = kind.offered(features, len(names))
    if not offered:
        raise InputError("plot needs a whole result of one of jaxchain's verbs.")
    picture = picture or offered[0]
    if picture not in offered:
        needs_time = picture in ("series", "phase") and "state" in offered
        hint = " A series or a phase portrait needs many output times." if needs_time else ""
        if picture in ("risk", "survival"):
            hint = " It needs replicates, with extinct or stop; and a risk needs a varied name."
        raise InputError(f"{unknown('kind of picture for this result', picture, offered)}{hint}")
    if len(names) > _MOST_NAMES.get(picture, len(names)):
        raise InputError(
            f"This picture cannot show {len(names)} varied names ({', '.join(names)}). "
            "Vary fewer, or select one value of the others with result.sel(...)."
            + " Or use kind='distribution'."
            * ("distribution" in offered)
        )

    default = available
    if picture == "numbers":
        available, default = kind.numbers, kind.numbers[: kind.default_numbers]
    most = len(available)
    if picture in ("state", "averages", "numbers", "mean") and len(names) == 2:
        default, most = default[:1], 1
    free = [name for name in available if name != fixed]
    default, most = {
        **dict.fromkeys(["orbit", "events", "return", "periods"], ([], 1)),
        **dict.fromkeys(["basins", "shares", "plane"], ([], 0)),
        "phase": (default, 3),
        "spacetime": (_first_array(default) or default, most),
        "stop": ([], 0),
        "section": (free[:2] if len(free) > 1 else available[:2], 3),
        **dict.fromkeys(["attractors", "manifolds"], (available[:3], 3)),
    }.get(picture, (default, most))
    return picture, _checked_components(picture, components, available, default, most)


def choose_for_object(
    request: PlotRequest, offered: Sequence[str], available: Sequence[str]
) -> tuple[str, list[str]]:
    """The same for points, branches and estimates. The first of `offered` is the default."""
    if (picture := request.picture or offered[0]) not in offered:
        raise unknown("kind of picture for this result", picture, offered)
    every = len(available)
    count, most = {
        "branch": (1, every),
        **dict.fromkeys(["points", "phase"], (3, 3)),
        **dict.fromkeys(["series", "fit", "residuals"], (every, every)),
    }.get(picture, (0, 0))
    default = available[:count]
    return picture, _checked_components(picture, request.components, available, default, most)


def _first_array(components: Sequence[str]) -> list[str]:
    """The entries of the first array among the components. Others may have other units."""
    arrays = [array for array, index in map(entry_of, components) if index]
    return with_entries(arrays[:1], components)


def _checked_components(
    picture: str,
    components: Sequence[str] | None,
    available: Sequence[str],
    default: Sequence[str],
    most: int,
) -> list[str]:
    given = [components] if isinstance(components, str) else components or default
    chosen = with_entries(given, available)
    for name in chosen:
        if name not in available:
            raise unknown("component", name, available)
    if len(chosen) > most:
        raise InputError(f"This picture has room for {most} of the components, not {len(chosen)}.")
    titles = {"phase": "A phase portrait", "section": "A section", "manifolds": "A manifold"}
    if picture in titles and len(chosen) < 2:
        raise InputError(f"{titles[picture]} needs two or three components, not {len(chosen)}.")
    return chosen
