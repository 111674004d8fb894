"""Which picture a result gets."""

from collections.abc import Sequence
from typing import Any

from jaxchain._util.errors import InputError, unknown

# By the variable that marks a result of `series`: its "numbers", and how many are usually drawn.
_NUMBERS = {
    "distinct": (1, ["distinct", "period", "count"]),
    "interval_cv": (2, ["interval_cv", "height_cv", "interval", "height", "count"]),
    "angular_frequency": (1, ["frequency", "angular_frequency"]),
    "power": (1, ["dominant_frequency"]),
    "lengths": (2, ["longest", "mean_length", "laminar_share", "count"]),
}
_MOST_NAMES = {
    "stability": 3,
    **dict.fromkeys(["state", "exponents", "regimes", "atlas", "averages", "numbers"], 2),
}


def choose(
    kind: str | None,
    components: Sequence[str] | None,
    available: Sequence[str],
    names: Sequence[str],
    *,
    has_time: bool,
    variables: Sequence[Any],
    fixed: str | None = None,
) -> tuple[str, list[str]]:
    """The kind of picture and its components. Needs no result, so it can refuse before a run.

    `fixed` is the component that a section holds at one level.
    """
    possible = _kinds(variables, len(names), has_time)
    if not possible:
        raise InputError("plot needs a whole result of one of jaxchain's verbs.")
    kind = kind or possible[0]
    if kind not in possible:
        needs_time = kind in ("series", "phase") and "state" in possible
        hint = " A series or a phase portrait needs many output times." if needs_time else ""
        raise InputError(f"{unknown('kind of picture for this result', kind, possible)}{hint}")
    if len(names) > _MOST_NAMES.get(kind, len(names)):
        raise InputError(
            f"This picture cannot show {len(names)} varied names ({', '.join(names)}). "
            "Vary fewer, or select one value of the others with result.sel(...)."
        )

    usual, most = available, len(available)
    if kind == "numbers":
        count, available = next(_NUMBERS[name] for name in _NUMBERS if name in variables)
        usual, most = available[:count], len(available)
    if kind in ("state", "averages", "numbers") and len(names) == 2:
        usual, most = usual[:1], 1
    free = [name for name in available if name != fixed]
    usual, most = {
        **dict.fromkeys(["orbit", "events", "return", "periods"], ([], 1)),
        **dict.fromkeys(["basins", "shares", "plane"], ([], 0)),
        "phase": (usual, 3),
        "section": (free[:2] if len(free) > 1 else available[:2], 3),
        **dict.fromkeys(["attractors", "manifolds"], (available[:3], 3)),
    }.get(kind, (usual, most))
    chosen = _components(components, available, usual, most)
    return kind, _enough(kind, chosen)


def _kinds(variables: Sequence[Any], names: int, has_time: bool) -> list[str]:
    """The pictures of a result that has these variables, the usual one first."""
    numbers, periods = ["numbers"], ["periods"] * (names == 2)
    of_events = ["events", "return"]
    if "state" in variables:
        is_usual = "direction" in variables
        of_events = ["section", *of_events] if is_usual else [*of_events, "section"]
    whole = {
        "slope": ["plane", "manifolds"],
        "saddle_state": ["manifolds"],
        "attractor": ["basins"] * (names in (1, 2)) + ["shares", "attractors"],
        "n_events": periods + ["orbit"] * (names > 0) + of_events,
        "average": ["averages"],
        "following": ["return"],
        "distinct": periods + numbers,
        "interval_cv": numbers,
        "angular_frequency": numbers,
        "phase": ["turns"],
        "power": ["spectrum", *numbers][:: 1 if names < 2 else -1],
        "lengths": ["lengths", *numbers][:: 1 if names == 0 else -1],
    }
    for variable in [variable for variable in whole if variable in variables]:
        return whole[variable]
    parts = {
        "triangles": ["surfaces"],
        "curve_kind": ["atlas"] * (names == 2 and "regime" in variables),
        "regime": ["regimes"],
        "exponents": ["exponents"],
        "eigenvalues": ["stability"],
        "state": ["series", "phase"] if has_time else ["state"],
    }
    return [kind for variable in parts if variable in variables for kind in parts[variable]]


def choose_for_points(
    kind: str | None,
    components: Sequence[str] | None,
    available: Sequence[str],
    possible: Sequence[str],
) -> tuple[str, list[str]]:
    """The same for points and branches, whose `possible` kinds have the default first."""
    if (kind := kind or possible[0]) not in possible:
        raise unknown("kind of picture for this result", kind, possible)
    every = len(available)
    rooms = {"branch": (1, every), "series": (every, every), "points": (3, 3), "phase": (3, 3)}
    rooms |= dict.fromkeys(["fit", "residuals"], (every, every))
    default, most = rooms.get(kind, (0, 0))
    return kind, _enough(kind, _components(components, available, available[:default], most))


def _enough(kind: str, chosen: list[str]) -> list[str]:
    pictures = {"phase": "A phase portrait", "section": "A section", "manifolds": "A manifold"}
    if kind in pictures and len(chosen) < 2:
        raise InputError(f"{pictures[kind]} needs two or three components, not {len(chosen)}.")
    return chosen


def _components(
    components: Sequence[str] | None, available: Sequence[str], usual: Sequence[str], most: int
) -> list[str]:
    chosen = [components] if isinstance(components, str) else list(components or usual)
    for name in chosen:
        if name not in available:
            raise unknown("component", name, available)
    if len(chosen) > most:
        raise InputError(f"This picture has room for {most} of the components, not {len(chosen)}.")
    return chosen
