"""Points as text."""

from collections.abc import Sequence

import numpy as np

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._model.values import assignments
from jaxchain._util.text import aligned

from .point_record import PointRecord, with_one_layout

_ROUNDING = 1e-8  # Relative. Values that differ by less are not told apart in print.
_MOST_COLUMNS = 6  # Of the state, and of the eigenvalues.
_MOST_RANGES = 12
# The coefficient whose sign says whether what is born at each kind of point is stable.
_CUBIC = {"hopf": "l1", "torus": "l1", "period-doubling": "c"}


def describe(point: PointRecord) -> str:
    """One point as a title and a line for each fact."""
    source = point.source
    if point.orbit is not None:
        return _describe_orbit(point)
    what = point.kind if point.kind != "equilibrium" else f"equilibrium ({_type_of(point)})"
    facts = {
        "params": _params_of(point),
        "state": assignments(source.layout.state_values(point.state)),
        "eigenvalues": _numbers(point.eigenvalues),
        "frequencies": ", ".join(f"{omega:.10g}" for omega in point.frequencies),
        "coefficients": _coefficients(point),
    }
    return _listed(f"{source.name}: {what}", facts)


def _describe_orbit(point: PointRecord) -> str:
    """A cycle or a connection as `describe` gives it."""
    layout, is_cycle = point.source.layout, point.multipliers is not None
    ranges = zip(layout.components, point.least, point.greatest, strict=True)
    facts = {"params": _params_of(point)}
    if is_cycle:
        facts["period"] = f"{point.period:.10g}"
        facts["period"] += f" ({point.n_periods} of the forcing)" if point.n_periods else ""
        facts |= {"winding": _winding(point), "multipliers": _numbers(point.multipliers)}
        facts |= {"transverse": _numbers(point.transverse), "word": point.word or ""}
    facts["state" if is_cycle else "from"] = assignments(layout.state_values(point.state))
    if point.kind == "heteroclinic" and point.target is not None:
        facts["to"] = assignments(layout.state_values(point.target))
    texts = [f"{name} {low:.6g} to {high:.6g}" for name, low, high in ranges]
    facts["ranges"] = ", ".join(texts[:_MOST_RANGES] + ["..."] * (len(texts) > _MOST_RANGES))
    if not is_cycle:
        facts["eigenvalues"] = _numbers(point.eigenvalues)
    names = {"cycle": "cycle", "equilibrium": "fixed point"}
    what = f"{names[point.kind]} ({_type_of(point)})" if point.kind in names else point.kind
    if point.period == 1 and point.required_orbit.is_discrete:
        del facts["period"], facts["ranges"]
    return _listed(f"{point.source.name}: {what}", {**facts, "coefficients": _coefficients(point)})


def _winding(point: PointRecord) -> str:
    return ", ".join(f"{name}={turns}" for name, turns in (point.winding or {}).items())


def _params_of(point: PointRecord) -> str:
    """With the free entries of arrays, which `assignments` would leave out."""
    layout = point.source.layout
    values = layout.param_values(point.params)
    shown = values | {name: values[name] for name in point.source.free}
    return assignments({layout.label(name): value for name, value in shown.items()})


def _listed(title: str, facts: dict[str, str]) -> str:
    return "\n".join([title, *(f"  {name}: {text}" for name, text in facts.items() if text)])


def table(points: Sequence[PointRecord], free: Sequence[str] | None = None) -> str:
    """A row for each point, numbered as the list is. `free` names the parameters to show."""
    points = with_one_layout(points)
    layout = points[0].source.layout
    if free is None:
        moved = [p.arrival.direction[len(p.state) :] != 0 for p in points if p.arrival]
        differs = np.any([*moved, *(p.params != points[0].params for p in points)], axis=0)
        free = [name for name, shown in zip(layout.parameters, differs, strict=True) if shown]
    ordinary = {point.kind for point in points} in ({"equilibrium"}, {"cycle"})
    columns = [("", [str(row) for row in range(len(points))])]
    columns.append(("word", [point.word or "" for point in points]))
    columns.append(
        ("type", [*map(_type_of, points)]) if ordinary else ("kind", [p.kind for p in points])
    )
    columns += [
        (layout.label(name), [f"{p.named_params[name]:.10g}" for p in points]) for name in free
    ]
    periods = ["" if p.multipliers is None else f"{p.period:.10g}" for p in points]
    if all(p.orbit and p.orbit.is_discrete and p.period == 1 for p in points):
        periods = [""] * len(points)
    columns += [("period", periods), ("winding", [*map(_winding, points)])]
    columns.append(("multipliers", [_numbers(p.multipliers) for p in points]))
    if not any(periods) and (ordinary or layout.dimension + len(free) <= _MOST_COLUMNS):
        for index, name in enumerate(layout.components[:_MOST_COLUMNS]):
            columns.append((name, _column([p.state[index] for p in points])))
        if layout.dimension > _MOST_COLUMNS:
            columns.append(("...", ["..."] * len(points)))
    if ordinary and not any(p.orbit for p in points):
        columns.append(("eigenvalues", [_numbers(point.eigenvalues) for point in points]))
    else:
        columns.append(
            ("frequency", [", ".join(f"{w:.6g}" for w in p.frequencies) for p in points])
        )
        columns.append(("coefficients", [*map(_coefficients, points)]))
    return aligned(columns)


def _column(values: list[float]) -> list[str]:
    """Values to six digits, or to more if they sit on an offset that would hide their spread."""
    spread, largest = np.ptp(values), np.max(np.abs(values))
    hidden = np.log10(largest / spread) if _ROUNDING * largest < spread < 1e-3 * largest else 0
    return [f"{value:.{6 + int(hidden)}g}" for value in values]


def _type_of(point: PointRecord) -> str:
    if point.kind == "cycle" and point.type != "non-hyperbolic":
        return "saddle" if "saddle" in point.type else "stable" if point.stable else "unstable"
    return describe_type(point.type, point.stable)


def describe_type(type_: str, stable: bool) -> str:
    """An equilibrium's type, with its stability where the type leaves that open."""
    return f"{'stable' if stable else 'unstable'} {type_}" if type_ in ("node", "focus") else type_


def _numbers(values: np.ndarray | None) -> str:
    """Eigenvalues or multipliers as text, with each conjugate pair given once."""
    values = np.empty(0) if values is None else values[values.imag >= 0]
    texts = [f"{v.real + 0:.6g}" + (f" +- {v.imag:.6g}i" if v.imag else "") for v in values]
    return ", ".join(texts[:_MOST_COLUMNS] + ["..."] * (len(texts) > _MOST_COLUMNS))


def _coefficients(point: PointRecord) -> str:
    """The leading normal-form coefficients, with what they imply."""
    found = point.coefficients
    text = ", ".join(
        f"{name}={found[name]:.6g}" for name in KINDS[point.kind].shown if name in found
    )
    if abs(cubic := found.get(_CUBIC.get(point.kind, ""), 0)) > 0:
        text += " (supercritical)" if cubic < 0 else " (subcritical)"
    return text + " (Shilnikov's condition holds)" * (found.get("shilnikov") == 1)
