"""The orbits of points as variables of a dataset, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxchain._numerics.collocation.mesh import STAGES, Mesh

from .orbit import Orbit
from .point_record import PointRecord


def orbit_variables(points: Sequence[PointRecord], dimension: int) -> dict[str, Any]:
    """The variables that store the points' orbits; none if no point has one.

    Orbits and crossings lie end to end, with their number for each step.
    """
    orbits = [point.orbit for point in points]
    if not any(orbits):
        return {}
    present = [orbit for orbit in orbits if orbit]
    blank, no = np.full(dimension, np.nan), np.zeros(dimension, bool)

    def column(values: list[Any], otherwise: Any, dtype: Any = float) -> np.ndarray:
        return np.array([otherwise if value is None else value for value in values], dtype)

    crossings = [point.crossings for point in points if point.crossings is not None]
    by_component, by_order = ("step", "component"), ("step", "order")
    closure: dict[str, Any] = {}
    if any(orbit.periods for orbit in present):
        closure["n_periods"] = "step", column([o and o.periods for o in orbits], 0, int)
    if any(orbit.winding is not None for orbit in present):
        closure["winding"] = by_component, column([o and o.winding for o in orbits], 0 * no, int)
    return closure | {
        "period": ("step", column([p.period for p in points], np.nan)),
        "multipliers": (by_order, column([p.multipliers for p in points], blank, complex)),
        "transverse": (by_order, column([o and o.transverse for o in orbits], no, bool)),
        "least": (by_component, np.array([p.least for p in points])),
        "greatest": (by_component, np.array([p.greatest for p in points])),
        "target": (by_component, column([p.target for p in points], blank)),
        "word": ("step", column([p.word for p in points], "", str)),
        "orbit_duration": ("step", column([o and o.duration for o in orbits], np.nan)),
        "orbit_logs": (by_component, column([o and o.logs for o in orbits], no, bool)),
        "orbit_samples": ("step", column([o and len(o.states) for o in orbits], 0, int)),
        "orbit_share": ("sample", np.concatenate([orbit.mesh.times for orbit in present])),
        "orbit_state": (
            ("sample", "component"),
            np.concatenate([orbit.states for orbit in present]),
        ),
        "n_crossings": (
            "step",
            np.array([0 if p.crossings is None else len(p.crossings) for p in points]),
        ),
        "crossings": (
            ("crossing", "component"),
            np.concatenate([np.empty((0, dimension)), *crossings]),
        ),
    }


def orbits_in(column: Mapping[str, np.ndarray], *, is_discrete: bool) -> list[Orbit | None]:
    """Each step's orbit or None, from the arrays of `orbit_variables`."""
    if "orbit_state" not in column:
        return [None] * len(column["kind"])
    samples = np.cumsum(column["orbit_samples"])
    fractions, states = (np.split(column[name], samples) for name in ("orbit_share", "orbit_state"))
    crossings = np.split(column["crossings"], np.cumsum(column["n_crossings"]))
    if len(fractions[-1]) or samples[-1] != len(column["orbit_share"]):
        raise ValueError("its orbits do not match its steps")
    periods = column.get("n_periods", np.zeros(len(samples), int))
    winding = column.get("winding", np.zeros(column["state"].shape, int))
    return [
        Orbit(
            Mesh(fractions[i][::STAGES]),
            states[i],
            column["orbit_logs"][i],
            float(column["orbit_duration"][i]),
            column["transverse"][i],
            None if np.isnan(target).all() else np.array([column["state"][i], target]),
            crossings[i] if len(crossings[i]) else None,
            str(column["word"][i]) or None,
            int(periods[i]),
            winding[i] if winding[i].any() else None,
            is_discrete,
        )
        if len(states[i])
        else None
        for i, target in enumerate(column["target"])
    ]
