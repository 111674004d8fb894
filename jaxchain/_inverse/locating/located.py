"""The result of `locate`: the bifurcation points in a box, and the descents that led to them."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.results.point import Point, Points, record_of
from jaxchain._bifurcation.results.table import table
from jaxchain._model.layout import Bounds
from jaxchain._results.record import ResultRecord

# A gap below this means that the spectrum met the condition, so if continuation still found no
# point, the cause is not that the descent stopped short.
_ZERO_GAP = 1e-9


class Located(Points):
    """What `locate` gives: a list of points, by their first free parameter.

    | | |
    |---|---|
    | `paths` | each start's `path` through the box, its `gap`, and the point that it `reached` |
    | `gap`, `nearest` | the least gap on any path, and the free parameters there; or None |
    | `bounds` | the range of each free parameter |

    A gap is how far the critical eigenvalues or multipliers are from where the kind needs them.
    """

    def __init__(self, points: Iterable[Point], paths: xr.Dataset, bounds: Bounds) -> None:
        super().__init__(points)
        self.paths, self.bounds = paths, bounds

    @property
    def gap(self) -> float | None:
        gaps = self.paths["gap"].values
        return float(np.nanmin(gaps)) if np.isfinite(gaps).any() else None

    @property
    def nearest(self) -> dict[str, float] | None:
        if self.gap is None:
            return None
        place = self.paths["path"].isel(self.paths["gap"].argmin(...))
        return dict(zip(place["free"].values.tolist(), place.values.tolist(), strict=True))

    def __repr__(self) -> str:
        if self:
            reached = self.paths["reached"].values
            rows = table([*map(record_of, self)], list(self.bounds))
            return f"{rows}\n{(reached >= 0).sum()} of {len(reached)} descents led to these"
        record = ResultRecord(self.paths.attrs)
        kind, others = record.kind_sought, record.kinds_found_instead
        text, of_cycles = f"No {kind} point was found", KINDS[kind].family == "cycle"
        if self.nearest is None:
            what = "a cycle" if of_cycles else "an equilibrium"
            return f"{text}: no start led to {what} that could have one. Try more starts."
        where = ", ".join(f"{name} = {value:.6g}" for name, value in self.nearest.items())
        spectrum = "multipliers" if of_cycles else "eigenvalues"
        instead = others and f" The descents reached points of kind {others}."
        if not instead and self.paths["gap"].min() < _ZERO_GAP:
            instead = " Continuation finds no such point there: it is another kind, or degenerate."
        return (
            f"{text}. The nearest was at {where}, where the {spectrum} miss by {self.gap:.2g}."
            + instead
        )
