"""The equilibrium of each member of an ensemble, and whether it is stable."""

import functools
from typing import Unpack

import numpy as np
import xarray as xr

from jaxchain._backends.program import Progress
from jaxchain._bifurcation.spectrum import spectra_at
from jaxchain._ensemble.collect import collect
from jaxchain._ensemble.job import Job, Part, Variable
from jaxchain._ensemble.members import Over, members_of
from jaxchain._ensemble.placement import EnsembleOptions, split_placement
from jaxchain._integrate.settings import settings_of
from jaxchain._model.conserved import constraints_by_member
from jaxchain._model.derivatives import LARGE_TILE
from jaxchain._model.equations import Equations
from jaxchain._model.model import Model
from jaxchain._results.record import record
from jaxchain._util.errors import InputError, warn
from jaxchain._util.flags import EquilibriumType, Status, counts
from jaxchain._util.threads import run_on_threads

from .continua import NOT_ISOLATED
from .nearest import NearestSearch

_STARTS = 8  # For each member. It trades the time of a large grid against missing a nearer root.
_JACOBIAN_ENTRIES_A_THREAD = 2**16

_VARIABLES = {
    "state": Variable(("component",), np.float64, "equilibrium"),
    "eigenvalues": Variable(("order",), np.complex128, "eigenvalue of the Jacobian"),
    "stable": Variable((), bool, "whether every eigenvalue has a negative real part"),
    "unstable": Variable((), np.int16, "eigenvalues with a positive real part"),
    "type": Variable((), np.int8, "type of equilibrium", EquilibriumType.attributes()),
    "status": Variable((), np.int8, "how the search ended", Status.attributes()),
}


def stability(model: Model, over: Over = None, **options: Unpack[EnsembleOptions]) -> xr.Dataset:
    """For each member, the equilibrium nearest its initial state, with its eigenvalues.

    The result has `state`, `eigenvalues` (greatest real part first), `stable`, the number of
    `unstable` eigenvalues, `type` and `status`. "Nearest" means what it does for `equilibrium`,
    so where a species cannot persist, the equilibrium is one without it. Each member keeps its own
    conserved totals, whose eigenvalues are exactly zero and count in no verdict.

    Of the shared keywords, only `threads`, `progress`, `store` and `executor` have an effect.

    >>> from jaxchain import load
    >>> stability(load("hastings-powell"), {"b1": [2.0, 2.1, 2.2]}).stable.values.tolist()
    [True, True, False]
    """
    equations = Equations("stability", model)
    layout = equations.layout
    shared, placement = split_placement(options)
    members, settings = members_of(model, over), settings_of(shared, default_rtol=1e-6)
    if settings.extinct:
        raise InputError("stability integrates nothing, so none is removed. Leave out extinct.")
    # A face may be invariant only where some parameter, such as an inflow, is zero.
    varied = [entry for name in members.varied for entry in layout.entries_of(name)]
    zeroed = {name: 0.0 for name in varied if 0 in members.values_of(name)}
    faces = equations.faces(layout.flat_params(model.params | zeroed), LARGE_TILE, any_totals=True)

    def solve(numbers: np.ndarray) -> dict[str, np.ndarray]:
        starts, params = members.rows(numbers)
        field, constraints = equations.field, constraints_by_member(equations.field, starts, params)
        search = NearestSearch(equations, starts, params, constraints, LARGE_TILE)
        state, frame = search.search(faces, _STARTS), search.frame
        units = np.nan_to_num(frame.scale(state), nan=1)
        spectra = spectra_at(field, state, params, units, LARGE_TILE, None, constraints)
        status = np.where(np.isnan(state[:, 0]), Status.NO_EQUILIBRIUM, Status.OK)
        if (spectra.type == EquilibriumType.NON_HYPERBOLIC).any():
            status[search.not_isolated()] = Status.NOT_ISOLATED
        return {"state": state, "status": status, **spectra._asdict()}

    def work(numbers: np.ndarray, progress: Progress) -> Part:
        batches = np.split(numbers, range(each, len(numbers), each))
        parts = run_on_threads([functools.partial(solve, batch) for batch in batches])
        values = {name: np.concatenate([part[name] for part in parts]) for name in _VARIABLES}
        return Part(values, "newton")

    each = max(16, _JACOBIAN_ENTRIES_A_THREAD // layout.dimension**2)
    coords = {"component": list(layout.components), "order": np.arange(1, layout.dimension + 1)}
    attrs = {**record("stability", model), "threads": settings.threads}
    job = Job(work, _VARIABLES, coords, attrs, [equations.field], chunk=each * settings.threads)
    result = collect(members, job, placement, settings.progress, expected=(Status.NOT_ISOLATED,))
    if count := counts(result["status"]).get("not_isolated"):
        warn(
            f"For {count:,} of {members.count:,} members the equilibrium is {NOT_ISOLATED}. "
            "`status` says which they are."
        )
    return result
