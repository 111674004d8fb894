"""Rounds that follow one another, each with the units and tolerances that the last one suggests."""

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._dynamics.escape import FAR, with_escapes
from jaxchain._dynamics.focus import focused
from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._util.pytrees import take

from .rest import Rest, rest_of
from .rounds import Round
from .scaling import in_first_units, run_in_good_units
from .subspace import with_fresh_vectors

_FINER = 10  # The factor by which a tolerance must fall to show more.


class RoundSequence:
    """The `members` that are still running, and what is remembered of each since time 0."""

    def __init__(self, sweep: Sweep, roles: Roles, members: Member) -> None:
        self._sweep, self._roles = sweep, roles
        self.members = in_first_units(sweep.field, members)
        if sweep.model.scales:
            self.members = focused(sweep, self.members, members.low, members.high, 0 * members.low)
        self.period = np.full(len(members.t), np.nan)  # Of the forcing.
        if roles.forced:
            self.period = sweep.forcing_periods(members.params)
        self._low, self._high = roles.watched(members.low), roles.watched(members.high)
        self._first_size = np.maximum(abs(self._low), abs(self._high))  # The first that is not 0.

    @property
    def extent(self) -> np.ndarray:
        """Each component's range since time 0."""
        return self._high - self._low

    def run(self, span: np.ndarray, progress: Progress) -> tuple[Round, Rest, np.ndarray]:
        """The next round, which members are at rest after it, and the steps that it took."""
        start = self.members._replace(span=span)
        round_, members, steps = run_in_good_units(self._sweep, self._roles, start, progress)
        round_ = self._with_escapes(round_)
        self._low = np.fmin(self._low, round_.low.min(axis=1))
        self._high = np.fmax(self._high, round_.high.max(axis=1))
        members = self._after_extinctions(round_, members)
        extent, ignored = self.extent, self._roles.ignored
        rest = rest_of(self._sweep, self._roles, round_, extent, self.period)

        # The next round's tolerances are those of the motion in the second half of this one.
        low = np.where(ignored, members.low, round_.low[:, 2:].min(axis=1))
        high = np.where(ignored, members.high, round_.high[:, 2:].max(axis=1))
        self.members = focused(self._sweep, members, low, high, extent)
        return round_, rest, steps

    def is_surely_steady(self, round_: Round, rest: Rest) -> np.ndarray:
        """Steady, with no motion left that the next round's finer tolerances could resolve."""
        if not (rest.steady & ~rest.confirmed).any():
            return rest.steady
        finer = self.members.noise(round_.end.augmented[:, 0])
        may_move = (round_.ranges[:, 3] > finer) & (round_.noise > _FINER * finer)
        return rest.steady & (rest.confirmed | ~may_move.any(axis=1))

    def keep(self, chosen: np.ndarray) -> None:
        every = self.members, self.period, self._low, self._high, self._first_size
        self.members, self.period, self._low, self._high, self._first_size = take(every, chosen)

    def _after_extinctions(self, round_: Round, members: Member) -> Member:
        """The members, of which those that have lost a population go on as if it had never been
        there. Their tangent vectors then tell its invasion from the others' motion."""
        if len(rows := np.flatnonzero(round_.removed.any(axis=1))):
            self._low, self._high = (
                np.where(round_.removed, 0, x) for x in (self._low, self._high)
            )
            members = members._replace(augmented=members.augmented.copy())
            members.augmented[rows] = with_fresh_vectors(take(members, rows)).augmented
        return members

    def _with_escapes(self, round_: Round) -> Round:
        """The round, in which those that are far out and never stop growing have diverged."""
        reach, ranges = np.maximum(-round_.low, round_.high), round_.ranges
        self._first_size = np.where(self._first_size > 0, self._first_size, reach[:, 0])
        growing = (reach[:, 3] / FAR > self._first_size) & (ranges[:, 3] > 2 * ranges[:, 0])
        return round_._replace(end=with_escapes(self._sweep, round_.start, round_.end, growing))
