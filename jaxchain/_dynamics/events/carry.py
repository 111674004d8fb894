"""Sweeps in which each member starts where the one at the previous parameter value ended."""

from collections.abc import Callable

import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Ending, Member
from jaxchain._util.errors import InputError, unknown
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .run import in_phase, perturbed

SWEEPS = ["up", "down"]
_PERTURBATION = 1e-6  # Far above rounding, and too small to change the basin.

Work = Callable[[Member, Progress], tuple[dict[str, np.ndarray], Ending]]


def check_carry(sweep: Sweep, name: object) -> None:
    """Refuses a `carry` that is not a parameter along a dimension of the grid."""
    swept = [dim for dim in sweep.members.dims if dim in sweep.model.params]
    if not swept:
        raise InputError(
            "carry needs a parameter that varies on a grid, as in "
            "over={'b1': np.linspace(2, 3, 100)}, carry='b1'."
        )
    if name not in swept:
        raise unknown("parameter to carry along", name, swept)


def carried(
    sweep: Sweep, name: str, work: Work, members: Member, progress: Progress
) -> dict[str, np.ndarray]:
    """What `work` returns for the whole grid, as (member, sweep, ...)."""
    grid = np.arange(sweep.members.count).reshape(sweep.members.shape)
    lines = np.moveaxis(grid, sweep.members.dims.index(name), 0)
    lines = lines.reshape(len(sweep.members.varied[name]), -1)
    if sweep.members.varied[name].ndim == 1:  # A stack of arrays is taken in its own order.
        lines = lines[np.argsort(sweep.members.varied[name], kind="stable")]
    stages, ways = np.hstack([lines, lines[::-1]]), np.repeat([0, 1], lines.shape[1])

    results: dict[str, np.ndarray] = {}
    end = None
    for number, rows in enumerate(stages):
        start = take(members, rows)
        if end is not None:
            goes_on = end.status == Status.OK
            augmented = np.where(goes_on[:, None, None], end.augmented, start.augmented)
            # Forcing keeps its phase only if the clock runs on.
            is_timed = sweep.field.reads_time or sweep.verb == "strobe"
            first, clock = start.augmented, end.t * goes_on if is_timed else start.t
            start = perturbed(
                sweep, start._replace(augmented=augmented, t=clock), first, _PERTURBATION
            )
            start = in_phase(sweep, start, first[:, 0], members.params[stages[number - 1]])
        values, end = work(start, no_progress)
        for key, value in values.items():
            if key not in results:
                results[key] = np.empty((grid.size, 2, *value.shape[1:]), value.dtype)
            results[key][rows, ways] = value
        progress((number + 1) / len(stages))
    return results
