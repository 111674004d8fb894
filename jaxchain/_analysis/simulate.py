"""States at given times."""

from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._ensemble.collect import Variable
from .._ensemble.loop import Member
from .._ensemble.members import Over
from .._ensemble.observer import Observer
from .._ensemble.settings import Options
from .._ensemble.sweep import Sweep
from .._errors import InputError, finite_array
from .._model.model import Model
from .._program import Progress


def simulate(
    model: Model, t: ArrayLike, over: Over = None, **options: Unpack[Options]
) -> xr.Dataset:
    """Integrate each member from time 0 to `t`: an end time, or an array of output times.

    The result has `state` (members..., [time], component). A member that fails has a nonzero
    `status`, and NaN at the times that it did not reach.

    >>> decay = Model(lambda t, y, p: -p["k"] * y, state={"x": 1.0}, params={"k": 1.0})
    >>> simulate(decay, 1.0, {"k": [1, 2]}).state.values.round(6).tolist()
    [[0.367879], [0.135335]]
    """
    sweep = Sweep("simulate", model, over, options, default_rtol=1e-9)
    times = finite_array("t", t)
    schedule = np.atleast_1d(times)
    if schedule[0] < 0 or (np.diff(schedule) < 0).any():
        raise InputError(
            "t must be zero or positive, and in increasing order: runs go forward from time 0. "
            "To go back in time, negate the field."
        )

    def work(members: Member, progress: Progress) -> dict[str, np.ndarray]:
        states, end = sweep.run(Observer(), members, schedule, progress)
        return {"state": states if times.ndim else states[:, 0], **end.report}

    dims = ("time", "component") if times.ndim else ("component",)
    return sweep.collect(
        work,
        {"state": Variable(dims, sweep.settings.dtype, "state")},
        {"time": times, "component": list(model.state)},
        attrs={"time": float(schedule[-1])},
        floats_per_member=len(schedule) * len(model.state),
    )
