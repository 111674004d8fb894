"""Why a curve stops."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxchain._bifurcation.kinds import KINDS
from jaxchain._model.box import Box
from jaxchain._numerics.arclength.walk import Stop, Walk

from .point_record import PointRecord

UNFINISHED = ("stalled", "out-of-steps")


class End(NamedTuple):
    """Why a branch stops. The manual lists each `reason`."""

    reason: str
    message: str

    def __str__(self) -> str:
        return self.message


class Trace(NamedTuple):
    points: list[PointRecord]
    ends: tuple[End, End]
    doubts: list[str]

    def doubts_on(self, kind: str) -> list[str]:
        """For a warning about many curves."""
        return [f"on a {KINDS[kind].curve}, {doubt}" for doubt in self.doubts]

    def reversed(self) -> "Trace":
        for point in self.points:
            if arrival := point.arrival:
                point.arrival = arrival._replace(direction=-arrival.direction)
        return Trace(self.points[::-1], (self.ends[1], self.ends[0]), self.doubts)


def common_end(box: Box, walked: Walk, where: str) -> End | None:
    """Every curve's first limits are the box's margins, and then the size of the state."""
    if walked.stop is Stop.CLOSED:
        return End("loop", "closed into a loop")
    if walked.stop is Stop.OUT_OF_STEPS:
        steps = walked.nodes[-1].curve.grain.steps
        return End("out-of-steps", f"stopped after {steps:,} steps, at {where}: narrow the bounds")
    if walked.limit is None:
        cause = "the field may be undefined or not smooth there, or the curve singular"
        return End("stalled", f"stalled at {where}: {cause}")
    if walked.limit < 2 * len(box.names):
        axis, bound = box.bound(walked.limit)
        return End("bound", f"reached the bound {box.names[axis]} = {bound:g}")
    if walked.limit == 2 * len(box.names):
        return End("runaway", f"ran off to infinity in the state, near {where}")
    return None


def unfinished(ends: Sequence[End]) -> list[str]:
    return [f"it {end}" for end in dict.fromkeys(ends) if end.reason in UNFINISHED]
