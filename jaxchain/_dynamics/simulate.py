"""States at given times."""

from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxchain._backends.program import Progress
from jaxchain._ensemble.job import Variable
from jaxchain._ensemble.members import Over
from jaxchain._ensemble.placement import EnsembleOptions
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._integrate.observer import Observer
from jaxchain._model.model import Model, time_of
from jaxchain._model.quantity import Quantities, function_of
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError


def simulate(
    model: Model, t: ArrayLike | None = None, over: Over = None, **options: Unpack[EnsembleOptions]
) -> xr.Dataset:
    """Integrate each member from time 0 to `t`: an end time, or an array of output times.

    The result has `state` (members..., [time], component). A member that fails has a nonzero
    `status`, and NaN at the times that it did not reach. The model's `aux` quantities, if it has
    any, are in `aux` (members..., [time], quantity). `t` may be left out if the model has a `time`.

    >>> decay = Model(lambda t, y, p: -p["k"] * y, state={"x": 1.0}, params={"k": 1.0})
    >>> simulate(decay, 1.0, {"k": [1, 2]}).state.values.round(6).tolist()
    [[0.367879], [0.135335]]
    """
    sweep = Sweep("simulate", model, over, options, default_rtol=1e-9, prefers_taylor=True)
    model = sweep.model
    times = finite_array("t", time_of(model, "t", t))
    schedule = np.atleast_1d(times)
    if schedule[0] < 0 or (np.diff(schedule) < 0).any():
        raise InputError(
            "t must be zero or positive, and in increasing order: runs go forward from time 0. "
            "To go back in time, negate the field."
        )

    sweep.check_times(t=times)
    dtype, lead = sweep.settings.dtype, ("time",) * times.ndim
    variables = {"state": Variable((*lead, "component"), dtype, "state")}
    coords, aux = {"time": times, "component": list(sweep.layout.components)}, list[Quantities]()
    if model.aux:
        variables["aux"] = Variable((*lead, "quantity"), dtype, "aux quantity")
        coords["quantity"], aux = (
            list(model.aux),
            [Quantities([function_of(model, f) for f in model.aux.values()], model, dtype, "aux")],
        )

    def work(members: Member, progress: Progress) -> dict[str, np.ndarray]:
        states, end = sweep.integrate(Observer(), members, schedule, progress)
        found = {"state": states}
        for quantities in aux:
            rows = (
                np.tile(schedule, len(states)),
                states.reshape(-1, sweep.layout.dimension),
                members.params,
                np.arange(len(states)).repeat(len(schedule)),
            )
            found["aux"] = quantities.at(*rows).reshape(*states.shape[:2], -1)
        return {name: v if times.ndim else v[:, 0] for name, v in found.items()} | end.report

    width = sweep.layout.dimension + bool(aux) * (2 + 2 * len(model.aux))
    return sweep.collect(
        work,
        variables,
        coords,
        attrs={"time": float(schedule[-1])},
        functions=aux,
        floats_per_member=len(schedule) * width,
    )
