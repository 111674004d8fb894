"""Pseudo-arclength continuation (Keller, 1977): predict, correct, examine, and choose a step."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .corrector import Solution
from .curve import Curve, Sample, sample, unit
from .events import SAME_PLACE, TooLong, examine
from .stencil import Event, Step

NUDGE = 1.0471975e-4  # In scaled units. It is not round, so that it misses round coordinates.
_TRUSTED = 1e-8  # A step this short is taken even round a corner.
_SHORTEST, _AS_GOOD_AS_THERE = 1e-10, 1e-9
_SHARPEST_TURN = 3.125  # Times the turn that is wanted.


class Stop(enum.Enum):
    LIMIT = enum.auto()
    CLOSED = enum.auto()
    STALLED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    ASKED = enum.auto()


class Node(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray
    curve: Curve  # As it was then.
    event: Event | None = None
    solution: Solution | None = None  # An event has none.


def node_at(curve: Curve, here: Sample) -> Node:
    return Node(here.u, here.tangent, curve, solution=here.solution)


class Walk(NamedTuple):
    nodes: list[Node]  # After the first sample.
    stop: Stop
    limit: int | None
    unlocated: list[tuple[Node, set[int]]]  # Where which tests jump across zero.


def walk(curve: Curve, first: Sample, until: Callable[[list[Node]], bool] | None = None) -> Walk:
    """`until` sees the nodes after each step, and may end the walk there."""
    nodes: list[Node] = []
    unlocated: list[tuple[Node, set[int]]] = []
    here, length, growth, origin = first, 2 * NUDGE, 6.1, node_at(curve, first)
    for _ in range(curve.grain.steps):
        curve, here = curve.renewed(here)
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
        nodes += [Node(e.u, e.stencil.tangent(e.s), curve, e) for e in events]
        if findings.unlocated:
            unlocated.append((node_at(curve, here), findings.unlocated))
        if closes is not None:
            return Walk([*nodes, origin], Stop.CLOSED, None, unlocated)
        if findings.limit is not None:
            return Walk(nodes, Stop.LIMIT, findings.limit, unlocated)
        here = step.end
        nodes.append(node_at(curve, here))
        if until is not None and until(nodes):
            return Walk(nodes, Stop.ASKED, None, unlocated)
        # A limit that is approached but never crossed would take any number of steps.
        for limit in np.flatnonzero(here.value[: curve.limits] < _AS_GOOD_AS_THERE):
            if here.slope[limit] < 0:
                return Walk(nodes, Stop.LIMIT, int(limit), unlocated)
        factor = np.clip(curve.grain.turn / max(turn, 1e-9), 0.6, growth)
        length = min(curve.grain.longest, length * factor)
        growth = max(growth, 1.9)
    return Walk(nodes, Stop.OUT_OF_STEPS, None, unlocated)


def both_ways(
    curve: Curve, first: Sample, one_way: Callable[[Sample], Walk]
) -> tuple[list[Node], Walk, Walk]:
    """All the nodes in the direction of `first`, the walk backward, and the walk forward."""
    forward = one_way(first)
    backward = forward._replace(nodes=[], unlocated=[])
    if forward.stop is not Stop.CLOSED:
        backward = one_way(first.reversed())
    behind = [node._replace(tangent=-node.tangent) for node in backward.nodes[::-1]]
    return [*behind, node_at(curve, first), *forward.nodes], backward, forward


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
    is_sharp = turn > _SHARPEST_TURN * curve.grain.turn
    if is_sharp and (length > _TRUSTED or np.linalg.norm(chord) > 100 * _TRUSTED):
        raise TooLong
    return Step(curve, here, ahead, scale), turn


def _closes(step: Step, first: Sample) -> float | None:
    """Where in the step the curve is back at its first sample, if it is."""
    place = slice(step.curve.coordinates)
    scale = step.scale[place]
    offset = (first.u[place] - step.start.u[place]) / scale
    direction = step.direction[place]
    s = float(direction @ offset / (direction @ direction)) if direction.any() else -1.0
    if not 0 < s <= step.length or np.linalg.norm(offset - s * direction) > 0.1 * step.length:
        return None
    if direction @ (first.tangent[place] / scale) <= 0:
        return None
    guess, normal = step.guess(s), np.zeros_like(step.direction)
    guess[place], normal[place] = first.u[place], unit(direction)
    solution = step.curve.correct(guess, normal, step.scale)
    if solution is None:
        return None
    return (
        s if abs((solution.probes[0, place] - first.u[place]) / scale).max() <= SAME_PLACE else None
    )
