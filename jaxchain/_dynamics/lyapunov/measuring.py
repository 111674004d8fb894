"""The spectra and regimes of a chunk of members, whatever their totals, counters and clocks."""

from functools import partial

import jax
import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._dynamics.roles import roles_of
from jaxchain._ensemble.sweep import Sweep
from jaxchain._integrate.member import Member
from jaxchain._model.structure.totals import totals_by_member
from jaxchain._util.pytrees import put, take

from .horizon import AdaptiveHorizon, Horizon, blank_results
from .subspace import tangent_bases, with_fresh_vectors


def measure(
    sweep: Sweep, horizon: Horizon, members: Member, progress: Progress, *, goes_on: bool = False
) -> tuple[dict[str, np.ndarray], Member]:
    """Each member's variables, and the members, which are at their ends if the run `goes_on`."""
    roles, states = roles_of(sweep), members.augmented[:, 0]
    results, done = blank_results(horizon, members), 0.0
    ends = jax.tree.map(np.array, members) if goes_on else members
    members = members._replace(relative=1.0 * sweep.relative(states, members.params))
    totals = totals_by_member(sweep.field, members.params)
    is_reduced = np.asarray(totals.any(axis=(1, 2)) | roles.ignored.any())
    # Members with nothing to leave out have a faster program, whatever their neighbours need.
    for rows in filter(len, map(np.flatnonzero, (~is_reduced, is_reduced))):
        share = len(rows) / len(states)
        some = take(members, rows) if share < 1 else members
        if is_reduced[rows[0]]:
            bases = tangent_bases(totals[rows], roles.ignored, states[rows])
            some = with_fresh_vectors(some._replace(tangent_basis=bases))
        runs = AdaptiveHorizon(sweep, roles, horizon, some, partial(_show, progress, done, share))
        runs.run()
        put(results, rows, runs.results)
        for active, last, has_ended in runs.history if goes_on else ():
            ended = take(last._replace(tangent_basis=None, relative=0 * last.relative), has_ended)
            put(ends, rows[active[has_ended]], ended)
        done += share
    return results, ends


def _show(progress: Progress, done: float, share: float, fraction: float) -> None:
    progress(done + share * fraction)
