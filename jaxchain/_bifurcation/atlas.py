"""The regime map, with the bifurcation curves that cross it."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxchain._dynamics.lyapunov.spectra import regimes
from jaxchain._ensemble.members import members_of
from jaxchain._ensemble.placement import EnsembleOptions
from jaxchain._model.equations import equations_in
from jaxchain._model.model import Model
from jaxchain._results.record import CAVEATS, SMALL_REGIONS
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Regime
from jaxchain._util.threads import meanwhile

from .results.branch_rows import with_curves
from .results.source import Source
from .shooting.scope import needs_shooting
from .surveys.cycles import CycleSurvey
from .surveys.equilibria import EquilibriumSurvey, warn_of_caveats
from .surveys.patches import RegimeMap, edge_of, largest_piece

_CELLS = 128  # Along a range that is given by its ends.
_LINES = 4  # Scanned each way across the map, before the map is consulted.
# The most that are scanned where the steady region has an edge that no curve explains.
_EXTRA_LINES = 12


def atlas(
    model: Model,
    over: Mapping[str, Any],
    *,
    cycles: bool = False,
    time: float | None = None,
    transient: float | None = None,
    patience: float | None = None,
    **options: Unpack[EnsembleOptions],
) -> xr.Dataset:
    """`regimes` over two parameters, with the fold, branch-point and Hopf curves of the equilibria.

    Each parameter has a range `(low, high)`, which gets 128 cells, or an array of values. `plot`
    draws the curves and their codimension-2 points over the map, and `branches` returns them.

    The curves come from every equilibrium on a few lines across the map, and on more lines where
    the steady region has an edge that no curve explains. A small closed curve of an unstable
    equilibrium can lie between the lines, and is then missed.

    With `cycles`, it also follows the cycles from the Hopf points on those lines, and adds the
    curves of their folds, first two doublings, torus points, invasions and connections, and those
    that leave points of codimension 2. It adds the curves round each cycle that has a thousandth of
    the map or more. That takes longer than the map. A periodically forced model has only those, and
    so has one with jumps. A map has those, and the curves of its fixed points.
    """
    grid = _grid(over)
    bounds = {name: (values.min(), values.max()) for name, values in grid.items()}
    equations, box = equations_in("atlas", model, bounds, takes_forcing=True)
    source, cycles = Source(equations), cycles or equations.is_forced or needs_shooting(model)
    members_of(model, grid)
    survey = EquilibriumSurvey(source, box, (0, 1), equations.params, every_equilibrium=True)
    lines = [] if equations.is_forced or model.jumps else survey.grid(_LINES)
    cycle_survey = CycleSurvey(source, survey)
    scan = cycle_survey.scan_fixed_points if model.discrete else survey.scan
    scans = [partial(scan, *line) for line in lines]
    cycle_scans = [partial(cycle_survey.catch_up, n + 1) for n in range(len(scans) * cycles)]
    with meanwhile(scans + cycle_scans, has_room=options.get("threads") != 1):
        result = regimes(model, grid, time=time, transient=transient, patience=patience, **options)

    regime_map = RegimeMap(result, box)
    edge = edge_of(regime_map.regime == Regime.STEADY)
    for _ in range(_EXTRA_LINES * bool(lines)):
        edge &= ~regime_map.cells_near(
            survey.curves.branches + cycle_survey.curves * model.discrete
        )
        if not len(cells := np.argwhere(largest := largest_piece(edge))):
            break
        across = int(np.ptp(cells, axis=0).argmin())
        scan(across, regime_map.axes[1 - across][int(np.median(cells[:, 1 - across]))])
        edge &= ~largest
    attrs: dict[str, Any] = {"verb": "atlas"}
    if cycles:
        cycle_survey.catch_up(len(survey.lines))
        attrs[SMALL_REGIONS] = cycle_survey.add_from_map(regime_map)
    if caveats := [*dict.fromkeys(survey.curves.caveats)]:
        attrs[CAVEATS] = json.dumps(caveats)
    warn_of_caveats(caveats, f"; the result's attribute {CAVEATS} has them all")
    return with_curves(result, survey.curves.branches + cycle_survey.curves, source).assign_attrs(
        attrs
    )


def _grid(over: Any) -> dict[str, np.ndarray]:
    """Each parameter's values: those given, or even ones if two ends are given."""
    if not isinstance(over, Mapping) or len(over) != 2:
        raise InputError(
            "atlas needs two parameters with their ranges, as in {'b1': (2, 6), 'd2': (0.004, "
            "0.014)}. For one, use regimes and follow; for three, surfaces."
        )
    grid = {name: finite_array(name, values) for name, values in over.items()}
    for name, values in grid.items():
        if values.min() == values.max():
            raise InputError(f"{name} needs a range (low, high), or an array of different values.")
    return {name: np.linspace(v[0], v[1], _CELLS) if len(v) == 2 else v for name, v in grid.items()}
