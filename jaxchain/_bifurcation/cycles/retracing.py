"""Detects a run that has turned round, and goes back over its own cycles."""

import numpy as np

from jaxchain._numerics.arclength.continuation import ContinuationRun, CurveNode, StopReason
from jaxchain._numerics.arclength.curve import hermite

from .curve import curve_of

# Of a step's length: how near to it a later node must lie, in the centres, the parameters and the
# period; and in the orbit, whose phase may have drifted. Mirror images differ in the orbit alone.
_ON_THE_STEP, _SAME_ORBIT = 1e-2, 0.6
_CONFIRMING = 6  # So many nodes after the turn must all do so, or all that there are.
_FRACTIONS = (np.arange(96) + 0.5) / 96


def without_retracing(run: ContinuationRun) -> ContinuationRun:
    """The run as far as any turn after which it retraces itself."""
    nodes = run.nodes
    if len(nodes) < 4:
        return run
    curve = curve_of(nodes[0])
    scale = curve.scale(nodes[0].u)[: curve.coordinates]
    positions = np.array([node.u[: curve.coordinates] for node in nodes]) / scale
    tangents = np.array([node.tangent[: curve.coordinates] for node in nodes]) / scale
    for turn in np.flatnonzero((tangents[:-1] * tangents[1:]).sum(axis=1) < 0).tolist():
        later = range(turn + 2, min(turn + 2 + _CONFIRMING, len(nodes)))
        if len(later) > 2 and all(_is_passed(nodes, positions, tangents, turn, k) for k in later):
            return run._replace(nodes=nodes[: turn + 1], stop=StopReason.RETRACING, limit=None)
    return run


def _is_passed(
    nodes: list[CurveNode], positions: np.ndarray, tangents: np.ndarray, turn: int, later: int
) -> bool:
    """Whether a later node lies on one of the steps before the turn."""
    starts, chords = positions[:turn], np.diff(positions[: turn + 1], axis=0)
    lengths = np.linalg.norm(chords, axis=1) + 1e-100
    fractions = ((positions[later] - starts) * chords).sum(axis=1) / lengths**2
    for k in np.flatnonzero(abs(fractions - 0.5) <= 0.55).tolist():
        ends = tangents[k : k + 2] / (np.linalg.norm(tangents[k : k + 2], axis=1)[:, None] + 1e-100)
        miss = positions[later] - hermite(fractions[k], *positions[k : k + 2], *(lengths[k] * ends))
        across = miss - chords[k] * (miss @ chords[k]) / lengths[k] ** 2
        if np.linalg.norm(across) < _ON_THE_STEP * lengths[k]:
            before, after, own = (_orbit(nodes[index]) for index in (k, k + 1, later))
            gap = np.linalg.norm(own - before - fractions[k] * (after - before))
            step = min(lengths[k], curve_of(nodes[k]).settings.max_step)
            size = min(1, float(np.ptp(before, axis=0).max()))  # It may be far below its units.
            if gap <= _SAME_ORBIT * np.linalg.norm(after - before) + size * step:
                return True
    return False


def _orbit(node: CurveNode) -> np.ndarray:
    curve = curve_of(node)
    return curve.mesh.interpolator(_FRACTIONS)(curve.split(node.u)[1])[:, : curve.chart.count]
