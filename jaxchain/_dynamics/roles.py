"""What a model's components stand for, as far as a verdict on its motion is concerned."""

from typing import NamedTuple

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._model.derivatives import LARGE_TILE, linearise
from jaxchain._model.field import Field
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.graph import graph_of
from jaxchain._model.structure.periodicity import periods_in
from jaxchain._numerics.angles import within_a_turn
from jaxchain._util.cache import cached

# The long names of two variables of cycles.
N_PERIODS = "periods of the forcing in a cycle's period"
WINDING = "full turns gained in a cycle's period"
_PHASES = 16
_WHOLE = 1e-7  # A locked cycle's period is a multiple to rounding.


class Roles(NamedTuple):
    """The components that are not plain coordinates of an attractor, and whether time matters."""

    field: Field
    ignored: np.ndarray  # A mask of the counters and the clocks, which run on for ever.
    angles: dict[int, float]  # By index, each with its full turn at the model's own parameters.
    # Whether the orbit has no direction of its own, and so no zero exponent for it: the other
    # components read the time or a clock, or the model is a map, or it has noise.
    forced: bool
    autonomous: bool  # Whether it can come to rest on an equilibrium or a fixed point.

    def watched(self, states: np.ndarray) -> np.ndarray:
        """The states (..., component), with zero for the counters and the clocks."""
        return np.where(self.ignored, 0, states) if self.ignored.any() else states

    def are_driven(self, members: Member, periods: np.ndarray) -> np.ndarray:
        """Which members' rates change within a period, as they do not if it has no amplitude."""
        states, t = members.augmented[:, 0], members.t
        first = linearise(self.field, states, members.params, LARGE_TILE, t)[0]
        is_felt = ~(periods > 0) | self.field.is_map | (bool(self.field.jumps) and self.forced)
        for fraction in (np.arange(_PHASES) + 0.37) / _PHASES:
            delay = np.nan_to_num(fraction * periods)
            later = states + delay[:, None] * first * self.ignored
            rates = linearise(self.field, later, members.params, LARGE_TILE, t + delay)[0]
            is_felt |= self.watched(rates != first).any(axis=1)
        return is_felt

    def full_turns(self, params: np.ndarray) -> np.ndarray:
        """Each angle's full turn (member, component), and infinity for the other components."""
        turns = np.full((len(params), len(self.ignored)), np.inf)
        for index, usual in self.angles.items():
            turns[:, index] = np.nan_to_num(periods_in(self.field, index, params), nan=usual)
        return turns

    def windings(self, params: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The nearest whole turns to changes in the state (member, ..., component)."""
        return np.nan_to_num(np.round(changes / self._turns_for(params, changes)))

    def wrapped(self, params: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The changes (member, ..., component), without their whole turns."""
        if not self.angles:
            return changes
        turns = self._turns_for(params, changes)
        return changes - np.where(turns < np.inf, turns, 0) * self.windings(params, changes)

    def reduced(self, params: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The states (member, ..., component), with each angle within about half a turn of 0."""
        return within_a_turn(states, self._turns_for(params, states)) if self.angles else states

    def _turns_for(self, params: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The `full_turns`, shaped to broadcast against values (member, ..., component)."""
        return self.full_turns(params).reshape(len(params), *[1] * (values.ndim - 2), -1)


def roles_of(sweep: Sweep) -> Roles:
    roles = _found_in(sweep.field)
    places = np.flatnonzero(np.isfinite(sweep.full_turns) & ~roles.ignored).tolist()
    return roles._replace(angles={place: float(sweep.full_turns[place]) for place in places})


@cached
def _found_in(field: Field) -> Roles:
    graph, ignored = graph_of(field), counters_and_clocks(field)
    reads_time = np.array([graph.arguments[rate] >> len(ignored) > 0 for rate in graph.rhs])
    forced = (reads_time | dependence_of(field).reads[:, ignored].any(axis=1))[~ignored].any()
    autonomous = not (forced or field.noise)
    return Roles(field, ignored, {}, not autonomous or field.is_map, autonomous)


def whole_periods(sweep: Sweep, params: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """How many periods of the forcing each cycle lasts; 0 for one that is not locked to it."""
    counts = np.nan_to_num(periods / sweep.forcing_periods(params))
    return np.where(abs(counts - counts.round()) < _WHOLE, counts.round(), 0).astype(np.int16)


def counters_and_clocks(field: Field) -> np.ndarray:
    """A mask of them. It is empty if nothing else moves."""
    found = dependence_of(field)
    ignored = found.counters | found.clocks
    return ignored & ~(ignored | found.constants).all()
