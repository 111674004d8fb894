"""Which picture a result gets."""

from collections.abc import Sequence
from typing import Any

from .._errors import InputError, unknown


def choose(
    kind: str | None,
    components: Sequence[str] | None,
    available: Sequence[str],
    names: Sequence[str],
    *,
    has_time: bool,
    variables: Sequence[Any],
) -> tuple[str, list[str]]:
    """The kind of picture and its components. Needs no result, so it can refuse before a run."""
    of_states = ["series", "phase"] if has_time else ["state"]
    kinds = {
        "triangles": ["surfaces"],
        "curve_kind": ["atlas"] * (len(names) == 2 and "regime" in variables),
        "regime": ["regimes"],
        "exponents": ["exponents"],
        "eigenvalues": ["stability"],
        "state": of_states,
    }
    possible = [kind for variable in kinds if variable in variables for kind in kinds[variable]]
    if not possible:
        raise InputError("plot needs a whole result of one of jaxchain's verbs.")
    kind = kind or possible[0]
    if kind not in possible:
        needs_time = kind in ("series", "phase")
        hint = " A series or a phase portrait needs many output times." if needs_time else ""
        raise InputError(f"{unknown('kind of picture for this result', kind, possible)}{hint}")
    if len(names) > 2 + (kind == "stability") and not has_time:
        raise InputError(
            f"This picture cannot show {len(names)} varied names ({', '.join(names)}). "
            "Vary fewer, or select one value of the others with result.sel(...)."
        )
    most = 3 if kind == "phase" else 1 if kind == "state" and len(names) == 2 else len(available)
    chosen = _components(components, available, most, len(available) if kind == "phase" else most)
    if kind == "phase" and len(chosen) not in (2, 3):
        raise InputError(f"A phase portrait needs two or three components, not {len(chosen)}.")
    return kind, chosen


def choose_for_points(
    kind: str | None,
    components: Sequence[str] | None,
    available: Sequence[str],
    possible: Sequence[str],
) -> tuple[str, list[str]]:
    """The same for points and branches, whose `possible` kinds have the default first."""
    if (kind := kind or possible[0]) not in possible:
        raise unknown("kind of picture for this result", kind, possible)
    default, most = {"branch": (1, len(available)), "points": (3, 3)}.get(kind, (0, 0))
    return kind, _components(components, available, default, most)


def _components(
    components: Sequence[str] | None, available: Sequence[str], default: int, most: int
) -> list[str]:
    chosen = (
        [components] if isinstance(components, str) else list(components or available[:default])
    )
    for name in chosen:
        if name not in available:
            raise unknown("component", name, available)
    if len(chosen) > most:
        raise InputError(f"This picture has room for {most} of the components, not {len(chosen)}.")
    return chosen
