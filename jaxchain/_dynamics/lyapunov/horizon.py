"""Runs with an adaptive horizon: rounds of growing length, until each member is measured well.

A round that does not settle the matter becomes part of the transient of the next.
"""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._dynamics.escape import FAR, with_escapes
from jaxchain._dynamics.focus import focused
from jaxchain._dynamics.roles import Roles, roles_of
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._model.structure.periodicity import period_of
from jaxchain._model.structure.signs import computable_relatively
from jaxchain._model.structure.totals import totals_by_member
from jaxchain._util.flags import Regime, Status
from jaxchain._util.pytrees import put, take

from .classify import classify, positive_exponents
from .consistency import has_converged, spectrum_of, supported
from .rest import Rest, rest_of
from .rounds import Round, run_round, time_scale
from .scaling import change_of_units, in_units, units_at
from .subspace import tangent_bases, with_fresh_vectors

USUAL_PATIENCE = 16.0
_TURNS_FOR_REGIMES, _TURNS_FOR_SPECTRA = 150, 1000  # With no `time`, a round this long counts.
_NEARLY = 0.7  # Of the turns wanted: a round that falls this little short is not run again.
_STEPS_A_TURN_AT_REST = 10
# These end the runs of members that hardly turn, being stiff or adrift.
_MOST_STEPS_A_TURN, _MOST_ROUNDS = 1000, 24
_BADLY_SCALED, _MOST_RETRIES = 1e4, 3  # A round is run again if the units were off by so much.
_FINER = 10  # The factor by which a tolerance must fall to show more.
_PARTS_OF_TRANSIENT = np.array([1 / 512, 1 / 64, 1 / 8, 1])


@dataclass(frozen=True)
class Horizon:
    """How long to run. A `time` of None is chosen member by member, from its oscillations.

    The last round is `patience` times as long. A run that `classifies` ends once the regime is
    known; any other, once the exponents have converged.
    """

    time: float | None
    transient: float | None
    classifies: bool
    patience: float = USUAL_PATIENCE

    @property
    def turns(self) -> int:
        return _TURNS_FOR_REGIMES if self.classifies else _TURNS_FOR_SPECTRA


def measure(
    sweep: Sweep, horizon: Horizon, members: Member, progress: Progress
) -> tuple[dict[str, np.ndarray], Member]:
    """The variables of each member's result, and the inputs of a run that goes on from its end."""
    roles, states = roles_of(sweep), members.augmented[:, 0]
    relative = computable_relatively(sweep.field, states, members.params) | sweep.model.positive
    members = members._replace(relative=1.0 * relative)
    totals = totals_by_member(sweep.field, members.params)
    is_reduced = np.asarray(totals.any(axis=(1, 2)) | roles.ignored.any())
    results, ends, done = _blank_results(horizon, members), jax.tree.map(np.array, members), 0.0
    # Members with nothing to leave out have a faster program, whatever their neighbours need.
    for rows in filter(len, map(np.flatnonzero, (~is_reduced, is_reduced))):
        some, share = take(members, rows), len(rows) / len(states)
        if is_reduced[rows[0]]:
            bases = tangent_bases(totals[rows], roles.ignored, states[rows])
            some = with_fresh_vectors(some._replace(tangent_basis=bases))
        runs = AdaptiveHorizon(sweep, roles, horizon, some, partial(_show, progress, done, share))
        runs.run()
        put((results, ends), rows, (runs.results, runs.ends._replace(tangent_basis=None)))
        done += share
    return results, ends


def _show(progress: Progress, done: float, share: float, fraction: float) -> None:
    progress(done + share * fraction)


def _blank_results(horizon: Horizon, members: Member) -> dict[str, np.ndarray]:
    count, rows, dimension = members.augmented.shape
    results = {
        "exponents": np.full((count, rows - 1), np.nan),
        "exponents_error": np.full((count, rows - 1), np.nan),
        "kaplan_yorke": np.full(count, np.nan),
        "converged": np.zeros(count, bool),
        "state": np.full((count, dimension), np.nan),
        "time_measured": np.zeros(count),
        "status": np.zeros(count, np.int8),
        "time_reached": np.zeros(count),
        "steps": np.zeros(count, np.int64),
    }
    if horizon.classifies:
        results["regime"] = np.full(count, Regime.UNDECIDED, np.int8)
        results["n_positive"] = np.zeros(count, np.int8)
    return results


class AdaptiveHorizon:
    """The rounds of some members. `run` fills `results` and `ends` as they finish."""

    def __init__(
        self, sweep: Sweep, roles: Roles, horizon: Horizon, members: Member, progress: Progress
    ) -> None:
        self._sweep, self._roles, self._horizon, self._progress = sweep, roles, horizon, progress
        count, unknown = len(members.t), np.zeros_like(members.low)
        self._members = in_units(members, units_at(sweep.field, members, unknown, np.zeros(count)))
        self._active, self._fractions = np.arange(count), np.zeros(count)
        # Each component's extremes since time 0, and its first size other than zero.
        self._low, self._high = (np.array(roles.watched(x)) for x in (members.low, members.high))
        self._first_size = np.maximum(abs(self._low), abs(self._high))
        self._period = np.full(count, np.nan)
        if roles.forced:
            self._period = period_of(sweep.model, members.params)
        self.results, self.ends = _blank_results(horizon, members), jax.tree.map(np.array, members)

    def run(self) -> None:
        horizon, transient = self._horizon, self._horizon.transient or 0.0
        # The transient comes in parts, so that a member that settles early stops early.
        for end in transient * _PARTS_OF_TRANSIENT:
            if transient and len(self._active):
                fraction = end / (transient + (horizon.time or 4 * transient))
                round_, rest = self._round(end - self._members.t, fraction)
                self._record(round_, rest, self._has_settled(rest))
        if len(self._active) and horizon.time is not None:
            self._run_from(horizon.time)
        elif len(self._active):
            self._run_by_turns()

    def _run_from(self, time: float) -> None:
        """Rounds that start at this length, and grow up to fourfold each."""
        longer = int(np.ceil(np.log2(self._horizon.patience) / 2))
        for number, span in enumerate(time * np.geomspace(1, self._horizon.patience, longer + 1)):
            fraction = 1.0 if number == longer else 1 - 0.5 ** (number + 1)
            round_, rest = self._round(np.full(len(self._active), span), fraction)
            everyone = np.ones_like(rest.steady)
            if not self._judge(round_, rest, everyone, everyone & (number == longer)).any():
                return

    def _run_by_turns(self) -> None:
        """Rounds whose length each member's count of oscillations sets."""
        wanted, span = self._horizon.turns, time_scale(self._sweep, self._members)
        turns, most = np.ones_like(span), self._horizon.patience * wanted
        most_steps = _MOST_STEPS_A_TURN * max(wanted, most / USUAL_PATIENCE)
        for number in range(1, _MOST_ROUNDS + 1):
            likely_fraction = np.tanh(1.3 * turns / wanted)  # A guess, for the progress bar alone.
            round_, rest = self._round(span, likely_fraction)
            # A member at rest makes no turns, so its steps stand in for them.
            steps = round_.end.steps
            turns = np.where(rest.steady, steps / _STEPS_A_TURN_AT_REST, round_.turns)
            is_last = (turns > _NEARLY * most) | (steps > most_steps) | (number == _MOST_ROUNDS)
            going_on = self._judge(round_, rest, (turns >= _NEARLY * wanted) | is_last, is_last)
            if not going_on.any():
                return
            factor = _lengthening(wanted / np.maximum(turns, 1))
            span, turns = (span * factor)[going_on], (turns * factor)[going_on]

    def _round(self, span: np.ndarray, fraction_after: np.ndarray | float) -> tuple[Round, Rest]:
        """Run the active members for `span`, after which `fraction_after` of their work is done."""
        before = self._fractions.mean()
        self._fractions[self._active] = np.maximum(self._fractions[self._active], fraction_after)
        gain = self._fractions.mean() - before
        start = self._members._replace(span=span)
        round_ = self._in_good_units(
            start, lambda fraction: self._progress(before + fraction * gain)
        )
        round_, active = self._with_escapes(round_), self._active
        self._low[active] = np.fmin(self._low[active], round_.low.min(axis=1))
        self._high[active] = np.fmax(self._high[active], round_.high.max(axis=1))
        extent = self._high[active] - self._low[active]
        rest = rest_of(self._sweep, self._roles, round_, extent, self._period[active])

        # The next round's tolerances are those of the motion in the second half of this one.
        ignored, members = self._roles.ignored, self._members
        low = np.where(ignored, members.low, round_.low[:, 2:].min(axis=1))
        high = np.where(ignored, members.high, round_.high[:, 2:].max(axis=1))
        self._members = focused(members, low, high, extent, self._sweep.field.dtype)
        return round_, rest

    def _in_good_units(self, start: Member, progress: Progress) -> Round:
        """The round from `start`, run again where its tangent vectors' units prove far off.

        Leaves the members at its end, in the units that suit them there.
        """
        round_ = run_round(self._sweep, self._roles, start, progress)
        self.results["steps"][self._active] += round_.end.steps.astype(np.int64)
        scales, rows = self._units_after(round_), np.arange(len(start.t))
        for _ in range(_MOST_RETRIES):
            change = change_of_units(round_.start, scales)[rows]
            has_failed = ~np.isin(round_.end.status[rows], (Status.OK, Status.STOPPED))
            rows = rows[change > np.where(has_failed, 1, _BADLY_SCALED)]
            if not len(rows):
                break
            retry = in_units(take(start, rows), scales[rows])
            again = run_round(self._sweep, self._roles, retry, no_progress)
            self.results["steps"][self._active[rows]] += again.end.steps.astype(np.int64)
            # Where both fail, the one that got further knows better why.
            is_better = again.end.t >= round_.end.t[rows]
            rows, again = rows[is_better], take(again, is_better)
            round_, scales = jax.tree.map(np.array, (round_, scales))
            put((round_, scales), rows, (again, self._units_after(again)))
        self._members = in_units(round_.start.continued_from(round_.end), scales)
        return round_

    def _units_after(self, round_: Round) -> np.ndarray:
        members, least_rate = round_.start.continued_from(round_.end), 2 * np.pi * round_.turns + 1
        return units_at(self._sweep.field, members, round_.ranges[:, 3], least_rate / round_.time)

    def _with_escapes(self, round_: Round) -> Round:
        """The round, in which those that are far out and never stop growing have diverged."""
        reach, first = np.maximum(abs(round_.low), abs(round_.high)), self._first_size[self._active]
        self._first_size[self._active] = first = np.where(first > 0, first, reach[:, 0])
        growing = (reach[:, 3] / FAR > first) & (round_.ranges[:, 3] > 2 * round_.ranges[:, 0])
        return round_._replace(end=with_escapes(self._sweep, round_.start, round_.end, growing))

    def _has_settled(self, rest: Rest) -> np.ndarray:
        """Whether there is nothing more to learn. Forcing can wake a state that is at rest."""
        trusts_rest = self._horizon.classifies and not self._roles.forced
        return rest.steady & rest.confirmed if trusts_rest else rest.exact

    def _is_surely_steady(self, round_: Round, rest: Rest) -> np.ndarray:
        """Steady, with no motion left that the next round's finer tolerances could resolve."""
        if not (rest.steady & ~rest.confirmed).any():
            return rest.steady
        finer = self._members.noise(round_.end.augmented[:, 0])
        may_move = (round_.ranges[:, 3] > finer) & (round_.noise > _FINER * finer)
        return rest.steady & (rest.confirmed | ~may_move.any(axis=1))

    def _judge(
        self, round_: Round, rest: Rest, ready: np.ndarray, is_last: np.ndarray
    ) -> np.ndarray:
        """Judges the members whose round was long enough to be `ready`. Returns which go on."""
        forced = self._roles.forced
        if self._horizon.classifies:
            rows = np.flatnonzero(ready & ~rest.steady & (round_.end.status == Status.OK))
            judged, members = take(round_, rows), self._active[rows]
            period = self._period[members]
            regimes = classify(self._sweep, self._roles, judged, period, is_last[rows])
            self.results["regime"][members] = supported(regimes, judged, period, forced=forced)
            positive = positive_exponents(judged, forced=forced)
            self.results["n_positive"][members] = (regimes == Regime.CHAOS) * positive
            is_known = self.results["regime"][self._active] != Regime.UNDECIDED
        else:
            is_known = has_converged(round_, forced=forced)
        is_known |= self._is_surely_steady(round_, rest)
        finished = self._has_settled(rest) | (ready & is_known) | is_last
        return self._record(round_, rest, finished)

    def _record(self, round_: Round, rest: Rest, finished: np.ndarray) -> np.ndarray:
        """Record those that have finished or failed. Returns which members go on."""
        end, results = round_.end, self.results
        failed = end.status != Status.OK
        good, going_on = finished & ~failed, ~(finished | failed)
        if good.any():
            last, at_rest = take((round_, rest), good)
            spectrum = spectrum_of(last, at_rest, forced=self._roles.forced)
            measured = {**spectrum._asdict(), "state": last.state, "time_measured": last.time}
            for name, values in measured.items():
                results[name][self._active[good]] = values
        results["status"][self._active], results["time_reached"][self._active] = end.status, end.t
        if self._horizon.classifies:
            results["regime"][self._active[good & rest.steady]] = Regime.STEADY
            results["regime"][self._active[end.status == Status.DIVERGED]] = Regime.DIVERGED

        self._fractions[self._active[~going_on]] = 1.0
        put(self.ends, self._active[~going_on], take(self._members, ~going_on))
        self._members, self._active = take(self._members, going_on), self._active[going_on]
        return going_on


def _lengthening(shortfall: np.ndarray) -> np.ndarray:
    """A factor of 2 to 4 that makes up the shortfall in a whole number of rounds."""
    rounds = np.maximum(np.ceil(np.log(shortfall) / np.log(4)), 1)
    return np.maximum(shortfall ** (1 / rounds), 2)
