"""Hopf and zero-eigenvalue surfaces in a box of three parameters, and the lines where they meet."""

import itertools

import numpy as np
import xarray as xr

from jaxchain._model.box import Box
from jaxchain._model.equations import equations_in
from jaxchain._model.frame import Frame
from jaxchain._model.layout import Bounds
from jaxchain._model.model import Model
from jaxchain._util.checks import counting_number
from jaxchain._util.errors import InputError
from jaxchain._util.progress import progress_bar

from .kinds import KINDS
from .region import Region
from .results.branch_record import BranchRecord
from .results.branch_rows import with_curves
from .results.source import Source
from .surveys.collection import CurveCollection
from .surveys.equilibria import EquilibriumSurvey, warn_of_caveats
from .surveys.triangulation import triangulated_pairs

_LINES = 3  # Scanned each way across a slice.
_MARGIN = 0.01  # Between the outer slices and the walls, where a model is often singular.
_FASTER = 1.001  # Times a pair's frequency. The margin keeps the pair itself out of those above it.


def surfaces(
    model: Model, bounds: Bounds, *, slices: int = 12, progress: bool | None = None
) -> xr.Dataset:
    """Where the equilibrium nearest the model's state bifurcates, over three parameters.

    The box is cut into `slices` along the first parameter. The curves in each are followed as by
    `follow`, and joined into triangles. So every vertex is exact, and the first parameter should
    be one that the surfaces run along, not across. The double-Hopf, zero-Hopf and Bogdanov-Takens
    lines are followed from where they meet a slice or a wall of the box.

    `plot` draws it in 3-D, and `branches` returns the lines and then the slices' curves.
    """
    equations, box = equations_in("surfaces", model, bounds)
    source, count = Source(equations), counting_number("slices", slices)
    if len(box.names) != 3 or count < 2:
        raise InputError(
            f"surfaces needs three parameters and two slices or more, not {len(box.names)} and "
            f"{count}. For two parameters, use atlas or follow."
        )
    fractions = np.linspace(_MARGIN, 1 - _MARGIN, count)
    planes = [(0, fraction) for fraction in fractions] + [
        *itertools.product((1, 2), (_MARGIN, 1 - _MARGIN))
    ]
    lines = CurveCollection(source, Region(equations, equations.varying(box.names), box, False))
    surveys = []
    with progress_bar("surfaces", len(planes), progress) as bar:
        for axis, fraction in planes:
            params, (one, other) = equations.params.copy(), sorted({0, 1, 2} - {axis})
            params[box.columns[axis]] = box.low[axis] + fraction * box.width[axis]
            surveys.append(
                survey := EquilibriumSurvey(
                    source, box, (one, other), params, every_equilibrium=False
                )
            )
            for line in survey.grid(_LINES):
                survey.scan(*line)
            special = [p for curve in survey.curves.branches for p in curve.special_points()]
            for point in special:
                if KINDS[point.kind].curve and box.surrounds(point.params):
                    lines.add(point)
            bar.update()
    if not any(survey.has_equilibria for survey in surveys):
        raise InputError(
            f"Newton's method found no equilibrium of {model.name} in this box. "
            "Give a nearer state with model.replace(...), or other bounds."
        )
    warn_of_caveats(
        lines.caveats + [caveat for survey in surveys[:count] for caveat in survey.curves.caveats]
    )

    sliced = [survey.curves.branches for survey in surveys[:count]]
    triangles, sheets = _mesh(sliced, box, equations.frame_at(equations.state))
    first_vertex = sum(len(line.points) for line in lines.branches)
    mesh = xr.Dataset(
        {
            "triangles": (
                ("triangle", "corner"),
                triangles + first_vertex,
                {"long_name": "rows of curve_step"},
            ),
            "surface": ("triangle", sheets, {"long_name": "connected surface that it lies on"}),
        },
        {"axis": list(box.names), "low": ("axis", box.low), "high": ("axis", box.high)},
        {"verb": "surfaces", "slices": count},
    )
    return with_curves(mesh, [*lines.branches, *itertools.chain(*sliced)], source)


def _mesh(
    sliced: list[list[BranchRecord]], box: Box, frame: Frame
) -> tuple[np.ndarray, np.ndarray]:
    """Triangles over the curves' steps, counted through all of them, and each one's surface."""
    curves = [*itertools.chain(*sliced)]
    lengths = [len(curve.points) for curve in curves]
    first_step = dict(zip(curves, np.cumsum([0, *lengths]), strict=False))
    surface = {curve: number for number, curve in enumerate(curves)}
    strips = []
    for near, far in itertools.pairwise(sliced):
        features = [[_features(curve, box, frame) for curve in side] for side in (near, far)]
        for i, j, corners in triangulated_pairs(*features):
            a, b = near[i], far[j]
            count = len(a.points)
            offsets = np.where(corners < count, first_step[a], first_step[b] - count)
            strips.append((a, corners + offsets))
            surface = {c: surface[a] if n == surface[b] else n for c, n in surface.items()}
    numbers = [np.full(len(corners), surface[curve]) for curve, corners in strips]
    triangles = np.concatenate([np.empty((0, 3), int), *(corners for _, corners in strips)])
    _, sheets = np.unique(np.concatenate([np.empty(0, int), *numbers]), return_inverse=True)
    return triangles, sheets


def _features(curve: BranchRecord, box: Box, frame: Frame) -> np.ndarray:
    """For each point, its position in the slice, then its state, kind and pair: (point, feature).

    The later features keep different surfaces apart.
    """
    position = np.array([point.params[box.columns[1:]] for point in curve.points]) / box.width[1:]
    states = np.array([point.state - frame.origin for point in curve.points])
    own = [point for point in curve.points if point.kind == curve.kind]
    # A pair's frequency may change fast between slices, but not its rank among the eigenvalues.
    # They are ranked by size, since a faster pair may turn real.
    ranks = [(abs(p.eigenvalues) > _FASTER * p.frequencies[0]).sum() for p in own if p.frequencies]
    tags = [curve.kind == "hopf", 0.125 * np.median(ranks or [0])]
    return np.column_stack(
        [position, 0.3 * np.arcsinh(states / frame.unit), np.tile(tags, (len(curve.points), 1))]
    )
