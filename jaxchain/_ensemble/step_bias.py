"""The bias that the step leaves under noise, from paths that are run again in half steps.

Both runs have the same Brownian motion, so their difference varies far less than either does.
Richardson's extrapolation turns its mean into the bias.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxchain._integrate.member import Member
from jaxchain._model.field import Field
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._model.structure.noises import noises_of
from jaxchain._model.structure.signs import nonnegative
from jaxchain._model.structure.siphons import is_singular_at_zero
from jaxchain._util.errors import warn

from .job import Job
from .tally import EVENTS, Z95, summarised_in

SETTINGS = 4  # Of the parameters: the most at which it is measured.
_PAIRS, _SHARE = (64, 4096), 1 / 32  # Of paths in all, and of the members.
_MOST_STEPS = 20_000  # Of a path, if that keeps this from costing more than the run itself.
_TOLERATED = 0.01, 0.1  # Standard deviations. Between these, one standard error is.
_SOLVER_ERRORS = 100  # Times rtol: a smaller spread is the solver's.


class Bias(NamedTuple):
    """In standard deviations of the replicates, with the half-width of its 95% interval."""

    value: float
    error: float
    of: str

    @property
    def attrs(self) -> dict[str, Any]:
        return {"bias": self.value, "bias_error": self.error, "bias_of": self.of}


def weak_order(field: Field, params: np.ndarray, *, positive: bool, has_events: bool) -> float:
    """The power of the step at which the bias is sure to fall."""
    assert field.noise
    noises, ones = noises_of(field), np.ones((1, field.layout.dimension))
    if positive and not nonnegative(field, ones, params[None])[0, noises.moves.any(axis=1)].all():
        return 0.5  # The noise is reflected at zero.
    is_rough = is_singular_at_zero(field.noise, params[None])[0] or Discontinuities((field,))
    return 1.0 if has_events or is_rough or (noises.groups is None and noises.reads_state) else 2.0


def pairs_for(total: int, settings: int, chunk: int) -> int:
    """How many paths to run twice at each of these `settings`, in a run of so many members."""
    return max(min(int(np.clip(_SHARE * total, *_PAIRS)), chunk // 2) // settings, 4)


def measured_bias(
    work: Callable[[Member], Mapping[str, np.ndarray]],
    job: Job,
    sample: Member,
    settings: int,
    total: int,
) -> Bias:
    """The largest among the means and standard deviations of a job's variables, or among those
    that exceed their errors. The `sample` has equally many replicates at each setting. Warns if
    the bias is clear, and matters."""
    attrs, count = job.attrs, len(sample.t)
    if total < 3 * count and attrs["time"] != "auto":
        steps = (attrs["time"] + attrs.get("transient", 0)) / attrs["dt"]
        sample = sample._replace(span=sample.span * min(_MOST_STEPS / max(steps, 1), 1))
    halved = sample._replace(
        stochastic=sample.stochastic._replace(parts=2 * sample.stochastic.parts)
    )
    found = work(jax.tree.map(lambda *parts: np.concatenate(parts), sample, halved))
    factor, biases = 1 / (1 - 0.5 ** attrs["weak_order"]), [Bias(0.0, 0.0, "none")]
    for label, values in _statistics(job, found):
        coarse, fine = values.reshape(2, settings, count // settings).astype(float)
        biases += [
            Bias(factor * value, factor * error, f"{statistic} of {label}")
            for pair in zip(coarse, fine, strict=True)
            for statistic, value, error in _differences(*pair, attrs["rtol"])
        ]
    tolerated = np.clip(attrs.get("replicates", 1) ** -0.5, *_TOLERATED)
    # Two half-widths, since many are compared.
    clearest = max(biases, key=lambda bias: abs(bias.value) - 2 * bias.error)
    if abs(clearest.value) - 2 * clearest.error <= tolerated:
        return max(biases, key=lambda bias: (abs(bias.value) > bias.error, abs(bias.value)))
    warn(
        f"The step dt = {attrs['dt']:g} biases the {clearest.of} by {clearest.value:.2g} +- "
        f"{clearest.error:.1g} standard deviations of the replicates. Give a smaller dt."
    )
    return clearest


def _statistics(job: Job, found: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each number that a member gives, at the last output time, with its name."""
    for name in summarised_in(job.variables):
        dims, values = job.variables[name].dims, found[name]
        if dims[:1] == ("time",):
            dims, values = dims[1:], values[:, -1]
        labels = [f"{name} {label}" for label in job.coords[dims[0]]] if dims else [name]
        for label, column in zip(labels, values.reshape(len(values), -1).T, strict=True):
            if name in EVENTS:
                yield f"the share that have their {label}", ~np.isnan(column)
            yield label, column


def _differences(
    coarse: np.ndarray, fine: np.ndarray, rtol: float
) -> Iterator[tuple[str, float, float]]:
    """Those of the mean and of the standard deviation, over the latter, with their errors."""
    has_both = np.isfinite(coarse) & np.isfinite(fine)
    if has_both.sum() < max(len(has_both) / 2, 4):
        return
    both = np.stack([coarse[has_both], fine[has_both]])
    both /= max(abs(both).max(), np.finfo(float).tiny)
    deviations = both - both.mean(axis=1, keepdims=True)
    if not (spread := np.sqrt(np.mean(deviations**2))) > _SOLVER_ERRORS * rtol:
        return
    each = {"mean": both / spread, "standard deviation": 0.5 * (deviations / spread) ** 2}
    if np.isin(both, (0, 1)).all():  # A share's deviation follows from its mean.
        del each["standard deviation"]
    for statistic, (first, second) in each.items():
        change = first - second
        yield (
            statistic,
            float(change.mean()),
            float(Z95 * change.std(ddof=1) / np.sqrt(len(change))),
        )
