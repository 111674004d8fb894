"""Pseudo-arclength continuation (Keller, 1977): predict, correct, detect events, choose a step."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .corrector import Solution
from .curve import SAME_POSITION, Curve, CurveSample, norm, sample, unit
from .events import StepRejected, detect_events
from .stencil import ArclengthStep, CurveEvent

# How far beside its point a curve starts, in scaled units. It is not round, so that it misses round
# coordinates.
START_OFFSET = 1.0471975e-4
# A step this short is taken even round a corner, where no shorter one would turn less.
_ALWAYS_ACCEPTED = 1e-8
# If even this step fails, the curve has stalled: it is below the corrector's tolerance.
_MIN_STEP = 1e-10
# A falling limit below this ends the curve. It is the accuracy to which points are located.
_LIMIT_REACHED = 1e-9
_ABOUT_TO_VANISH = 1e-4  # In scaled arclength: the distance to a limit's zero, at its slope.
# Times the target angle. A step that turns more may have jumped to another curve.
_MAX_ANGLE_RATIO = 3.125
# A stall this near a limit means that the field is not defined beyond it, and raises no warning.
_STALLED_AT_LIMIT = 1e-6
# Times `_ALWAYS_ACCEPTED`. A correction that long after so short a step has left the curve.
_MAX_JUMP = 100
# The most that a step may grow. It is large at first, to get away from the short first step, and
# small just after a rejection, so as not to be rejected again at once.
_FIRST_GROWTH, _USUAL_GROWTH, _GROWTH_AFTER_REJECTION = 6.1, 1.9, 1.3
_SHRINK_ON_REJECTION = 2.1  # Not 2, so that two shortened steps miss the rejected one's end.
# The most that a step shrinks after one that was accepted, so one corner costs few short steps.
_MIN_FACTOR = 0.6
# Of a step's length. A chord that passes the first sample this closely is checked for a loop.
_PASSES_START = 0.1
_SAME_SIZES = 1e-4  # Relative. It is loose, since they come from different meshes.
_OUT_OF_REACH = 1 + _PASSES_START


class StopReason(enum.Enum):
    """Why a continuation ended."""

    LIMIT = enum.auto()
    CLOSED = enum.auto()
    STALLED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    REQUESTED = enum.auto()
    RETRACING = enum.auto()


class CurveNode(NamedTuple):
    """A point that a continuation has passed: the end of a step, or an event within one."""

    u: np.ndarray
    tangent: np.ndarray
    curve: Curve  # As it was there: its mesh may change from step to step.
    event: CurveEvent | None = None
    solution: Solution | None = None  # An event has none.


def node_at(curve: Curve, here: CurveSample) -> CurveNode:
    return curve.node(CurveNode(here.u, here.tangent, curve, solution=here.solution))


class ContinuationRun(NamedTuple):
    """The result of continuing one way."""

    nodes: list[CurveNode]  # After the first sample.
    stop: StopReason
    limit: int | None  # The test that ended it, if that was a limit.
    unlocated: list[tuple[CurveNode, set[int]]]  # Where which tests jump across zero.


def continue_curve(
    curve: Curve, first: CurveSample, until: Callable[[list[CurveNode]], bool] | None = None
) -> ContinuationRun:
    """Follows a curve from a sample along its tangent, until it ends.

    The step size aims at a set turn of the tangent. `until` sees the nodes after each step, and may
    end the run there.
    """
    nodes: list[CurveNode] = []
    unlocated: list[tuple[CurveNode, set[int]]] = []
    here, length, growth, origin = first, 2 * START_OFFSET, _FIRST_GROWTH, node_at(curve, first)
    for _ in range(curve.settings.max_steps):
        curve, here = curve.adapted(here)
        scale = curve.scale(here.u)
        direction = unit(here.tangent / scale)
        while True:
            if length < _MIN_STEP:
                nearest = int(np.nanargmin(here.value[: curve.limits]))
                if here.value[nearest] < _STALLED_AT_LIMIT:
                    return ContinuationRun(nodes, StopReason.LIMIT, nearest, unlocated)
                return ContinuationRun(nodes, StopReason.STALLED, None, unlocated)
            try:
                step, angle = _predict_and_correct(curve, here, direction, length, scale)
                detected = detect_events(step, may_shorten=length > _ALWAYS_ACCEPTED)
                break
            except StepRejected:
                length, growth = length / _SHRINK_ON_REJECTION, _GROWTH_AFTER_REJECTION

        shift = _shift_to_nearest_image(step, first)
        closes = _closing_position(step, origin, shift) if nodes else None
        events = [e for e in detected.events if closes is None or e.s < closes - SAME_POSITION]
        nodes += [curve.node(CurveNode(e.u, e.stencil.tangent(e.s), curve, e)) for e in events]
        if detected.unlocated:
            unlocated.append((node_at(curve, here), detected.unlocated))
        if closes is not None:
            origin = origin._replace(u=origin.u + np.pad(shift, (0, len(origin.u) - len(shift))))
            return ContinuationRun([*nodes, origin], StopReason.CLOSED, None, unlocated)
        if detected.limit is not None:
            return ContinuationRun(nodes, StopReason.LIMIT, detected.limit, unlocated)
        here = step.end
        nodes.append(node_at(curve, here))
        if until is not None and until(nodes):
            return ContinuationRun(nodes, StopReason.REQUESTED, None, unlocated)
        # A limit that is approached but never crossed would take any number of steps.
        for limit, value in enumerate(here.value[: curve.limits].tolist()):
            if (
                value < _LIMIT_REACHED
                and here.slope[limit] < 0
                and not _only_small(curve, here, limit)
            ):
                return ContinuationRun(nodes, StopReason.LIMIT, limit, unlocated)
        factor = min(max(curve.settings.target_angle / max(angle, 1e-9), _MIN_FACTOR), growth)
        length = min(_longest(step), length * factor)
        growth = max(growth, _USUAL_GROWTH)
    return ContinuationRun(nodes, StopReason.OUT_OF_STEPS, None, unlocated)


def _longest(step: ArclengthStep) -> float:
    """The limit on the length of the step after this one."""
    settings = step.curve.settings
    if settings.few_unknowns >= len(step.direction):
        return settings.max_step
    largest = max(map(abs, step.direction.tolist()))
    return settings.max_step * max(1, 1 / (largest * settings.few_unknowns**0.5))


def _only_small(curve: Curve, here: CurveSample, limit: int) -> bool:
    """Whether a limit is a population that is small but not about to vanish."""
    is_population = limit >= curve.settings.first_population
    return is_population and here.value[limit] > -_ABOUT_TO_VANISH * here.slope[limit]


def continue_both_ways(
    curve: Curve, first: CurveSample, one_way: Callable[[CurveSample], ContinuationRun]
) -> tuple[list[CurveNode], ContinuationRun, ContinuationRun]:
    """All the nodes in the direction of `first`, the backward run, and the forward run."""
    forward = one_way(first)
    backward = forward._replace(nodes=[], unlocated=[])
    if forward.stop is not StopReason.CLOSED:
        backward = one_way(first.reversed())
    before = [node._replace(tangent=-node.tangent) for node in backward.nodes[::-1]]
    return [*before, node_at(curve, first), *forward.nodes], backward, forward


def _predict_and_correct(
    curve: Curve, here: CurveSample, direction: np.ndarray, length: float, scale: np.ndarray
) -> tuple[ArclengthStep, float]:
    """One predictor-corrector step, and the angle through which it turns."""
    ahead = sample(curve, here.u + length * direction * scale, direction, scale)
    if ahead is None:
        raise StepRejected
    step = ArclengthStep(curve, here, ahead, scale)
    angle = 2 * max(norm(step.direction - direction), norm(step.direction - ahead.tangent / scale))
    is_sharp = angle > _MAX_ANGLE_RATIO * curve.settings.target_angle
    if is_sharp and (length > _ALWAYS_ACCEPTED or step.length > _MAX_JUMP * _ALWAYS_ACCEPTED):
        raise StepRejected
    return step, angle


def _shift_to_nearest_image(step: ArclengthStep, first: CurveSample) -> np.ndarray:
    """The whole turns by which the step's angles differ from the first sample's."""
    if (moduli := step.curve.settings.moduli) is None:
        return np.zeros(step.curve.coordinates)
    offset = step.start.u[: len(moduli)] - first.u[: len(moduli)]
    return moduli * np.round(offset / np.where(moduli > 0, moduli, np.inf))


def _closing_position(step: ArclengthStep, first: CurveNode, shift: np.ndarray) -> float | None:
    """Where in the step the curve is back at its first sample, with this shift, if it is."""
    position = slice(step.curve.coordinates)
    scale, target = step.scale[position], first.u[position] + shift
    offset = (target - step.start.u[position]) / scale
    if norm(offset) > _OUT_OF_REACH * step.length:
        return None
    direction = step.direction[position]
    s = float(direction @ offset / (direction @ direction)) if direction.any() else -1.0
    if (
        not 0 < s <= step.length
        or np.linalg.norm(offset - s * direction) > _PASSES_START * step.length
    ):
        return None
    if direction @ (first.tangent[position] / scale) <= 0:
        return None
    guess, normal = step.guess(s), np.zeros_like(step.direction)
    guess[position], normal[position] = target, unit(direction)
    solution = step.curve.correct(guess, normal, step.scale)
    if solution is None:
        return None
    miss = abs((solution.probes[0, position] - target) / scale).max()
    here = step.curve.node(
        CurveNode(solution.probes[0], solution.tangent, step.curve, None, solution)
    )
    now, then = (node.curve.sizes(node.u) for node in (here, first))
    slack = _SAME_SIZES * abs(then).max(initial=0) + SAME_POSITION
    is_same = np.allclose(now, then, rtol=0, atol=slack)
    return s if miss <= SAME_POSITION and is_same else None
