"""Tells an escape to infinity from growth that ends.

No size is too large for an attractor, since it depends on the units. And exponential growth can
go on for long before it overflows. So a member that has grown by many decades is sent ahead, with
nothing to measure, to see whether it stops.
"""

import numpy as np

from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.guards import MAX_BUDGET
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.observer import Observer
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

FAR = 1e15  # Times its size at first: a component that still grows there may be escaping.
# Times the time so far. Growth as a power of time takes ever longer steps, and gets that far.
_FAR_AHEAD = 1e40
_SCHEDULE = np.array([_FAR_AHEAD**-0.5, 1])
_STILL_GROWING = 1e3  # From the first of those times to the second.
_STEPS = 40  # Times those of the run: enough to overflow, at the rate that it has shown.
_LEAST_STEPS = 5000


def with_escapes(sweep: Sweep, start: Member, end: Ending, growing: np.ndarray) -> Ending:
    """`end`, in which a member has diverged if a component that is `growing` never stops."""
    rows = np.flatnonzero(growing.any(axis=1) & (end.status == Status.OK))
    if not len(rows):
        return end
    ahead = take(start.continued_from(end), rows)
    steps = np.clip(_STEPS * end.steps[rows], _LEAST_STEPS, MAX_BUDGET / 2)
    ahead = ahead._replace(
        augmented=ahead.augmented[:, :1],
        tangent_basis=None,
        span=_FAR_AHEAD * ahead.t,
        max_steps=np.minimum(steps, ahead.max_steps),
    )
    states, last = sweep.integrate(Observer(), ahead, _SCHEDULE)
    with np.errstate(over="ignore", invalid="ignore"):
        grew = abs(last.augmented[:, 0]) > _STILL_GROWING * abs(ahead.augmented[:, 0])
        grows_on = abs(states[:, 1]) > _STILL_GROWING * abs(states[:, 0])
    never_stops = grows_on | (last.status == Status.DIVERGED)[:, None]
    status = end.status.copy()
    status[rows[(growing[rows] & grew & never_stops).any(axis=1)]] = Status.DIVERGED
    return end._replace(status=status)
