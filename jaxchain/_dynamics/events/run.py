"""Runs members through a transient, and then under an observer."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxchain._backends.program import Progress, no_progress
from jaxchain._dynamics.roles import roles_of
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate import populations
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.observer import Observer
from jaxchain._model.model import time_of
from jaxchain._model.structure.dependence import dependence_of
from jaxchain._model.structure.graph import graph_of
from jaxchain._util.checks import positive_number
from jaxchain._util.flags import Status
from jaxchain._util.pytrees import PyTree

from .observers import Event
from .transient import transient_of


class Spans(NamedTuple):
    """The length of the measured run, and of the transient before it."""

    time: Any  # One number, or one for each member.
    transient: float = 0.0


def spans_of(sweep: Sweep, time: Any, transient: Any) -> Spans:
    """The user's `time` and `transient`, checked."""
    time = positive_number("time", time_of(sweep.model, "time", time))
    discarded = positive_number("transient", 0 if transient is None else transient, or_zero=True)
    sweep.check_times(time=time, transient=discarded)
    return Spans(time, discarded)


def observed(
    sweep: Sweep,
    observer: Observer,
    members: Member,
    spans: Spans,
    intervals: int,
    progress: Progress,
) -> tuple[PyTree, Ending]:
    """The observer's rows after the transient. They mean nothing unless the member got there."""
    ones, schedule = np.ones_like(members.t), np.ones(intervals)
    if not spans.transient:
        return sweep.integrate(
            observer, members._replace(span=spans.time * ones), schedule, progress
        )
    part = spans.transient / (spans.transient + spans.time)
    members = members._replace(span=spans.transient * ones)
    early = transient_of(sweep, members, lambda fraction: progress(part * fraction))
    arrived = early.status == Status.OK
    members = members.continued_from(early)._replace(span=spans.time * arrived)
    rows, end = sweep.integrate(
        observer, members, schedule, lambda s: progress(part + (1 - part) * s)
    )
    status = np.where(arrived, end.status, early.status)
    return rows, end._replace(status=status, steps=early.steps + end.steps)


def events_of(
    sweep: Sweep,
    observer: Observer,
    members: Member,
    spans: Spans,
    keep: int,
    progress: Progress = no_progress,
) -> tuple[Event, Ending]:
    """The last `keep` events (member, event, ...) in order, with NaN after them."""
    # The rows are a ring buffer, with one more place for the interval that ends with no event.
    ring, end = observed(sweep, observer, members, spans, keep + 1, progress)
    counts = end.events.astype(np.int64)
    kept = np.minimum(counts, keep)
    numbers = np.arange(kept.max())
    places = np.arange(len(counts))[:, None], ((counts - kept)[:, None] + numbers) % (keep + 1)

    def in_order(leaf: np.ndarray) -> np.ndarray:
        ordered = np.full((len(counts), keep, *leaf.shape[2:]), np.nan, leaf.dtype)
        filled = ordered[:, : len(numbers)]
        filled[:] = leaf[places]
        filled[numbers >= kept[:, None]] = np.nan
        return ordered

    events = jax.tree.map(in_order, ring)
    zero_underflowed(sweep, events.state[:, : len(numbers)])
    return events, end._replace(events=counts)


def zero_underflowed(sweep: Sweep, values: np.ndarray) -> None:
    """Sets to zero, in place, what comes from a population that is below the float range."""
    if sweep.model.positive or sweep.settings.atol is None:
        values[abs(values) <= populations.negligible(sweep.settings.dtype)] = 0


def end_state(end: Ending) -> np.ndarray:
    """The last states (member, component), with NaN for a member that failed."""
    succeeded = np.isin(end.status, (Status.OK, Status.STOPPED))
    return np.where(succeeded[:, None], np.where(end.underflowed, 0, end.augmented[:, 0]), np.nan)


def in_phase(sweep: Sweep, members: Member, origins: np.ndarray, former: np.ndarray) -> Member:
    """Members that come from the `former` parameters, with the time and the clocks rescaled, so
    that a forcing whose period has changed keeps its phase. `origins` are their first states."""
    if roles_of(sweep).autonomous or sweep.field.is_map:
        return members
    periods = [sweep.forcing_periods(params) for params in (members.params, former)]
    ratio, augmented = np.nan_to_num(periods[0] / periods[1], nan=1.0), members.augmented.copy()
    graph, roles = graph_of(sweep.field), dependence_of(sweep.field)
    for clock in np.flatnonzero(roles.clocks & ~roles.counters) if (ratio != 1).any() else ():
        new, old = (graph.at_params([graph.rhs[clock]], p)[0] for p in (members.params, former))
        elapsed = augmented[:, 0, clock] - origins[:, clock]
        augmented[:, 0, clock] += elapsed * np.where(ratio != 1, ratio * new / old - 1, 0)
    return members._replace(t=members.t * ratio, augmented=augmented)


def perturbed(sweep: Sweep, members: Member, towards: np.ndarray, fraction: float) -> Member:
    """The members, moved by a small fraction of the way `towards` other states.

    A state that is carried to other parameters could sit for ever on an equilibrium that has
    lost its stability, or lack a species that could now invade. Clocks keep their phase.
    """
    roles = roles_of(sweep)
    change = roles.watched(roles.wrapped(members.params, towards - members.augmented))
    augmented = members.augmented + fraction * change
    return members._replace(
        augmented=augmented,
        underflowed=0 * members.underflowed,
        lost=0 * members.lost,
        longest_step=0 * members.longest_step,
    )
