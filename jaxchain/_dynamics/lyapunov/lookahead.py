"""Sends each member's state ahead of its rounds, to see whether it closes in on a cycle.

The rounds themselves are left as they are, so a member that finds no cycle here gets the result
that it would have had anyway.
"""

from collections.abc import Iterator

import jax
import numpy as np

from jaxchain._dynamics.focus import focused
from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import put, take

from .closing import Cycles, Shooting
from .floquet import ORTHOGONAL_ITERATIONS
from .returns import close_returns
from .rounds import Round

_LEAST_TURNS = 2  # A round with fewer says little of the length of a turn.
_RUNS = (3, 6)  # After each round, in lengths of that round.
_FEWEST_TURNS, _MOST_TURNS = 16, 600  # In a run. Few cycles close later, and only slow ones.
_CLOSE = 0.15  # Of the ranges: a return from which shooting is worth trying.
_SHARE = 1.5  # Of a run's length: the most that shooting may then spend with tangent vectors.
_SHRINKING = 0.5  # The range in a round's last quarter over that in its first, on the way to rest.
_STRETCHING = 2  # E-foldings beyond the error, in a round that is probably chaotic.
_SPARE_STEPS = 10  # Times those of the round at the same rate. A run that needs more is given up.


class LookAhead:
    """The states of some members, each as far ahead as it has been run. It counts `steps`."""

    def __init__(self, sweep: Sweep, roles: Roles, members: Member) -> None:
        self._sweep, self._roles = sweep, roles
        self._members = jax.tree.map(np.array, _without_vectors(members))
        self._has_failed = np.zeros(len(members.t), bool)
        self.steps = np.zeros(len(members.t))

    def cycles(
        self,
        numbers: np.ndarray,
        round_: Round,
        members: Member,
        extent: np.ndarray,
        forcing_period: np.ndarray,
    ) -> Iterator[tuple[Cycles, np.ndarray]]:
        """The cycles of the members with these `numbers`, and the times at which they were found.

        `members` are as `round_` left them, and `extent` is their range since time 0.
        """
        is_behind = self._members.t[numbers] <= members.t
        put(self._members, numbers[is_behind], take(_without_vectors(members), is_behind))
        self._members.tangent_scale[numbers] = members.tangent_scale
        is_wanted = self._may_close(round_, forcing_period)
        for lengths in _RUNS:
            is_wanted &= ~self._has_failed[numbers] & (lengths * round_.turns < _MOST_TURNS)
            if not len(rows := np.flatnonzero(is_wanted)):
                return
            own, time = numbers[rows], round_.time[rows]
            span = time * np.maximum(lengths, _FEWEST_TURNS / round_.turns[rows])
            steps = _SPARE_STEPS * (round_.end.steps[rows] * span / time + 100)
            some = take(self._members, own)
            some = some._replace(span=span, max_steps=np.minimum(members.max_steps[rows], steps))
            found, end = close_returns(self._sweep, self._roles, some, forcing_period[rows])
            self.steps[own] += end.steps
            self._has_failed[own] = failed = (end.status != Status.OK) | end.underflowed.any(axis=1)

            some, ignored = some.continued_from(end), self._roles.ignored
            low, high = np.where(ignored, (some.low, some.high), (found.low, found.high))
            some = focused(self._sweep, some, low, high, np.fmax(extent[rows], high - low))
            put(self._members, own, some)
            moves = self._roles.watched(high - low) > some.noise(end.augmented[:, 0])
            is_wanted[rows] = moves.any(axis=1)
            turns = 2 * len(ignored) + ORTHOGONAL_ITERATIONS
            is_close = (found.distance < _CLOSE) & (turns * found.time < _SHARE * span)
            if not len(tried := np.flatnonzero(is_close & ~failed & is_wanted[rows])):
                continue
            guesses = take(some._replace(span=found.time), tried)
            shooting = Shooting(self._sweep, self._roles, guesses)
            cycles = shooting.stable_cycles()
            self.steps[own[tried]] += shooting.steps
            if cycles is not None:
                is_wanted[closed := rows[tried[cycles.rows]]] = False
                yield cycles._replace(rows=closed), guesses.t[cycles.rows]

    def _may_close(self, round_: Round, forcing_period: np.ndarray) -> np.ndarray:
        """Whether the round leaves a cycle likely enough to pay for looking."""
        ranges, (exponents, errors, *_) = round_.ranges, round_.averages
        lasts = (ranges[:, 3] > _SHRINKING * ranges[:, 0]) & (ranges[:, 3] > round_.noise)
        stretches = ((exponents - errors) * round_.time[:, None] > _STRETCHING).any(axis=1)
        winds = (ranges[:, 3] > self._roles.full_turns(round_.start.params)).any(axis=1)
        is_periodic = (forcing_period > 0) | (not self._roles.forced)
        return (
            (round_.turns >= _LEAST_TURNS) & lasts.any(axis=1) & is_periodic & ~stretches & ~winds
        )


def _without_vectors(members: Member) -> Member:
    return members._replace(augmented=members.augmented[:, :1])
