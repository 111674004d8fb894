"""Poincaré samples: an orbit's states at the peaks of one generic mixture of its components.

Every orbit that keeps moving has such peaks, so no section needs choosing. They make a cycle a
few points, which can be told from a neighbouring cycle's to within the solver's tolerance.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._dynamics.events.observers import Maxima
from jaxchain._dynamics.events.run import Spans, events_of
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._model.quantity import Quantities
from jaxchain._util.flags import Status

ESCAPES = (Status.DIVERGED, Status.STOPPED)


class PoincareSamples(NamedTuple):
    """Each member's last peaks, and how its run ended. The member is every array's first axis."""

    times: np.ndarray  # Of the last peaks, the latest first, and NaN after them.
    points: np.ndarray
    end: Ending

    @property
    def state(self) -> np.ndarray:
        return self.end.augmented[:, 0]

    @property
    def succeeded(self) -> np.ndarray:
        return self.end.status == Status.OK

    @property
    def has_escaped(self) -> np.ndarray:
        return np.isin(self.end.status, ESCAPES)


class PoincareSampler:
    """Runs a sweep's members, and records their Poincaré samples."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, model = sweep, sweep.model
        starts = {name: sweep.members.varied.get(name, x) for name, x in model.state.items()}
        sizes = sweep.layout.flat_state({name: np.max(np.abs(x)) for name, x in starts.items()})
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        widths = sweep.layout.flat_state({name: np.ptp(x) for name, x in starts.items()})
        # The scale on which the user looks at each component.
        self.spread: np.ndarray = np.where(widths > 0, widths, sizes)

        # Rounded, so that a slightly different grid of starts does not compile again.
        weights = np.random.default_rng(0).uniform(1, 2, len(sizes)) / 10 ** np.log10(sizes).round()

        def mixture(t: Any, y: Any, p: Any) -> Any:
            return (y * weights.astype(y.dtype)).sum()

        self._observer = Maxima(Quantities([mixture], model, sweep.field.dtype, "quantity"), 0.0)

    def sample(
        self, members: Member, span: np.ndarray, keep: int, progress: Progress = no_progress
    ) -> PoincareSamples:
        """The last `keep` peaks of each member in a run of this `span`."""
        events, end = events_of(self.sweep, self._observer, members, Spans(span), keep, progress)
        is_far = members.has_blown_up(end)
        first, last = (abs(at.augmented[:, 0]).max(axis=1) for at in (members, end))
        is_far &= last > 2 * first  # Still growing.
        end = end._replace(status=np.where(is_far, np.int8(Status.DIVERGED), end.status))
        newest = np.minimum(end.events, keep)[:, None] - 1
        backwards = np.arange(len(newest))[:, None], (newest - np.arange(keep)) % keep
        return PoincareSamples(events.time[backwards], events.state[backwards], end)
