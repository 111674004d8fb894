"""The public view of a curve of equilibria, of cycles, or of their bifurcations."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, SupportsIndex

from jaxchain._util.checks import finite_number
from jaxchain._util.errors import InputError, unknown

from .kinds import KINDS
from .parameter_values import points_at_value
from .results.branch_record import BranchRecord, distinct_special_points
from .results.branch_rows import header_of
from .results.point import Point, Points, record_of
from .results.rows import points_to_dataset
from .results.source import Source
from .results.table import table

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 40


class Branch:
    """What `follow` gives: a sequence of points, which prints as a table of the special ones.

    `kind` is that of its ordinary points, `bounds` holds the free parameters, and `ends` says
    why it stops at its first and at its last point.
    """

    def __init__(self, record: BranchRecord) -> None:
        self.kind, self.bounds, self.ends = record.kind, record.box.bounds(), record.ends
        self._record, self._steps = record, [*map(Point, record.points)]

    def points(self, kind: str | None = None) -> Points:
        """The special points in their order along the branch, or those of one kind."""
        if kind is not None and kind not in KINDS:
            raise unknown("kind of point", kind, KINDS)
        return Points(p for p in self._steps if p.kind != self.kind and kind in (None, p.kind))

    def at(self, /, **value: float) -> Points:
        """Every point at which a free parameter has a given value, as in `at(b1=2.5)`."""
        if len(value) != 1:
            raise InputError(f"at needs one value, as in at({self._record.box.names[0]}=1.0).")
        [(name, given)] = value.items()
        if name not in self.bounds:
            raise unknown("free parameter", name, self.bounds)
        found = points_at_value(self._record, name, finite_number(name, given))
        steps = {record_of(step): step for step in self._steps}
        return Points(steps.get(record) or Point(record) for record in found)

    def to_dataset(self) -> "xr.Dataset":
        """Every step, the special ones included, with the free parameters as coordinates."""
        result = points_to_dataset(
            self._record.points, self._record.source, [header_of(self._record)]
        )
        free = {name: result["params"].sel(parameter=name, drop=True) for name in self.bounds}
        taken = {*result.variables, *result.dims}
        return result.assign_coords({name: v for name, v in free.items() if name not in taken})

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, index: SupportsIndex) -> Point:
        return self._steps[index]

    def __iter__(self) -> Iterator[Point]:
        return iter(self._steps)

    def __repr__(self) -> str:
        record = self._record
        names = ", ".join(map(record.source.layout.label, self.bounds))
        title = f"{KINDS[self.kind].curve} over {names}"
        points = record.special_points()
        special = table(points[:_MOST_ROWS], record.box.names) if points else "no special points"
        if len(points) > _MOST_ROWS:
            special += f"\n... and {len(points) - _MOST_ROWS} more"
        ends = [f"{side}: {end}" for side, end in zip(("start", "end"), self.ends, strict=True)]
        ends = [str(self.ends[0])] if self.ends[0].reason == "loop" else ends
        return "\n".join([f"{record.source.name}: {title}, {len(self)} steps", special, *ends])


def branch_record_of(branch: Branch) -> BranchRecord:
    """The record behind a branch that a user has handed back."""
    return branch._record


def source_of(result: Point | Branch) -> Source:
    """The model that a point or a branch was computed for."""
    return (record_of(result) if isinstance(result, Point) else branch_record_of(result)).source


def distinct_points(branches: Sequence[Branch]) -> Points:
    """The branches' special points, with one that lies on several of them given once."""
    steps = {record_of(step): step for branch in branches for step in branch}
    distinct = distinct_special_points([*map(branch_record_of, branches)])
    return Points(steps[record] for record in distinct)
