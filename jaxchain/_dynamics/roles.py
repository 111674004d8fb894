"""What a model's components stand for, as far as a verdict on its motion is concerned."""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._model.field import Field
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.graph import graph_of
from jaxchain._model.structure.periodicity import angles_of, periods_in
from jaxchain._util.cache import cached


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
    params = sweep.layout.flat_params(sweep.model.params)
    roles = _found_in(sweep.field, params.tobytes())
    if sweep.model.angles is None:
        return roles
    angles = {sweep.layout.component_index(n): a for n, a in angles_of(sweep.model).items()}
    return roles._replace(angles={i: a for i, a in angles.items() if not roles.ignored[i]})


@cached
def _found_in(field: Field, packed_params: bytes) -> Roles:
    graph, ignored = graph_of(field), counters_and_clocks(field)
    reads_time = np.array([graph.arguments[rate] >> len(ignored) > 0 for rate in graph.rhs])
    forced = (reads_time | dependence_of(field).reads[:, ignored].any(axis=1))[~ignored].any()
    params, others = np.frombuffer(packed_params)[None], np.flatnonzero(~ignored).tolist()
    turns = {index: float(periods_in(field, index, params)[0]) for index in others}
    return Roles(field, ignored, {i: turn for i, turn in turns.items() if turn > 0}, bool(forced))


def counters_and_clocks(field: Field) -> np.ndarray:
    """A mask of them. It is empty if nothing else moves."""
    found = dependence_of(field)
    ignored = found.counters | found.clocks
    return ignored & ~(ignored | found.constants).all()
