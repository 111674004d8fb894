"""Time averages and extremes."""

from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from jaxchain._backends.program import Progress
from jaxchain._ensemble.job import Variable
from jaxchain._ensemble.members import Over
from jaxchain._ensemble.placement import EnsembleOptions
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._model.model import Model
from jaxchain._model.quantity import Named, Quantities, functions_of
from jaxchain._util.flags import Status

from .quadrature import Quadrature
from .run import Spans, observed, spans_of, zero_underflowed


def averages(
    model: Model,
    over: Over = None,
    *,
    time: float | None = None,
    transient: float | None = None,
    of: Named | Sequence[Named] | Mapping[str, Named] | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """The `average`, `least` and `greatest` value of each component over `time`, after `transient`.

    `of` names other quantities: derivatives such as "z'", functions(t, y, p), or a dict of
    either. No trajectory is stored, and extremes between steps are found.

    >>> spring = Model(lambda t, y, p: (y[1], -y[0]), state={"x": 0.0, "v": 2.0})
    >>> result = averages(spring, time=np.pi, of={"square": lambda t, y, p: y[0] ** 2})
    >>> round(result.average.item(), 7), round(result.greatest.item(), 7)
    (2.0, 4.0)
    """
    sweep = Sweep("averages", model, over, options, default_rtol=1e-9)
    functions, dtype = (
        functions_of(sweep.model, [*sweep.layout.components] if of is None else of),
        sweep.field.dtype,
    )
    quantities = Quantities([*functions.values()], sweep.model, dtype, "quantity")
    quadrature = Quadrature(quantities)
    spans = spans_of(sweep, time, transient)

    def work(members: Member, progress: Progress) -> dict[str, np.ndarray]:
        own = Spans(*(length * members.span[0] for length in spans))
        (integral, least, greatest), end = observed(sweep, quadrature, members, own, 1, progress)
        found = {"average": integral / own.time, "least": least, "greatest": greatest}
        for name, values in found.items():
            found[name] = np.where((end.status == Status.OK)[:, None], values[:, 0], np.nan)
            zero_underflowed(sweep, found[name])
        return found | end.report

    variables = {
        "average": Variable(("component",), np.float64, "time average"),
        "least": Variable(("component",), dtype, "least value"),
        "greatest": Variable(("component",), dtype, "greatest value"),
    }
    return sweep.collect(
        work,
        variables,
        {"component": list(functions)},
        attrs=spans._asdict(),
        functions=[quantities],
        floats_per_member=6 * len(functions),
    )
