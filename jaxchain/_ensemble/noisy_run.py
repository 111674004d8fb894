"""What a sweep does for a model with noise: it chooses the step, measures its bias, and gives each
member its random numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._integrate.member import Member
from jaxchain._integrate.observer import Observer
from jaxchain._model.field import Field
from jaxchain._model.model import Model

from .job import Job
from .members import Members
from .noise_step_size import default_step
from .statistics import of_statistics
from .step_bias import SETTINGS, measured_bias, pairs_for, weak_order
from .stochastic import Stochastic

_PILOTS = 32  # Paths from which the step is chosen.

Work = Callable[[Member, Progress], Mapping[str, np.ndarray]]


class _Sweep(Protocol):
    model: Model
    field: Field
    members: Members

    def members_at(self, state: np.ndarray, params: np.ndarray, tangents: int) -> Member: ...
    def integrate(self, observer: Observer, members: Member, schedule: np.ndarray) -> Any: ...
    def forcing_periods(self, params: np.ndarray) -> np.ndarray: ...


@dataclass
class NoisyRun:
    """`distinct` are the members without their replicates, and `stop` has the conditions."""

    stochastic: Stochastic
    distinct: Members
    stop: Field | None
    has_events: bool

    def with_inputs(self, sweep: _Sweep, members: Member, numbers: np.ndarray) -> Member:
        keys = np.divmod(numbers, self.stochastic.replicates or 1)
        return self.stochastic.with_inputs(members, sweep.field, sweep.model.positive, keys)

    def prepared(self, sweep: _Sweep, job: Job, work: Work, tangents: int) -> tuple[Members, Job]:
        """What is to be collected, with a record of its noise: the replicates, or statistics."""
        replicates, seed, _, quantiles = self.stochastic
        attrs = {**job.attrs, "seed": seed, **({"replicates": replicates} if replicates else {})}
        job = replace(job, attrs=attrs)
        job = job if sweep.field.is_map else self._with_step(sweep, job, work, tangents)
        if quantiles is None:
            return sweep.members, job
        return self.distinct, of_statistics(job, replicates or 1, quantiles)

    def _with_step(self, sweep: _Sweep, job: Job, work: Work, tangents: int) -> Job:
        if self.stochastic.dt is None:
            self.stochastic = self.stochastic._replace(dt=self._default_step(sweep, job))
        params, total = sweep.members.least_params(), sweep.members.count
        positive, settings = sweep.model.positive, min(self.distinct.count, SETTINGS)
        order = weak_order(sweep.field, params, positive=positive, has_events=self.has_events)
        job = replace(job, attrs={**job.attrs, "dt": self.stochastic.dt, "weak_order": order})
        sample = self._sample(sweep, settings, pairs_for(total, settings, job.chunk), tangents)
        bias = measured_bias(lambda some: work(some, no_progress), job, sample, settings, total)
        return replace(job, attrs={**job.attrs, **bias.attrs})

    def _default_step(self, sweep: _Sweep, job: Job) -> float:
        settings, time = min(self.distinct.count, _PILOTS), job.attrs["time"]
        sample = self._sample(sweep, settings, _PILOTS // settings, 0)
        return default_step(
            sweep.field,
            self.stop,
            sample,
            lambda some, schedule: sweep.integrate(Observer(), some, schedule)[0],
            np.fmin.reduce(sweep.forcing_periods(sample.params)),
            None if time == "auto" else time,
        )

    def _sample(self, sweep: _Sweep, settings: int, replicates: int, tangents: int) -> Member:
        """Replicates of evenly spread members, whose noise does not depend on the seed."""
        numbers = np.linspace(0, self.distinct.count - 1, settings).astype(int).repeat(replicates)
        members = sweep.members_at(*self.distinct.rows(numbers), tangents)
        keys, own = (numbers, np.arange(len(numbers))), self.stochastic._replace(seed=0)
        return own.with_inputs(members, sweep.field, sweep.model.positive, keys)
