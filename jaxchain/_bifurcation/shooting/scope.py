"""Which points are found by shooting, and what they are called. It is quick to import."""

from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._model.model import Model
from jaxchain._model.structure.discontinuities import Discontinuities

OF_FIXED_POINTS = {
    "cycle": "equilibrium",
    "cycle-fold": "fold",
    "cycle-branch-point": "branch-point",
    "cycle-cusp": "cusp",
}
"""The kinds that a map's orbits of one point have in place of these."""

_AS_CYCLES = {own: kind for kind, own in OF_FIXED_POINTS.items()}


def cycle_kind(kind: str) -> str:
    """The kind of cycle that a kind of fixed point is. Any other stands for itself."""
    return _AS_CYCLES.get(kind, kind)


def needs_shooting(model: Model) -> bool:
    return model.discrete or bool(model.jumps)


def is_shot(point: PointRecord) -> bool:
    """Whether it is one of a map, of a model with jumps, or of a cycle on which the field jumps."""
    equations = point.source.equations
    if needs_shooting(equations.model) or point.orbit is None:
        return needs_shooting(equations.model)
    return bool(len(point.orbit.breaks) and Discontinuities((equations.trace,)))
