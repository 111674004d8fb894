"""Poincaré samples: an orbit's states at the peaks of one generic mixture of its components.

Under periodic forcing they are its states once in each period instead. Angles are reduced to one
turn. Every orbit that keeps moving has such peaks, so no section needs choosing. They make a cycle
a few points, which can be told from a neighbouring cycle's to within the solver's tolerance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._dynamics.escape import FAR, with_escapes
from jaxchain._dynamics.events.observers import Maxima
from jaxchain._dynamics.events.run import Spans, events_of
from jaxchain._dynamics.events.strobe import Strobe, with_strobe
from jaxchain._dynamics.focus import focused
from jaxchain._dynamics.roles import roles_of
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.observer import Observer
from jaxchain._model.quantity import Quantities
from jaxchain._model.structure.scales import scales_of
from jaxchain._util.flags import Status

ESCAPES = (Status.DIVERGED, Status.STOPPED)
# In radians. It is not round, so that no symmetric state is at a peak of the mixture.
_SHIFT = 0.7318
_ROWS_AT_ONCE = 2**14
_NEGLIGIBLE = 0.02  # Of the spread of the starts: the least range from which a tolerance is taken.


class PoincareSamples(NamedTuple):
    """Each member's last peaks, and how its run ended. The member is every array's first axis."""

    times: np.ndarray  # Of the last peaks, the latest first, and NaN after them.
    points: np.ndarray
    state: np.ndarray  # At the end.
    end: Ending

    @property
    def succeeded(self) -> np.ndarray:
        return self.end.status == Status.OK

    @property
    def has_escaped(self) -> np.ndarray:
        return np.isin(self.end.status, ESCAPES)


class PoincareSampler:
    """Runs a sweep's members, and records their Poincaré samples."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.roles, model = sweep, roles_of(sweep), sweep.model
        starts = [np.unique(sweep.members.values_of(name)) for name in sweep.layout.components]
        self.centre = np.array([np.median(values) for values in starts])
        # The scale on which the user looks at each component, or else that of its motion; and the
        # same where the starts lie closest, as they do at one end of a logarithmic grid.
        self.spread = np.array([np.ptp(values) for values in starts])
        if not self.spread.all():
            typical = model.replace(
                **sweep.layout.named_state(self.centre), **_typical_params(sweep)
            )
            self.spread = np.where(self.spread > 0, self.spread, scales_of(typical).range)
        closest = [len(x) * np.quantile(np.diff(x), 0.1) if len(x) > 1 else np.inf for x in starts]
        self.finest = np.minimum(self.spread, closest)

        # Rounded, so that a slightly different grid of starts does not compile again.
        weights = np.random.default_rng(0).uniform(1, 2, len(starts)) * ~self.roles.ignored
        weights /= 10 ** np.log10(self.spread).round()

        def mixture(t: Any, y: Any, p: Any) -> Any:
            for place, turn in self.roles.angles.items():
                y = y.at[place].set(turn / 6 * jnp.sin(2 * np.pi / turn * y[place] + _SHIFT))
            return (y * weights.astype(y.dtype)).sum()

        self.is_strobed = self.roles.forced and _are_periodic(sweep)
        self._observer: Observer = Strobe()
        if not self.is_strobed:
            self._observer = Maxima(
                Quantities([mixture], model, sweep.field.dtype, "quantity"), 0.0
            )

    def sample(
        self,
        members: Member,
        span: np.ndarray,
        keep: int,
        progress: Progress = no_progress,
        *,
        oscillates: np.ndarray | bool = False,
    ) -> PoincareSamples:
        """The last `keep` peaks of each member in a run of this `span`.

        The tolerances follow the motion in this run. Unless a member is known to be one that
        `oscillates`, they are no finer than tells attractors apart, since rest would be slow.
        """
        first, extent = members.augmented[:, 0], np.maximum(members.high - members.low, self.spread)
        margin = np.where(np.asarray(oscillates)[..., None], 0, _NEGLIGIBLE * self.finest)
        members = focused(self.sweep, members, first - margin, first + margin, extent)
        watched = members
        if self.is_strobed:
            watched = with_strobe(members, self.sweep.forcing_periods(members.params), 0)
        events, end = events_of(self.sweep, self._observer, watched, Spans(span), keep, progress)
        last = abs(self.remoteness(end.augmented[:, 0]))
        end = with_escapes(
            self.sweep, members, end, (last > FAR) & (last > 2 * abs(self.remoteness(first)))
        )
        newest = np.minimum(end.events, keep)[:, None] - 1
        backwards = np.arange(len(newest))[:, None], (newest - np.arange(keep)) % keep
        points, state = (
            self.roles.reduced(members.params, x)
            for x in (events.state[backwards], end.augmented[:, 0])
        )
        return PoincareSamples(events.time[backwards], points, state, end)

    def remoteness(self, states: np.ndarray) -> np.ndarray:
        """How far each component is from the starts, in units of their spread, with its sign."""
        with np.errstate(over="ignore"):
            offsets = (states - self.centre) / self.spread
        return self.roles.watched(np.where(self.sweep.full_turns < np.inf, 0, offsets))


def _are_periodic(sweep: Sweep) -> bool:
    """Whether every member's forcing has a period."""
    varies = any(name not in sweep.layout.components for name in sweep.members.varied)
    numbers = np.arange(sweep.members.count if varies else 1)
    parts = np.array_split(numbers, 1 + len(numbers) // _ROWS_AT_ONCE)
    return all((sweep.forcing_periods(sweep.members.rows(part)[1]) > 0).all() for part in parts)


def _typical_params(sweep: Sweep) -> dict[str, Any]:
    """The parameters of the middle member."""
    _, params = sweep.members.rows(np.array([sweep.members.count // 2]))
    return sweep.layout.param_values(params[0])
