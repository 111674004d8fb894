"""The regime map, with the bifurcation curves that cross it."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy import ndimage

from jaxchain._dynamics.lyapunov.spectra import regimes
from jaxchain._ensemble.members import members_of
from jaxchain._ensemble.placement import EnsembleOptions
from jaxchain._model.box import Box
from jaxchain._model.equations import equations_in
from jaxchain._model.model import Model
from jaxchain._util.checks import finite_array
from jaxchain._util.errors import InputError
from jaxchain._util.flags import Regime
from jaxchain._util.threads import meanwhile

from .results.branch_record import BranchRecord
from .results.branch_rows import with_curves
from .results.source import Source
from .surveys.cycles import CycleSurvey
from .surveys.equilibria import EquilibriumSurvey, warn_of_caveats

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
    that leave double-Hopf, generalized Hopf and zero-Hopf points. That takes longer than the map.
    """
    grid = _grid(over)
    bounds = {name: (values.min(), values.max()) for name, values in grid.items()}
    equations, box = equations_in("atlas", model, bounds)
    source = Source(equations)
    members_of(model, grid)
    survey = EquilibriumSurvey(source, box, (0, 1), equations.params, every_equilibrium=True)
    scans = [partial(survey.scan, *line) for line in survey.grid(_LINES)]
    cycle_survey = CycleSurvey(source, survey)
    cycle_scans = [
        partial(cycle_survey.catch_up, n + 1) for n in range(len(scans) if cycles else 0)
    ]
    with meanwhile(scans + cycle_scans, has_room=options.get("threads") != 1):
        result = regimes(model, grid, time=time, transient=transient, patience=patience, **options)

    ordered = result["regime"].sortby(list(grid))
    axes, edge = [ordered[name].values for name in grid], _edge_of_steady(ordered.values)
    for _ in range(_EXTRA_LINES):
        edge &= ~_cells_near(survey.curves.branches, box, axes)
        if not edge.any():
            break
        pieces, _ = ndimage.label(edge, np.ones((3, 3)))
        largest = pieces == np.bincount(pieces[edge]).argmax()
        cells = np.argwhere(largest)
        across = int(np.ptp(cells, axis=0).argmin())
        survey.scan(across, axes[1 - across][int(np.median(cells[:, 1 - across]))])
        edge &= ~largest
    if cycles:
        cycle_survey.catch_up(len(survey.lines))
    curves = survey.curves.branches + cycle_survey.curves
    warn_of_caveats(survey.curves.caveats)
    return with_curves(result, curves, source).assign_attrs(verb="atlas")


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


def _edge_of_steady(codes: np.ndarray) -> np.ndarray:
    steady = codes == Regime.STEADY
    return steady & ndimage.binary_dilation(~steady)


def _cells_near(curves: list[BranchRecord], box: Box, axes: list[np.ndarray]) -> np.ndarray:
    """The cells within two of a curve that bounds a stable equilibrium."""
    crossed = np.zeros([len(axis) for axis in axes], bool)
    for curve in curves:
        count = len(curve.points)
        steps, fine = np.arange(count), np.linspace(0, count - 1, 16 * count)
        kept = np.interp(fine, steps, [point.unstable for point in curve.points]) < 1
        positions = np.array([point.params[box.columns] for point in curve.points]).T
        cells = [
            np.interp(np.interp(fine[kept], steps, values), axis, np.arange(len(axis)))
            .round()
            .astype(int)
            for values, axis in zip(positions, axes, strict=True)
        ]
        crossed[tuple(cells)] = True
    return ndimage.binary_dilation(crossed, np.ones((5, 5)))
