"""Classifies members by attractor, in rounds of growing length.

After each round, members whose samples lie on a known attractor are done. A few of the others go
on as pilot trajectories, to find attractors that are not known yet.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._dynamics.events.run import end_state
from jaxchain._dynamics.lyapunov.rounds import time_scale
from jaxchain._integrate.member import Member
from jaxchain._util.flags import Regime, Status
from jaxchain._util.pytrees import put, take

from .approach import Approach, approach
from .attractor import ESCAPED, MATCHED_PEAKS, UNDECIDED, Attractor, nearest
from .escape import sample_with_escapes
from .groups import evenly, groups_of
from .levels import Levels
from .pilots import PilotResults, run_pilots, slowest_decay, with_pooled_spectra
from .poincare import ESCAPES, PoincareSampler, PoincareSamples

MOST_ATTRACTORS = 32  # For one setting of the parameters.
_ROUNDS, _ROUNDS_WITHOUT_TIME = 5, 9  # Each doubles the time run so far.
_PILOTS_AT_ONCE = 256
# A peak's steps times the numbers in the variational equations: a usual pilot run takes seconds.
_E_FOLDINGS, _FAR_LONGER = 10, 30  # For a span to a steady state, and over the first span.
_COSTLY = 5000
_AT_REST = 1e25  # A time scale this long is that of a start whose steps grew without limit.


class _Round(NamedTuple):
    """The members still at work. The pilots' runs write into these arrays."""

    settings: np.ndarray
    origins: np.ndarray
    members: Member
    labels: np.ndarray
    status: np.ndarray
    steps: np.ndarray

    @property
    def is_unmatched(self) -> np.ndarray:
        return (self.labels == UNDECIDED) & (self.status == Status.OK)

    def update(self, rows: np.ndarray, labels: np.ndarray, run: Approach | PilotResults) -> None:
        self.labels[rows], self.status[rows] = labels, run.status
        self.steps[rows] += run.steps
        put(self.members, rows, run.members)


class BasinClassifier:
    """Assigns members to attractors, which it finds as it goes.

    `found` holds each parameter setting's attractors, and grows from one chunk to the next.
    """

    def __init__(self, sampler: PoincareSampler, time: float | None) -> None:
        self.sampler, self._time = sampler, time
        self.found: dict[int, list[Attractor]] = defaultdict(list)
        self.spans: dict[int, float] = {}
        self.levels = Levels(sampler.roles)

    def classify(
        self, members: Member, settings: np.ndarray, progress: Progress, *, explores: bool = True
    ) -> dict[str, np.ndarray]:
        """The members' variables. `attractor` is an index into their setting's list in `found`."""
        count, origins = len(settings), members.augmented
        results = {
            "attractor": np.full(count, UNDECIDED),
            "end_state": np.empty_like(origins[:, 0]),
            "status": np.zeros(count, np.int8),
            "time_reached": np.zeros(count),
            "steps": np.zeros(count, np.int64),
            "stiff_steps": np.zeros(count, np.int64),
            **{name: values.copy() for name, values in members.outcomes.report.items()},
        }
        active, span = np.arange(count), self._first_span(members, settings)
        for number in range(_ROUNDS if self._time else _ROUNDS_WITHOUT_TIME):
            for setting, rows in groups_of(settings).items():
                span[rows] = self.spans[setting]
            length = span[active] * 2 ** max(number - 1, 0)
            shown, groups = partial(_show, progress, number), groups_of(settings[active])
            samples = sample_with_escapes(self.sampler, members, settings[active], length, shown)
            members = jax.tree.map(np.array, members.continued_from(samples.end))
            labels, distance = self._match(samples, groups)
            status, steps = samples.end.status.copy(), samples.end.steps.astype(np.int64)
            now = _Round(settings[active], origins[active], members, labels, status, steps)
            if explores:
                self._explore(now, samples, distance, pilots=8 * 2 ** min(number, 2))

            end = samples.end._replace(
                augmented=members.augmented, underflowed=members.underflowed, status=status
            )
            results["attractor"][active], results["end_state"][active] = labels, end_state(end)
            results["status"][active], results["time_reached"][active] = status, members.t
            results["steps"][active] += steps
            results["stiff_steps"][active] = members.stiff_steps
            for name, values in members.outcomes.report.items():
                results[name][active] = values
            going_on = now.is_unmatched
            for setting, rows in groups.items():
                going_on[rows] &= not self._is_continuum(setting)
            members, active = take(members, going_on), active[going_on]
            if not len(active):
                break
        return results

    def _explore(
        self, now: _Round, samples: PoincareSamples, distance: np.ndarray, pilots: int
    ) -> None:
        """Runs pilots from each setting for as long as they find something new."""
        searching, piloted = groups_of(now.settings), np.zeros(len(distance), bool)
        while searching:
            unmatched, each = now.is_unmatched & ~piloted, max(2, pilots // len(searching))
            known = {setting: len(self.found[setting]) for setting in searching}
            chosen = [
                _pilots_among(rows[unmatched[rows]], now.members, distance, each)
                for setting, rows in searching.items()
                if known[setting] < MOST_ATTRACTORS
            ]
            rows = np.concatenate([np.zeros(0, int), *chosen])
            for first in range(0, len(rows), _PILOTS_AT_ONCE):
                self._run_pilots(now, rows[first : first + _PILOTS_AT_ONCE])
            piloted[rows] = True
            tried = {s: searching[s] for s in np.unique(now.settings[rows]).tolist()}
            fresh, distance = self._match(samples, tried)
            np.copyto(now.labels, fresh, where=~piloted & (fresh >= 0))
            searching = {s: tried[s] for s in tried if len(self.found[s]) > known[s]}

    def _run_pilots(self, now: _Round, rows: np.ndarray) -> None:
        """Labels these members, by measuring the attractors of those that reach no known one."""
        reached, dimension = self._approach(now, rows), now.origins.shape[-1]
        is_unmatched = now.is_unmatched[rows]
        rows, reached = rows[is_unmatched], take(reached, is_unmatched)
        work = reached.steps_a_peak * dimension * (dimension + 1)
        is_brief = np.zeros(len(rows), bool)
        for own in groups_of(now.settings[rows]).values():
            if len(costly := own[work[own] > _COSTLY]):
                is_brief[own] = True
                now.members.span[rows[own]] = np.median(reached.time_a_peak[costly])
        if is_brief.any():
            self._measure(now, rows[is_brief], is_brief=True)
        if len(rows := rows[now.is_unmatched[rows]]):
            self._measure(now, rows, is_brief=False)

    def _approach(self, now: _Round, rows: np.ndarray) -> Approach:
        """Runs these members on, and labels those that reach a known attractor."""
        settings = now.settings[rows]
        span = np.array([self._span_to_match(setting) for setting in settings.tolist()])
        reached = approach(
            self.sampler,
            take(now.members, rows),
            span,
            lambda samples, some: self._match(samples, groups_of(settings[some]))[0],
        )
        now.update(rows, reached.labels, reached)
        return reached

    def _span_to_match(self, setting: int) -> float:
        """A time in which an orbit on any known attractor has all the peaks that a match needs."""
        gaps = [each.longest_gap for each in self.found[setting]]
        return max(self.spans[setting], MATCHED_PEAKS * max(gaps, default=0))

    def _measure(self, now: _Round, rows: np.ndarray, *, is_brief: bool) -> None:
        """Runs these members as pilots. Of brief runs, one that is sure of an attractor is enough.

        New chaos gets the mean exponents of all that are on it. Those that were sure of it alone
        would give too large a first one.
        """
        settings, forced = now.settings[rows], self.sampler.roles.forced
        known = {setting: len(self.found[setting]) for setting in settings.tolist()}
        members, origins = take(now.members, rows), now.origins[rows]
        piloted = run_pilots(self.sampler, members, origins, is_brief=is_brief)
        now.update(rows, self._register(piloted, settings), piloted)
        if not self._time:
            self._lengthen_spans(piloted, settings)
        if is_brief and len(unsure := rows[now.is_unmatched[rows]]):
            self._approach(now, unsure)
        for setting, count in known.items():
            found = self.found[setting]
            for label in range(count, len(found)):
                if found[label].regime == Regime.CHAOS:
                    own = np.flatnonzero((settings == setting) & (now.labels[rows] == label))
                    found[label] = with_pooled_spectra(found[label], piloted, own, forced=forced)
                    found[label].attracting &= setting not in self.levels.mixed

    def _lengthen_spans(self, piloted: PilotResults, settings: np.ndarray) -> None:
        """A first span is that of explicit steps, which says nothing of a stiff model's motion."""
        settling = _E_FOLDINGS / slowest_decay(piloted.exponents, piloted.errors)
        for row, found in enumerate(piloted.attractors):
            if found is not None and piloted.members.stiff_steps[row] > 0:
                time = min(settling[row], piloted.members.t[row])
                if found.regime != Regime.STEADY:
                    time = MATCHED_PEAKS * found.longest_gap
                if time > _FAR_LONGER * self.spans[setting := int(settings[row])]:
                    self.spans[setting] = float(time)

    def _first_span(self, members: Member, settings: np.ndarray) -> np.ndarray:
        """With no `time`, what a quick member of the setting covers in 400 steps."""
        groups = groups_of(settings)
        new = {s: evenly(rows, 16) for s, rows in groups.items() if s not in self.spans}
        if new and not self._time:
            probes, scales = np.concatenate([*new.values()]), np.zeros(len(settings))
            scales[probes] = time_scale(self.sampler.sweep, take(members, probes))
        for setting, rows in new.items():
            self.spans[setting] = self._time or max(
                4 * _typical(scales[rows]), self._few_periods(members, rows)
            )
        span = np.empty(len(settings))
        for setting, rows in groups.items():
            span[rows] = self.spans[setting]
        return span

    def _few_periods(self, members: Member, rows: np.ndarray) -> float:
        """The time of a few samples of a forced model, and otherwise 0."""
        if not self.sampler.is_strobed:
            return 0.0
        return 4 * float(self.sampler.sweep.forcing_periods(members.params[rows[:1]])[0])

    def _match(
        self, samples: PoincareSamples, groups: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        labels = np.where(samples.has_escaped, ESCAPED, UNDECIDED)
        distance = np.full(len(labels), np.inf)
        for setting, rows in groups.items():
            index, distance[rows] = nearest(self.found[setting], take(samples, rows))
            labels[rows] = np.where(index >= 0, index, labels[rows])
        return labels, distance

    def _register(self, piloted: PilotResults, settings: np.ndarray) -> np.ndarray:
        """Adds the attractors that are new, and returns the pilots' labels."""
        labels = np.where(np.isin(piloted.status, ESCAPES), ESCAPED, UNDECIDED)
        for row, (new, setting) in enumerate(zip(piloted.attractors, settings, strict=True)):
            if new is None:
                continue
            known = self.found[setting]
            new.attracting &= setting not in self.levels.mixed
            same = next((index for index, old in enumerate(known) if old.is_same_as(new)), None)
            if same is not None:
                labels[row] = same
                # What a start off the face reaches is open to all such starts.
                if known[same].absent.sum() > new.absent.sum():
                    known[same] = new
            elif len(known) < MOST_ATTRACTORS:
                labels[row] = len(known)
                known.append(new)
        return labels

    def _is_continuum(self, setting: int) -> bool:
        """Whether each start has a set of its own, so that no longer run would sort more."""
        known = self.found[setting]
        return len(known) == MOST_ATTRACTORS and not any(each.attracting for each in known)


def _typical(scales: np.ndarray) -> float:
    """The lower quartile of the time scales. A start at exact rest has none: its steps grow."""
    moving = scales[scales < _AT_REST]
    return float(np.quantile(moving, 0.25, method="lower")) if len(moving) else 1.0


def _show(progress: Progress, number: int, fraction: float) -> None:
    """Each round fills half of what is left of the bar."""
    progress(1 - 0.5**number * (1 - fraction / 2))


def _pilots_among(
    rows: np.ndarray, members: Member, distance: np.ndarray, count: int
) -> np.ndarray:
    """The rows to run as pilots: those furthest from all that is known, and as many at large.

    Starts on a face come last, since what they reach may not attract the rest.
    """
    zeros = (members.augmented[rows, 0] == 0).sum(axis=1)
    rows = rows[np.argsort(zeros, kind="stable")]
    inside = rows[: max(count, np.sum(zeros == zeros.min(initial=2**30)))]
    furthest = inside[np.argsort(-np.minimum(distance[inside], 1e300), kind="stable")]
    return np.union1d(furthest[: count // 2], evenly(inside, count // 2))
