"""Runs each member's state ahead of its rounds, to see whether it closes in on a cycle.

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
from .returns import Return, close_returns
from .rounds import Round

_LEAST_TURNS = 2  # A round with fewer says little of the length of a turn.
_SHRINKING = 0.5  # The range in a round's last quarter over that in its first, on the way to rest.
_STRETCHING = 2  # E-foldings beyond the error, in a round that is probably chaotic.
_RUNS = (3, 6)  # After each round, in lengths of that round.
_FEWEST_TURNS, _MOST_TURNS = 16, 600  # In a run. Few cycles close later, and only slow ones.
_SPARE_STEPS = 10  # Times those of the round at the same rate. A run that needs more is given up.
_FORCING_PERIODS = 16  # The longest period of a forced cycle that is looked for.
_CLOSE = 0.15  # Of the ranges: a return from which shooting is worth trying.
_SHARE = 1.5  # Of a run's length: the most that shooting may then spend with tangent vectors.
# A run of so many turns is the last, unless it returns after the same time as the one before, and
# so much closer. A torus does not.
_LONG, _SAME_TIME, _CLOSER = 60, 0.1, 0.8


class LookAhead:
    """The states of some members, each as far ahead as it has been run."""

    def __init__(self, sweep: Sweep, roles: Roles, members: Member) -> None:
        self._sweep, self._roles, count = sweep, roles, len(members.t)
        self._members = jax.tree.map(np.array, without_vectors(members))
        self._is_given_up = np.zeros(count, bool)
        self._return_time, self._distance = np.full((2, count), np.nan)  # In the last run.
        self.steps = np.zeros(count, np.int64)

    def cycles(
        self,
        numbers: np.ndarray,
        round_: Round,
        members: Member,
        extent: np.ndarray,
        forcing_period: np.ndarray,
    ) -> Iterator[Cycles]:
        """The cycles of the members with these `numbers`, whose `rows` are places among those.

        `members` are as `round_` left them, and `extent` is their range since time 0.
        """
        is_behind = self._members.t[numbers] <= members.t
        put(self._members, numbers[is_behind], take(without_vectors(members), is_behind))
        self._members.tangent_scale[numbers] = members.tangent_scale
        is_wanted = self._may_close(round_, forcing_period)
        for lengths in _RUNS:
            turns = np.maximum(lengths * round_.turns, _FEWEST_TURNS)
            is_wanted &= ~self._is_given_up[numbers] & (turns < _MOST_TURNS)
            if not len(rows := np.flatnonzero(is_wanted)):
                return
            own, ratio = numbers[rows], turns[rows] / round_.turns[rows]
            self._members.span[own] = span = ratio * round_.time[rows]
            most_steps = _SPARE_STEPS * (ratio * round_.end.steps[rows] + 100)
            self._members.max_steps[own] = np.minimum(members.max_steps[rows], most_steps)
            found, is_wanted[rows] = self._run(own, extent[rows], forcing_period[rows])

            is_same = abs(found.time - self._return_time[own]) < _SAME_TIME * found.time
            is_closing = is_same & (found.distance < _CLOSER * self._distance[own])
            is_first = np.isnan(self._distance[own])
            self._is_given_up[own] |= (turns[rows] >= _LONG) & ~is_closing & ~is_first
            self._return_time[own], self._distance[own] = found.time, found.distance

            periods = 2 * len(self._roles.ignored) + ORTHOGONAL_ITERATIONS
            is_close = (found.distance < _CLOSE) & (periods * found.time < _SHARE * span)
            if not (is_tried := is_close & is_wanted[rows]).any():
                continue
            guesses = take(self._members, own[is_tried])._replace(span=found.time[is_tried])
            shooting = Shooting(self._sweep, self._roles, guesses)
            cycles = shooting.stable_cycles()
            self.steps[own[is_tried]] += shooting.steps.astype(np.int64)
            if cycles is not None:
                is_wanted[closed := rows[is_tried][cycles.rows]] = False
                yield cycles._replace(rows=closed)

    def _run(
        self, numbers: np.ndarray, extent: np.ndarray, forcing_period: np.ndarray
    ) -> tuple[Return, np.ndarray]:
        """Runs these members for their `span`. Gives their returns, and which are still moving."""
        members, roles = take(self._members, numbers), self._roles
        found, end = close_returns(self._sweep, roles, members, forcing_period, _FORCING_PERIODS)
        self.steps[numbers] += end.steps.astype(np.int64)
        succeeded = (end.status == Status.OK) & ~end.underflowed.any(axis=1)
        self._is_given_up[numbers] |= ~succeeded

        members = members.continued_from(end)
        low, high = np.where(roles.ignored, (members.low, members.high), (found.low, found.high))
        members = focused(self._sweep, members, low, high, np.fmax(extent, high - low))
        put(self._members, numbers, members)
        moves = roles.watched(high - low) > members.noise(end.augmented[:, 0])
        return found, succeeded & moves.any(axis=1)

    def _may_close(self, round_: Round, forcing_period: np.ndarray) -> np.ndarray:
        """Whether the round leaves a cycle likely enough to pay for looking."""
        ranges, (exponents, errors, *_) = round_.ranges, round_.averages
        lasts = (ranges[:, 3] > _SHRINKING * ranges[:, 0]) & (ranges[:, 3] > round_.noise)
        stretches = ((exponents - errors) * round_.time[:, None] > _STRETCHING).any(axis=1)
        is_periodic = (forcing_period > 0) | (not self._roles.forced)
        is_likely = (round_.turns >= _LEAST_TURNS) & lasts.any(axis=1) & ~stretches
        return is_likely & is_periodic


def without_vectors(members: Member) -> Member:
    return members._replace(augmented=members.augmented[:, :1])
