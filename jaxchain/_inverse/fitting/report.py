"""A search's finalists as the result of `fit`, with its warnings."""

import numpy as np
import xarray as xr

from jaxchain._model.model import Model
from jaxchain._util.errors import warn
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .doubts import is_vague, misfits, uncertainty_of
from .search import Search, Trials

_AS_GOOD = 4  # In deviance: within two standard errors.


def reported(model: Model, search: Search, finalists: Trials) -> xr.Dataset:
    cut, free, best = search.segments, search.free, take(finalists, slice(1))
    data, box, face, count = cut.data, cut.box, cut.face, len(model.state)
    [scatter], total = search.scatter(best), data.counts.sum()
    noise = scatter * np.sqrt(total / (total - free.sum())) if data.noise is None else data.noise
    errors, correlation = uncertainty_of(search.information(best, noise))

    names = np.array([*model.state, *box.names])[free]
    is_parameter = (np.arange(len(free)) >= count)[free]
    firsts = face.states(finalists.nodes[:, 0])
    values = np.hstack([firsts, box.at(finalists.shares)])[:, free]
    units = np.append(face.units(firsts[0]), box.derivatives_at(best.shares[0]))[free]
    places = np.hstack([finalists.nodes[:, 0], finalists.shares])[:, free]

    deviance = search.deviance(finalists)
    as_good = (deviance < deviance[0] + _AS_GOOD) & search.is_whole(finalists)
    differs = as_good[:, None] & (abs(places - places[0]) > np.maximum(5 * errors, 1e-3))
    # Wide bounds must not excuse an error that is larger than a positive quantity itself.
    is_positive = np.append(np.zeros(count), box.low)[free] > 0
    vague = is_vague(errors, is_parameter) | (is_positive & (errors * units > values[0]))
    converged = bool(best.at_rest[0] and search.is_whole(best)[0])
    residuals = -cut.by_row(best.at.misses[0, ..., 0]) / noise

    if not converged:
        is_whole = search.is_whole(best)[0]
        cause = "was still improving" if is_whole else "could not join its segments into one orbit"
        warn(
            f"The fit {cause}, so it is no maximum of the likelihood. The model may not be able "
            "to follow these data. Look at the plot; try more starts, or other bounds."
        )
    if (unsure := names[vague & is_parameter]).size:
        others = names[np.isinf(errors) & ~is_parameter].tolist()
        with_state = f", or from the initial {', '.join(others)}" if others else ""
        what = "determine {}" if len(unsure) == 1 and not others else "tell {} apart" + with_state
        warn(
            f"The data cannot {what.replace('{}', ' and '.join(unsure), 1)}: other values fit as "
            "well. Fix a parameter, observe more, or say which initial values are known."
        )
    for rival in np.flatnonzero((differs & is_parameter & ~vague).any(axis=1))[:1]:
        pairs = zip(names[is_parameter], values[rival, is_parameter], strict=True)
        where = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
        warn(f"The data cannot tell this fit from another, at {where}. Narrow the bounds to one.")
    is_natural = ~is_parameter & (values[0] == 0)  # As for a species that is absent at first.
    if (bounded := names[search.is_on_a_bound(places[0]) & ~vague & ~is_natural]).size:
        warn(
            f"The estimate of {', '.join(bounded)} is on a bound, where its standard error does "
            "not hold. Widen the bounds if the value could lie beyond."
        )
    for text in misfits(data, residuals, scatter):
        warn(text)

    times, curves, states, fitted = cut.orbit(best.nodes[0], best.shares[0])
    order = np.argsort(~is_parameter, kind="stable")
    by_row = ("observation", "series")
    variables = {
        "estimate": ("free", values[0, order]),
        "error": ("free", (errors * units)[order]),
        "identified": ("free", ~(vague | differs.any(axis=0))[order]),
        "correlation": (("free", "other"), correlation[order][:, order]),
        "noise": ("series", noise),
        "log": ("series", data.logs),
        "observed": (by_row, data.values),
        "fitted": (by_row, np.exp(fitted, out=fitted, where=data.logs)),
        "residual": (by_row, residuals),
        "curve": (("time", "series"), np.exp(curves, out=curves, where=data.logs)),
        "state": (("time", "component"), states),
        "status": ((), np.int8(Status.OK), Status.attrs()),
        "converged": ((), converged),
    }
    coords = {"free": names[order], "series": data.names, "observation": data.times}
    coords |= {"time": times, "component": list(model.state)}
    return xr.Dataset(variables, coords)
