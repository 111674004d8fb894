"""Sorts members by attractor, in rounds of growing length.

After each round, members whose trails lie on a known attractor are done. A few of the others go
ahead as scouts, to find attractors that are not known yet.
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
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import put, take

from .attractor import Attractor, nearest
from .escape import follow_sparingly
from .groups import evenly, groups_of
from .pilots import Report, scout
from .poincare import ESCAPES, Tracker, Trails

ESCAPED, UNDECIDED = -1, -2
MOST_ATTRACTORS = 32  # For one setting of the parameters.
_ROUNDS, _ROUNDS_UNAIDED = 5, 9  # Each doubles the time run so far.
_SCOUTS_AT_ONCE = 256


class _Round(NamedTuple):
    """The members still at work. Scouting writes into these arrays."""

    settings: np.ndarray
    origins: np.ndarray
    members: Member
    labels: np.ndarray
    status: np.ndarray
    steps: np.ndarray

    @property
    def is_lost(self) -> np.ndarray:
        return (self.labels == UNDECIDED) & (self.status == Status.OK)


class Sorter:
    """`found` holds each setting's attractors, and grows from one chunk of members to the next."""

    def __init__(self, tracker: Tracker, time: float | None) -> None:
        self.tracker, self._time = tracker, time
        self.found: dict[int, list[Attractor]] = defaultdict(list)
        self.spans: dict[int, float] = {}

    def sort(
        self, members: Member, settings: np.ndarray, progress: Progress, *, explores: bool = True
    ) -> dict[str, np.ndarray]:
        """`attractor` is an index into the member's setting's list in `found`."""
        count, origins = len(settings), members.augmented
        results = {
            "attractor": np.full(count, UNDECIDED),
            "end_state": np.empty_like(origins[:, 0]),
            "status": np.zeros(count, np.int8),
            "time_reached": np.zeros(count),
            "steps": np.zeros(count, np.int64),
        }
        active, span = np.arange(count), self._first_span(members, settings)
        for number in range(_ROUNDS if self._time else _ROUNDS_UNAIDED):
            length = span[active] * 2 ** max(number - 1, 0)
            shown, groups = partial(_show, progress, number), groups_of(settings[active])
            trails = follow_sparingly(self.tracker, members, settings[active], length, shown)
            members = jax.tree.map(np.array, members.continued_from(trails.end))
            labels, remoteness = self._match(trails, groups)
            status, steps = trails.end.status.copy(), trails.end.steps.astype(np.int64)
            now = _Round(settings[active], origins[active], members, labels, status, steps)
            if explores:
                self._explore(now, trails, remoteness, scouts=8 * 2 ** min(number, 2))

            end = trails.end._replace(
                augmented=members.augmented, underflowed=members.underflowed, status=status
            )
            results["attractor"][active], results["end_state"][active] = labels, end_state(end)
            results["status"][active], results["time_reached"][active] = status, members.t
            results["steps"][active] += steps
            going_on = now.is_lost
            for setting, rows in groups.items():
                going_on[rows] &= not self._is_continuum(setting)
            members, active = take(members, going_on), active[going_on]
            if not len(active):
                break
        return results

    def _explore(self, now: _Round, trails: Trails, remoteness: np.ndarray, scouts: int) -> None:
        """Send scouts from each setting for as long as they find something new."""
        searching, scouted = groups_of(now.settings), np.zeros(len(remoteness), bool)
        while searching:
            lost, each = now.is_lost & ~scouted, max(2, scouts // len(searching))
            known = {setting: len(self.found[setting]) for setting in searching}
            chosen = [
                _scouts_among(rows[lost[rows]], now.members, remoteness, each)
                for setting, rows in searching.items()
                if known[setting] < MOST_ATTRACTORS
            ]
            rows = np.concatenate([np.zeros(0, int), *chosen])
            for first in range(0, len(rows), _SCOUTS_AT_ONCE):
                self._send(now, rows[first : first + _SCOUTS_AT_ONCE])
            scouted[rows] = True
            tried = {s: searching[s] for s in np.unique(now.settings[rows]).tolist()}
            fresh, remoteness = self._match(trails, tried)
            np.copyto(now.labels, fresh, where=~scouted & (fresh >= 0))
            searching = {s: tried[s] for s in tried if len(self.found[s]) > known[s]}

    def _send(self, now: _Round, rows: np.ndarray) -> None:
        report = scout(self.tracker, take(now.members, rows), now.origins[rows])
        now.labels[rows], now.status[rows] = self._enter(report, now.settings[rows]), report.status
        now.steps[rows] += report.steps
        put(now.members, rows, report.members)

    def _first_span(self, members: Member, settings: np.ndarray) -> np.ndarray:
        """With no `time`, what a quick member of the setting covers in 400 steps."""
        groups = groups_of(settings)
        new = {s: evenly(rows, 16) for s, rows in groups.items() if s not in self.spans}
        if new and not self._time:
            probes, scales = np.concatenate([*new.values()]), np.zeros(len(settings))
            scales[probes] = time_scale(self.tracker.sweep, take(members, probes))
        for setting, rows in new.items():
            self.spans[setting] = self._time or 4 * _typical(scales[rows])
        span = np.empty(len(settings))
        for setting, rows in groups.items():
            span[rows] = self.spans[setting]
        return span

    def _match(
        self, trails: Trails, groups: dict[int, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        labels = np.where(trails.has_escaped, ESCAPED, UNDECIDED)
        remoteness = np.full(len(labels), np.inf)
        for setting, rows in groups.items():
            index, remoteness[rows] = nearest(self.found[setting], take(trails, rows))
            labels[rows] = np.where(index >= 0, index, labels[rows])
        return labels, remoteness

    def _enter(self, report: Report, settings: np.ndarray) -> np.ndarray:
        """Add the attractors that are new, and return the scouts' labels."""
        labels = np.where(np.isin(report.status, ESCAPES), ESCAPED, UNDECIDED)
        for row, (new, setting) in enumerate(zip(report.attractors, settings, strict=True)):
            if new is None:
                continue
            known = self.found[setting]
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
    """A start that is exactly at rest has no time scale: its steps grow without bound."""
    moving = scales[scales < 1e25]
    return float(np.quantile(moving, 0.25, method="lower")) if len(moving) else 1.0


def _show(progress: Progress, number: int, share: float) -> None:
    """Each round fills half of what is left of the bar."""
    progress(1 - 0.5**number * (1 - share / 2))


def _scouts_among(
    rows: np.ndarray, members: Member, remoteness: np.ndarray, count: int
) -> np.ndarray:
    """Those furthest from all that is known, and as many again at large. Starts on a face come
    last, since what they reach may not attract the rest."""
    zeros = (members.augmented[rows, 0] == 0).sum(axis=1)
    rows = rows[np.argsort(zeros, kind="stable")]
    inside = rows[: max(count, np.sum(zeros == zeros.min(initial=2**30)))]
    furthest = inside[np.argsort(-np.minimum(remoteness[inside], 1e300), kind="stable")]
    return np.union1d(furthest[: count // 2], evenly(inside, count // 2))
