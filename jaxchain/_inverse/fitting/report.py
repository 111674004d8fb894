"""The dataset of a `Fit`, and its warnings, from the fits that the search ended with."""

import numpy as np
import xarray as xr

from jaxchain._model.layout import Layout
from jaxchain._numerics.log_coordinates import from_logs
from jaxchain._util.errors import warn
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import take

from .diagnostics import acts, is_poorly_determined, residual_warnings, uncertainty_of
from .penalty import FitIterates, PenaltyMethod

_EQUIVALENT_DEVIANCE = 4  # A fit that is worse by less is within two standard errors of the best.
# Such a fit is another minimum if it lies this many standard errors away, and also this far in the
# search's coordinates. On exact data the errors vanish, and one minimum would count as several.
_DISTINCT_ERRORS, _DISTINCT_DISTANCE = 5, 1e-3


def fit_dataset(layout: Layout, method: PenaltyMethod, fits: FitIterates) -> xr.Dataset:
    """The first of `fits`, which is the best, with its errors, residuals and orbit.

    It warns of whatever makes those unreliable. The other fits show whether the best is unique.
    """
    shooting, free, best = method.segments, method.free, take(fits, slice(1))
    data, box, face, n = shooting.data, shooting.box, shooting.face, layout.dimension
    [rms], total = method.rms_residuals(best), data.counts.sum()
    noise = data.noise
    if noise is None:  # An unknown that acts on no series, such as a counter, takes no freedom.
        noise = rms * np.sqrt(total / (total - acts(method.information(best, rms)).sum()))
    errors, correlation = uncertainty_of(method.information(best, noise))

    names = np.array([*layout.components, *box.names])[free]
    is_parameter = (np.arange(len(free)) >= n)[free]
    initial_states = face.states(fits.nodes[:, 0])
    values = np.hstack([initial_states, box.at(fits.fractions)])[:, free]
    units = np.append(face.units(initial_states[0]), box.derivatives_at(best.fractions[0]))[free]
    unknowns = np.hstack([fits.nodes[:, 0], fits.fractions])[:, free]

    deviance = method.deviance(fits)
    is_equivalent = (deviance < deviance[0] + _EQUIVALENT_DEVIANCE) & method.is_continuous(fits)
    resolution = np.maximum(_DISTINCT_ERRORS * errors, _DISTINCT_DISTANCE)
    differs = is_equivalent[:, None] & (abs(unknowns - unknowns[0]) > resolution)
    # Wide bounds must not excuse an error that is larger than a positive quantity itself.
    is_positive = np.append(np.zeros(n), box.low)[free] > 0
    undetermined = is_poorly_determined(errors, is_parameter)
    undetermined |= is_positive & (errors * units > values[0])
    is_joined = method.is_continuous(best)[0]
    converged = bool(best.converged[0] and is_joined)
    residuals = -shooting.by_row(best.linearised.residuals[0, ..., 0]) / noise

    if not converged:
        cause = "was still improving" if is_joined else "could not join its segments into one orbit"
        warn(
            f"The fit {cause}, so it is no maximum of the likelihood. The model may not be able "
            "to follow these data. Look at the plot; try more starts, or other bounds."
        )
    if (unidentified := names[undetermined & is_parameter]).size:
        others = names[np.isinf(errors) & ~is_parameter].tolist()
        with_state = f", or from the initial {', '.join(others)}" if others else ""
        listed, is_alone = " and ".join(unidentified), len(unidentified) == 1 and not others
        what = f"determine {listed}" if is_alone else f"tell {listed} apart{with_state}"
        warn(
            f"The data cannot {what}: other values fit as well. Fix a parameter, observe more, or "
            "say which initial values are known."
        )
    for alternative in np.flatnonzero((differs & is_parameter & ~undetermined).any(axis=1))[:1]:
        pairs = zip(names[is_parameter], values[alternative, is_parameter], strict=True)
        where = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
        warn(f"The data cannot tell this fit from another, at {where}. Narrow the bounds to one.")
    is_absent = ~is_parameter & (values[0] == 0)  # As for a species that is absent at first.
    if (bounded := names[method.is_on_a_bound(unknowns[0]) & ~undetermined & ~is_absent]).size:
        warn(
            f"The estimate of {', '.join(bounded)} is on a bound, where its standard error does "
            "not hold. Widen the bounds if the value could lie beyond."
        )
    for text in residual_warnings(data, residuals, rms):
        warn(text)

    times, curves, states, fitted = shooting.orbit(best.nodes[0], best.fractions[0])
    order = np.argsort(~is_parameter, kind="stable")
    by_row = ("observation", "series")
    variables = {
        "estimate": ("free", values[0, order]),
        "error": ("free", (errors * units)[order]),
        "identified": ("free", ~(undetermined | differs.any(axis=0))[order]),
        "correlation": (("free", "other"), correlation[order][:, order]),
        "noise": ("series", noise),
        "log": ("series", data.logs),
        "observed": (by_row, data.values),
        "fitted": (by_row, from_logs(fitted, data.logs)),
        "residual": (by_row, residuals),
        "curve": (("time", "series"), from_logs(curves, data.logs)),
        "state": (("time", "component"), states),
        "status": ((), np.int8(Status.OK), Status.attributes()),
        "converged": ((), converged),
    }
    coords = {"free": names[order], "series": data.names, "observation": data.times}
    coords |= {"time": times, "component": list(layout.components)}
    return xr.Dataset(variables, coords)
