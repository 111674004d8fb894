"""Detects the zeros of the test functions within one step, or rejects the step as too long."""

from typing import NamedTuple

import numpy as np

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native

from .stencil import ArclengthStep, CurveEvent, bisect, locate_zero

# A zero that is located less well than this cannot be told from its neighbours. The step is
# shortened, or failing that bisected.
_MAX_LOCATION_ERROR = 1e-7
# A test that changes sign is trusted to have one zero if its slope at each end is within a factor
# of 2.5 of the chord's. Otherwise the step may hide three.
_LEAST_SLOPE_RATIO = 0.4
_MOST_SLOPE_RATIO = 2.5
# Times `tangency_rtol`. A fit with a greater relative error cannot show whether a test touches
# zero.
_TANGENCY_FIT = 100


class StepRejected(Exception):
    """The step failed, or may hide a zero, and must be tried again shorter."""


class StepEvents(NamedTuple):
    """The events in one step, in order."""

    events: list[CurveEvent]
    limit: int | None  # The limit that ends the curve in this step, at the last event if any.
    unlocated: set[int]  # Tests that change sign, but whose zero could not be found.


def detect_events(step: ArclengthStep, *, may_shorten: bool) -> StepEvents:
    """The zeros within a step, up to the first limit. With `may_shorten`, any doubt rejects it."""
    start, end, limits = step.start, step.end, step.curve.limits
    marks = np.empty((2, len(start.value)))
    if not _mark(start.value, end.value, start.sign, end.sign, *step.increments, limits, marks):
        return StepEvents([], None, set())
    (crossing, suspect), same = marks > 0, step.curve.settings.same_position
    events = _tangencies(step, crossing, suspect) if may_shorten and suspect.any() else []

    unlocated, limit, stop = set(), None, np.inf
    for test in map(int, np.flatnonzero(crossing)):
        event = _coinciding(events, test, same) or locate_zero(step, test)
        if event is None or event.error > _MAX_LOCATION_ERROR:
            if may_shorten:
                raise StepRejected
            event = bisect(step, test)
        if event is None:
            if test < limits:
                return StepEvents([], test, set())
            unlocated.add(test)
            continue
        events = _merged(events, event, same)
        if test < limits and event.s < stop:
            limit, stop = test, event.s
    events = sorted((e for e in events if e.s <= stop + same), key=lambda e: e.s)
    return StepEvents(events, limit, unlocated if limit is None else set())


@native
def _mark(
    start: Vector,
    end: Vector,
    start_sign: Vector,
    end_sign: Vector,
    at_start: Vector,
    at_end: Vector,
    limits: int,
    marks: Matrix,
) -> bool:
    """Marks the tests that cross zero and those that are suspect, and returns whether any is.

    Signs at the ends can hide two zeros, and a change of sign three. The slopes give them away: a
    tangent reaches zero though the test does not, or is far from the chord's slope.
    """
    assert len(start) == len(end)
    is_any = False
    for k in range(len(start)):
        crosses = (end[k] < 0 and start[k] >= 0) if k < limits else start_sign[k] * end_sign[k] < 0
        if crosses:
            change = end[k] - start[k]
            is_suspect = _is_bent(at_start[k] / change) or _is_bent(at_end[k] / change)
        else:
            forward = start_sign[k] * (start[k] + at_start[k])
            is_suspect = forward < 0 or end_sign[k] * (end[k] - at_end[k]) < 0
        marks[0, k], marks[1, k] = 1.0 if crosses else 0.0, 1.0 if is_suspect else 0.0
        is_any |= crosses or is_suspect
    return is_any


def _is_bent(slope_ratio: float) -> bool:
    return slope_ratio < _LEAST_SLOPE_RATIO or slope_ratio > _MOST_SLOPE_RATIO


def _tangencies(step: ArclengthStep, crossing: np.ndarray, suspect: np.ndarray) -> list[CurveEvent]:
    """The double zeros of the suspect tests. Raises `StepRejected` if they may hide simple ones."""
    start, end, (at_start, at_end) = step.start, step.end, step.increments
    settings = step.curve.settings
    stencil_width = 2 * settings.stencil_radius  # A step this short lies within one stencil.
    if step.length > stencil_width:
        raise StepRejected

    events: list[CurveEvent] = []
    dips = (start.sign == end.sign) & (start.sign * at_start < 0) & (end.sign * at_end > 0)
    for test in map(int, np.flatnonzero(suspect & (dips | crossing))):
        fraction = 0.5 if crossing[test] else at_start[test] / (at_start[test] - at_end[test])
        stencil = step.stencil(fraction * step.length, min(stencil_width, 10 * step.length))
        if stencil is None or not stencil.fit_error(test) < _TANGENCY_FIT * settings.tangency_rtol:
            raise StepRejected
        extrema = np.sort(stencil.zeros(test, derivative=1))
        extrema = extrema[(extrema > 0) & (extrema < step.length)]
        heights = stencil.value(test, extrema)
        touching = abs(heights) <= settings.tangency_rtol * abs(stencil.values[:, test]).max()
        signs = [start.sign[test], *np.sign(heights[~touching]), end.sign[test]]
        if (
            np.count_nonzero(np.diff(signs)) > 1
            or (abs(heights[touching]) > settings.tangency_atol).any()
        ):
            raise StepRejected
        if touching.any() and not crossing[test]:
            tangency = CurveEvent(extrema[touching][0], {test}, False, stencil.error(test), stencil)
            events = _merged(events, tangency, settings.same_position)
    return events


def _coinciding(events: list[CurveEvent], test: int, same: float) -> CurveEvent | None:
    """An event already located at which this test, too, passes through zero."""
    for event in events:
        values = event.stencil.values[:, test]
        zeros = event.stencil.zeros(test) if values[0] * values[-1] < 0 else np.empty(0)
        if len(zeros) == 1 and abs(zeros[0] - event.s) <= same:
            return CurveEvent(event.s, {test}, True, event.error, event.stencil)
    return None


def _merged(events: list[CurveEvent], new: CurveEvent, same: float) -> list[CurveEvent]:
    """The events with one more, joined to any at its position. A crossing outranks a tangency."""
    for index, old in enumerate(events):
        if abs(old.s - new.s) <= same:
            kept = old if old.crossing or not new.crossing else new
            kept.tests = old.tests | new.tests
            return [*events[:index], kept, *events[index + 1 :]]
    return [*events, new]
