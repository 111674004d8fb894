"""Runs with an adaptive horizon: rounds of growing length, until each member is measured well.

A round that does not settle the matter becomes part of the transient of the next.
"""

from dataclasses import dataclass

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._dynamics.roles import Roles
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Regime, Status
from jaxchain._util.pytrees import take

from .classify import classify, positive_exponents
from .consistency import has_converged, spectrum_of, spectrum_of_cycles, supported
from .lookahead import LookAhead
from .periods import CyclingMembers, PeriodSearch
from .presence import confirmed, decline_in, populations_of
from .rest import Rest
from .rounds import Round, time_scale
from .sequence import RoundSequence
from .signs import signs_of, within_face

USUAL_PATIENCE = 16.0
_TURNS_FOR_REGIMES, _TURNS_FOR_SPECTRA = 150, 1000  # With no `time`, a round this long counts.
_NEARLY = 0.7  # Of the turns wanted: a round that falls this little short is not run again.
_STEPS_A_TURN_AT_REST, _STEPS_A_NOISY_TURN = 10, 100
# These end the runs of members that hardly turn, being stiff or adrift.
_MOST_STEPS_A_TURN, _MOST_ROUNDS = 1000, 24
_PARTS_OF_TRANSIENT = np.array([1 / 512, 1 / 64, 1 / 8, 1])


@dataclass(frozen=True)
class Horizon:
    """How long to run. A `time` of None is chosen member by member, from its oscillations.

    `time` and `transient` are in units of each member's `span`, which is 1 unless a caller sets it.
    The last round is `patience` times as long. A run that `classifies` ends once the regime is
    known; any other, once the exponents have converged. One that `closes_cycles` ends a member
    as soon as it is seen to close in on a stable cycle. With `finds_periods`, every cycle gets its
    period and its number of peaks.
    """

    time: float | None
    transient: float | None
    classifies: bool
    patience: float = USUAL_PATIENCE
    closes_cycles: bool = False
    finds_periods: bool = False

    @property
    def turns(self) -> int:
        return _TURNS_FOR_REGIMES if self.classifies else _TURNS_FOR_SPECTRA


def blank_results(horizon: Horizon, members: Member) -> dict[str, np.ndarray]:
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
        "stiff_steps": np.zeros(count, np.int64),
    }
    if horizon.classifies:
        results["regime"] = np.full(count, Regime.UNDECIDED, np.int8)
        results["n_positive"] = np.zeros(count, np.int8)
        results["present"] = np.zeros((count, dimension), bool)
    if horizon.finds_periods:
        results["period"], results["n_peaks"] = np.full(count, np.nan), np.zeros(count, np.int16)
        results["winding"] = np.zeros((count, dimension), np.int16)
    return results | {name: values.copy() for name, values in members.outcomes.report.items()}


class AdaptiveHorizon:
    """The rounds of some members. `run` fills `results` as they finish."""

    def __init__(
        self, sweep: Sweep, roles: Roles, horizon: Horizon, members: Member, progress: Progress
    ) -> None:
        self._sweep, self._roles, self._horizon, self._progress = sweep, roles, horizon, progress
        self._sequence, count = RoundSequence(sweep, roles, members), len(members.t)
        self._active, self._fractions = np.arange(count), np.zeros(count)
        self._began, self._unit = members.t, members.span
        self._ahead = LookAhead(sweep, roles, members) if horizon.closes_cycles else None
        self._populations = populations_of(sweep, roles, members) if horizon.classifies else None
        self._periods = PeriodSearch(sweep, roles)
        self._free_periods = PeriodSearch(sweep, roles._replace(forced=False))
        self.results = blank_results(horizon, members)
        # For each round: which members ran, as they were after it, and a mask of those that ended.
        self.history: list[tuple[np.ndarray, Member, np.ndarray]] = []

    def run(self) -> None:
        horizon, transient = self._horizon, self._horizon.transient or 0.0
        # The transient comes in parts, so that a member that settles early stops early.
        is_whole = self._sweep.field.is_map or self._sweep.field.noise
        for end in transient * (np.ones(1) if is_whole else _PARTS_OF_TRANSIENT):
            if transient and len(self._active):
                fraction = end / (transient + (horizon.time or 4 * transient))
                ends = (self._began + end * self._unit)[self._active]
                round_, rest = self._round(ends - self._sequence.members.t, fraction)
                self._record(round_, rest, self._has_settled(rest) & ~self._must_wait(round_, rest))
        if len(self._active) and horizon.time is not None:
            self._run_from(horizon.time)
        elif len(self._active):
            self._run_by_turns()
        if self._ahead:
            self.results["steps"] += self._ahead.steps
        for numbers, (period, n_peaks, winding, steps) in (
            *self._periods.found(),
            *self._free_periods.found(),
        ):
            self.results["period"][numbers], self.results["n_peaks"][numbers] = period, n_peaks
            self.results["winding"][numbers] = winding
            self.results["steps"][numbers] += steps.astype(np.int64)

    def _run_from(self, time: float) -> None:
        """Rounds that start at this length, and grow up to fourfold each."""
        longer = int(np.ceil(np.log2(self._horizon.patience) / 2))
        for number, span in enumerate(time * np.geomspace(1, self._horizon.patience, longer + 1)):
            fraction = 1.0 if number == longer else 1 - 0.5 ** (number + 1)
            round_, rest = self._round(span * self._unit[self._active], fraction)
            everyone = np.ones_like(rest.steady)
            if not self._judge(round_, rest, everyone, everyone & (number == longer)).any():
                return

    def _run_by_turns(self) -> None:
        """Rounds whose length each member's count of oscillations sets."""
        wanted, span = self._horizon.turns, time_scale(self._sweep, self._sequence.members)
        turns, most = np.ones_like(span), self._horizon.patience * wanted
        most_steps = _MOST_STEPS_A_TURN * max(wanted, most / USUAL_PATIENCE)
        for number in range(1, _MOST_ROUNDS + 1):
            likely_fraction = np.tanh(1.3 * turns / wanted)  # A guess, for the progress bar alone.
            round_, rest = self._round(span, likely_fraction)
            # A member at rest makes no turns, so its steps stand in for them.
            steps = round_.end.steps
            turns = np.where(rest.steady, steps / _STEPS_A_TURN_AT_REST, round_.turns)
            if self._sweep.field.noise:  # Its path has no turns to count.
                turns = steps / _STEPS_A_NOISY_TURN
            elif self._sweep.field.is_map:
                turns = np.minimum(turns, steps / _STEPS_A_TURN_AT_REST)
            is_last = (turns > _NEARLY * most) | (steps > most_steps) | (number == _MOST_ROUNDS)
            going_on = self._judge(round_, rest, (turns >= _NEARLY * wanted) | is_last, is_last)
            if self._ahead and going_on.any():
                going_on[going_on] = self._close_cycles(self._ahead, take(round_, going_on))
            if not going_on.any():
                return
            factor = _lengthening(wanted / np.maximum(turns, 1))
            span, turns = (span * factor)[going_on], (turns * factor)[going_on]

    def _round(self, span: np.ndarray, fraction_after: np.ndarray | float) -> tuple[Round, Rest]:
        """Run the active members for `span`, after which `fraction_after` of their work is done."""
        before = self._fractions.mean()
        self._fractions[self._active] = np.maximum(self._fractions[self._active], fraction_after)
        gain = self._fractions.mean() - before
        round_, rest, steps = self._sequence.run(span, lambda s: self._progress(before + s * gain))
        self.results["steps"][self._active] += steps.astype(np.int64)
        return round_, rest

    def _has_settled(self, rest: Rest) -> np.ndarray:
        """Whether there is nothing more to learn. Forcing can wake a state that is at rest."""
        trusts_rest = self._horizon.classifies and self._roles.autonomous
        return rest.steady & rest.confirmed if trusts_rest else rest.exact

    def _must_wait(self, round_: Round, rest: Rest) -> np.ndarray:
        """Whether a population has just been removed, is yet to be, or may be dying out."""
        waits = round_.removed
        if self._populations is not None:
            is_lost, is_doubtful = decline_in(round_, rest, self._roles)
            if (per_threshold := round_.start.per_threshold) is not None:
                is_doubtful |= is_lost & (per_threshold > 0) & (round_.state > 0)
            waits |= is_doubtful & self._populations[self._active]
        return np.asarray(waits.any(axis=1))

    def _judge(
        self, round_: Round, rest: Rest, ready: np.ndarray, is_last: np.ndarray
    ) -> np.ndarray:
        """Judges the members whose round was long enough to be `ready`. Returns which go on."""
        forced = self._roles.forced
        if self._horizon.classifies:
            is_whole = (round_.end.status == Status.OK) & ~round_.removed.any(axis=1)
            rows = np.flatnonzero(ready & ~rest.steady & is_whole)
            self.results["regime"][self._active] = Regime.UNDECIDED
            judged, members = take(round_, rows), self._active[rows]
            period = self._sequence.period[rows]
            regimes = classify(self._sweep, self._roles, judged, period, is_last[rows])
            self.results["regime"][members] = supported(regimes, judged, period, forced=forced)
            positive = positive_exponents(judged, forced=forced)
            self.results["n_positive"][members] = (regimes == Regime.CHAOS) * positive
            is_known = self.results["regime"][self._active] != Regime.UNDECIDED
        else:
            is_known = is_last.copy() if is_last.all() else has_converged(round_, forced=forced)
        is_known |= self._sequence.is_surely_steady(round_, rest)
        finished = self._has_settled(rest) | (ready & is_known)
        return self._record(round_, rest, (finished & ~self._must_wait(round_, rest)) | is_last)

    def _record(self, round_: Round, rest: Rest, finished: np.ndarray) -> np.ndarray:
        """Record those that have finished or failed. Returns which members go on."""
        end, results = round_.end, self.results
        failed = end.status != Status.OK
        good, going_on = finished & ~failed, ~(finished | failed)
        if good.any():
            last, at_rest = (round_, rest) if good.all() else take((round_, rest), good)
            spectrum = spectrum_of(last, at_rest, self._roles)
            measured = {**spectrum._asdict(), "state": last.state, "time_measured": last.time}
            for name, values in measured.items():
                results[name][self._active[good]] = values
        results["status"][self._active], results["time_reached"][self._active] = end.status, end.t
        results["stiff_steps"][self._active] = end.stiff_steps
        for name, values in end.outcomes.report.items():
            results[name][self._active] = values
        if self._horizon.classifies:
            results["regime"][self._active[failed]] = Regime.UNDECIDED
            results["n_positive"][self._active[failed | rest.steady]] = 0
            results["regime"][self._active[good & rest.steady]] = Regime.STEADY
            results["regime"][self._active[end.status == Status.DIVERGED]] = Regime.DIVERGED
        if self._horizon.classifies and good.any():
            self._record_survivors(np.flatnonzero(good), last, at_rest)
        return self._keep(going_on)

    def _record_survivors(self, rows: np.ndarray, round_: Round, rest: Rest) -> None:
        """For these active members, which have finished."""
        forced, numbers = self._roles.forced, self._active[rows]
        is_lost = decline_in(round_, rest, self._roles).is_lost | round_.removed
        at_rest = rest.steady & self._roles.autonomous
        present = self._record_present(numbers, round_.start, round_.state, is_lost, at_rest)
        is_cycle = self.results["regime"][numbers] == Regime.CYCLE
        if self._horizon.finds_periods and is_cycle.any():
            members = take(self._sequence.members, rows)._replace(span=round_.time)
            cycles = CyclingMembers(
                numbers, members, self._sequence.period[rows], present, round_.turns
            )
            is_free = forced & is_cycle & signs_of(round_, within_face(round_)).zero.any(axis=1)
            if is_free.any():
                some = take(cycles, is_free)
                is_free[is_free] = ~self._roles.are_driven(some.members, some.forcing)
            self._periods.near.append(take(cycles, is_cycle & ~is_free))
            self._free_periods.near.append(take(cycles, is_free))

    def _record_present(
        self,
        numbers: np.ndarray,
        members: Member,
        states: np.ndarray,
        is_lost: np.ndarray,
        at_rest: np.ndarray,
    ) -> np.ndarray:
        assert self._populations is not None
        is_lost = is_lost & self._populations[numbers]
        present = ~confirmed(self._sweep, members, states, is_lost, at_rest)
        self.results["present"][numbers] = present
        return present

    def _close_cycles(self, ahead: LookAhead, round_: Round) -> np.ndarray:
        """Record those that are closing in on a cycle. Returns which members go on."""
        sequence, going_on = self._sequence, np.ones(len(self._active), bool)
        for cycles in ahead.cycles(
            self._active, round_, sequence.members, sequence.extent, sequence.period
        ):
            members = take(sequence.members, cycles.rows)
            spectrum = spectrum_of_cycles(cycles, members, forced=self._roles.forced)
            on, numbers = cycles.members, self._active[cycles.rows]
            measured = {**spectrum._asdict(), "regime": Regime.CYCLE, "n_positive": 0}
            measured |= {"state": (state := on.augmented[:, 0]), "stiff_steps": on.stiff_steps}
            measured |= {"time_measured": on.span, "time_reached": on.t}
            for name, values in measured.items():
                self.results[name][numbers] = values
            at_rest = np.zeros(len(numbers), bool)
            present = self._record_present(numbers, on, state, cycles.is_absent, at_rest)
            if self._horizon.finds_periods:
                self._periods.closed.append(
                    CyclingMembers(numbers, on, sequence.period[cycles.rows], present)
                )
            going_on[cycles.rows] = False
        return self._keep(going_on)

    def _keep(self, going_on: np.ndarray) -> np.ndarray:
        self._fractions[self._active[~going_on]] = 1.0
        self.history.append((self._active, self._sequence.members, ~going_on))
        self._sequence.keep(going_on)
        self._active = self._active[going_on]
        return going_on


def _lengthening(shortfall: np.ndarray) -> np.ndarray:
    """A factor of 2 to 4 that makes up the shortfall in a whole number of rounds."""
    rounds = np.maximum(np.ceil(np.log(shortfall) / np.log(4)), 1)
    return np.maximum(shortfall ** (1 / rounds), 2)
