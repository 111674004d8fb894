"""Pseudo-arclength continuation (Keller, 1977): predict, correct, examine, and choose a step."""

import enum
from typing import NamedTuple

import numpy as np

from .curve import Curve, Sample, sample, unit
from .events import SAME_PLACE, TooLong, examine
from .stencil import Event, Step

# In scaled units. They are not round, so that no step lands on a point with round coordinates.
NUDGE, _LONGEST = 1.0471975e-4, 0.0392699
_TRUSTED = 1e-8  # A step this short is taken even round a corner.
_SHORTEST, _AS_GOOD_AS_THERE = 1e-10, 1e-9
_WANTED_TURN, _SHARPEST_TURN = 0.08, 0.25  # Radians in a step.
MOST_STEPS = 10_000


class Stop(enum.Enum):
    LIMIT = enum.auto()
    CLOSED = enum.auto()
    STALLED = enum.auto()
    OUT_OF_STEPS = enum.auto()


class Node(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray
    event: Event | None = None


class Walk(NamedTuple):
    nodes: list[Node]  # After the first sample.
    stop: Stop
    limit: int | None
    unlocated: list[tuple[np.ndarray, set[int]]]  # Where which tests jump across zero.


def walk(curve: Curve, first: Sample) -> Walk:
    nodes: list[Node] = []
    unlocated: list[tuple[np.ndarray, set[int]]] = []
    here, length, growth = first, 2 * NUDGE, 6.1
    for _ in range(MOST_STEPS):
        scale = curve.scale(here.u)
        heading = unit(here.tangent / scale)
        while True:
            if length < _SHORTEST:
                nearest = int(np.nanargmin(here.value[: curve.limits]))
                if here.value[nearest] < 1e-6:  # The field is not defined beyond this limit.
                    return Walk(nodes, Stop.LIMIT, nearest, unlocated)
                return Walk(nodes, Stop.STALLED, None, unlocated)
            try:
                step, turn = _advance(curve, here, heading, length, scale)
                findings = examine(step, may_shorten=length > _TRUSTED)
                break
            except TooLong:
                length, growth = length / 2.1, 1.3

        closes = _closes(step, first) if nodes else None
        events = [e for e in findings.events if closes is None or e.s < closes - SAME_PLACE]
        nodes += [Node(event.u, event.stencil.tangent(event.s), event) for event in events]
        if findings.unlocated:
            unlocated.append((here.u, findings.unlocated))
        if closes is not None:
            return Walk([*nodes, Node(first.u, first.tangent)], Stop.CLOSED, None, unlocated)
        if findings.limit is not None:
            return Walk(nodes, Stop.LIMIT, findings.limit, unlocated)
        here = step.end
        nodes.append(Node(here.u, here.tangent))
        # A limit that is approached but never crossed would take any number of steps.
        for limit in np.flatnonzero(here.value[: curve.limits] < _AS_GOOD_AS_THERE):
            if here.slope[limit] < 0:
                return Walk(nodes, Stop.LIMIT, int(limit), unlocated)
        length = min(_LONGEST, length * np.clip(_WANTED_TURN / max(turn, 1e-9), 0.6, growth))
        growth = max(growth, 1.9)
    return Walk(nodes, Stop.OUT_OF_STEPS, None, unlocated)


def _advance(
    curve: Curve, here: Sample, heading: np.ndarray, length: float, scale: np.ndarray
) -> tuple[Step, float]:
    """A step, and the angle through which it turns. A sharp turn may be a jump to another curve."""
    ahead = sample(curve, here.u + length * heading * scale, heading, scale)
    if ahead is None:
        raise TooLong
    chord = (ahead.u - here.u) / scale
    bends = [np.linalg.norm(unit(chord) - side) for side in (heading, ahead.tangent / scale)]
    turn = 2 * float(max(bends))
    if turn > _SHARPEST_TURN and (length > _TRUSTED or np.linalg.norm(chord) > 100 * _TRUSTED):
        raise TooLong
    return Step(curve, here, ahead, scale), turn


def _closes(step: Step, first: Sample) -> float | None:
    """Where in the step the curve is back at its first sample, if it is."""
    place = slice(step.curve.coordinates)
    offset = ((first.u - step.start.u) / step.scale)[place]
    direction = step.direction[place]
    s = float(direction @ offset / (direction @ direction)) if direction.any() else -1.0
    if not 0 < s <= step.length or np.linalg.norm(offset - s * direction) > 0.1 * step.length:
        return None
    if direction @ (first.tangent / step.scale)[place] <= 0:
        return None
    guess, normal = step.guess(s), np.zeros_like(step.direction)
    guess[place], normal[place] = first.u[place], unit(direction)
    solution = step.curve.correct(guess, normal, step.scale)
    if (
        solution is None
        or abs((solution.probes[0] - first.u) / step.scale)[place].max() > SAME_PLACE
    ):
        return None
    return s
