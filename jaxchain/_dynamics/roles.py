"""What a model's components stand for, as far as a verdict on its motion is concerned."""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._model.field import Field
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.graph import graph_of
from jaxchain._model.structure.periodicity import angles_of, periods_in


class Roles(NamedTuple):
    """The components that are not plain coordinates of an attractor, and whether time matters."""

    field: Field
    ignored: np.ndarray  # A mask of the counters and the clocks, which run on for ever.
    angles: dict[int, float]  # By index, each with its full turn at the model's own parameters.
    forced: bool  # The other components read the time, or a clock.

    def watched(self, states: np.ndarray) -> np.ndarray:
        """The states (..., component), with zero for the counters and the clocks."""
        return np.where(self.ignored, 0, states) if self.ignored.any() else states

    def full_turns(self, params: np.ndarray) -> np.ndarray:
        """Each angle's full turn (member, component), and infinity for the other components."""
        turns = np.full((len(params), len(self.ignored)), np.inf)
        for index, usual in self.angles.items():
            turns[:, index] = np.nan_to_num(periods_in(self.field, index, params), nan=usual)
        return turns


def roles_of(sweep: Sweep) -> Roles:
    field, graph = sweep.field, graph_of(sweep.field)
    ignored, dimension = counters_and_clocks(field), sweep.layout.dimension
    reads_time = np.array([graph.arguments[rate] >> dimension > 0 for rate in graph.rhs])
    forced = (reads_time | dependence_of(field).reads[:, ignored].any(axis=1))[~ignored].any()
    params, angles = sweep.layout.flat_params(sweep.model.params)[None], {}
    # `angles_of` traces the model again, which most do not need.
    if sweep.model.angles or any(periods_in(field, i, params)[0] > 0 for i in range(dimension)):
        angles = {sweep.layout.component_index(n): a for n, a in angles_of(sweep.model).items()}
    return Roles(field, ignored, {i: a for i, a in angles.items() if not ignored[i]}, bool(forced))


def counters_and_clocks(field: Field) -> np.ndarray:
    """A mask of them. It is empty if nothing else moves."""
    found = dependence_of(field)
    ignored = found.counters | found.clocks
    return ignored & ~(ignored | found.constants).all()
