"""What happens within one step, or that the step is too long to tell."""

from typing import NamedTuple

import numpy as np

from .stencil import Event, Step, bracket, locate

SAME_PLACE = 1e-7
_ROUGH = 1e-7


class TooLong(Exception):
    """A shorter step will tell."""


class Findings(NamedTuple):
    events: list[Event]
    limit: int | None  # The limit that ends the curve in this step, at the last event if any.
    unlocated: set[int]


def examine(step: Step, *, may_shorten: bool) -> Findings:
    start, end, limits = step.start, step.end, step.curve.limits
    crossing = start.sign * end.sign < 0
    crossing[:limits] = (end.value[:limits] < 0) & (start.value[:limits] >= 0)
    events = _touches(step, crossing) if may_shorten else []

    unlocated, limit, stop = set(), None, np.inf
    for test in map(int, np.flatnonzero(crossing)):
        event = _shared(events, test) or locate(step, test)
        if event is None or event.error > _ROUGH:
            if may_shorten:
                raise TooLong
            event = bracket(step, test)
        if event is None:
            if test < limits:
                return Findings([], test, set())
            unlocated.add(test)
            continue
        events = _merged(events, event)
        if test < limits and event.s < stop:
            limit, stop = test, event.s
    events = sorted((e for e in events if e.s <= stop + SAME_PLACE), key=lambda e: e.s)
    return Findings(events, limit, unlocated if limit is None else set())


def _touches(step: Step, crossing: np.ndarray) -> list[Event]:
    """Signs at the ends can hide two zeros, and a change of sign three. The slopes give them
    away: a tangent reaches zero though the test does not, or is far from the chord's slope."""
    start, end, (out, into) = step.start, step.end, step.rises
    with np.errstate(all="ignore"):
        reaches = (start.sign * (start.value + out) < 0) | (end.sign * (end.value - into) < 0)
        ratios = np.array([out, into]) / (end.value - start.value)
        doubtful = np.where(crossing, ((ratios < 0.4) | (ratios > 2.5)).any(axis=0), reaches)
    if not doubtful.any():
        return []
    grain = step.curve.grain
    fine = 2 * grain.stencil  # A step this short lies within one stencil.
    if step.length > fine:
        raise TooLong

    events: list[Event] = []
    dips = (start.sign == end.sign) & (start.sign * out < 0) & (end.sign * into > 0)
    for test in map(int, np.flatnonzero(doubtful & (dips | crossing))):
        share = 0.5 if crossing[test] else out[test] / (out[test] - into[test])
        stencil = step.stencil(share * step.length, min(fine, 10 * step.length))
        if stencil is None or not stencil.roughness(test) < 100 * grain.touching:
            raise TooLong
        turns = np.sort(stencil.zeros(test, derivative=1))
        turns = turns[(turns > 0) & (turns < step.length)]
        heights = stencil.value(test, turns)
        touching = abs(heights) <= grain.touching * abs(stencil.values[:, test]).max()
        signs = [start.sign[test], *np.sign(heights[~touching]), end.sign[test]]
        if np.count_nonzero(np.diff(signs)) > 1 or (abs(heights[touching]) > grain.zero).any():
            raise TooLong
        if touching.any() and not crossing[test]:
            touch = Event(turns[touching][0], {test}, False, stencil.error(test), stencil)
            events = _merged(events, touch)
    return events


def _shared(events: list[Event], test: int) -> Event | None:
    """An event already located at which this test, too, passes through zero."""
    for event in events:
        values = event.stencil.values[:, test]
        zeros = event.stencil.zeros(test) if values[0] * values[-1] < 0 else np.empty(0)
        if len(zeros) == 1 and abs(zeros[0] - event.s) <= SAME_PLACE:
            return Event(event.s, {test}, True, event.error, event.stencil)
    return None


def _merged(events: list[Event], new: Event) -> list[Event]:
    for index, old in enumerate(events):
        if abs(old.s - new.s) <= SAME_PLACE:
            kept = old if old.crossing or not new.crossing else new
            kept.causes = old.causes | new.causes
            return [*events[:index], kept, *events[index + 1 :]]
    return [*events, new]
