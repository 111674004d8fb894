"""Why a curve stops."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._model.box import Box
from jaxchain._numerics.arclength.continuation import ContinuationRun, StopReason

from .point_record import PointRecord

UNFINISHED = ("stalled", "out-of-steps", "retracing")


class End(NamedTuple):
    """Why a branch stops. The manual lists each `reason`."""

    reason: str
    message: str

    def __str__(self) -> str:
        return self.message


class Trace(NamedTuple):
    """A curve as traced both ways: its points, its ends, and what a user should be warned of.

    The `caveats` are on what it lacks, and the `doubts` on the accuracy of what it has.
    """

    points: list[PointRecord]
    ends: tuple[End, End]
    caveats: list[str]
    doubts: tuple[str, ...] = ()

    def caveats_on(self, kind: str) -> list[str]:
        """The caveats with the kind of curve named, for a warning about many curves."""
        return [f"on a {KINDS[kind].curve}, {caveat}" for caveat in (*self.caveats, *self.doubts)]

    def reversed(self) -> "Trace":
        """The curve in the other order. The points' tangents are reversed in place."""
        for point in self.points:
            if arrival := point.arrival:
                point.arrival = arrival._replace(direction=-arrival.direction)
        return self._replace(points=self.points[::-1], ends=(self.ends[1], self.ends[0]))


def common_end(box: Box, run: ContinuationRun, where: str) -> End | None:
    """The end of a run, if it is one that any kind of curve can have.

    Every curve's first limits are the box's margins, and then the size of the state.
    """
    if run.stop is StopReason.CLOSED:
        return End("loop", "closed into a loop")
    if run.stop is StopReason.OUT_OF_STEPS:
        steps = run.nodes[-1].curve.settings.max_steps
        return End("out-of-steps", f"stopped after {steps:,} steps, at {where}: narrow the bounds")
    if run.stop is StopReason.RETRACING:
        return End(
            "retracing", f"turned back on itself at {where}, where its equations are singular"
        )
    if run.limit is None:
        cause = "the field may be undefined or not smooth there, or the curve singular"
        return End("stalled", f"stalled at {where}: {cause}")
    if run.limit < 2 * len(box.names):
        axis, bound = box.bound(run.limit)
        return End("bound", f"reached the bound {box.names[axis]} = {bound:g}")
    if run.limit == 2 * len(box.names):
        return End("runaway", f"ran off to infinity in the state, near {where}")
    return None


def unfinished(ends: Sequence[End]) -> list[str]:
    """A caveat for each end at which the curve itself goes on."""
    return [f"it {end}" for end in dict.fromkeys(ends) if end.reason in UNFINISHED]
