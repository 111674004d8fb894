"""The table of the kinds of result, in which plots, summaries, tables and files look a result up.

A row only names its functions, which live in the layers above: in `_plot.PLOTTERS`,
`_plot.datasets.DRAWERS`, `_cli.summary.SUMMARIES`, `_cli.saved.POINT_LISTS` and
`_io.stored.CODECS`. To add a kind, add its row, any function that it names, and an example to
tests/io/test_kinds.py.
"""

import math
from collections.abc import Mapping
from typing import Any, overload

import xarray as xr

from jaxchain._util.format import DESCENTS, HOLDS, ORBITS

from .record import ResultRecord
from .row import (
    HAS_COMPONENTS,
    HAS_CYCLES,
    HAS_ORBITS,
    HAS_WORDS,
    MANY_COMPONENTS,
    MANY_TIMES,
    UNORDERED,
    DatasetKind,
    ObjectKind,
    Picture,
)

_SOME = 1, math.inf
_EXTINCTION = Picture("extinction", ("extinction_time",), names=_SOME)
_STOP = Picture("stop", ("stop_time",), names=_SOME)
_OUTCOMES = (_EXTINCTION, Picture("richness", ("extinction_time",), names=_SOME), _STOP)
_STATES = (
    Picture("spacetime", ("state", MANY_TIMES, MANY_COMPONENTS)),
    Picture("series", ("state", MANY_TIMES)),
    Picture("phase", ("state", MANY_TIMES)),
    Picture("spacetime", ("state", MANY_TIMES)),
    Picture("distribution", ("state", UNORDERED)),
    Picture("state", ("state",), unless=MANY_TIMES),
    Picture("distribution", ("state",), names=_SOME),
    *_OUTCOMES,
)
_EXPONENTS = (
    Picture("distribution", ("exponents", UNORDERED)),
    Picture("exponents", ("exponents",)),
    *_STATES,
)
_REGIMES = (
    Picture("distribution", ("exponents", UNORDERED)),
    Picture("regimes", ("regime",)),
    Picture("community", ("present", "regime")),
    Picture("richness", ("present",), names=_SOME),
    Picture("peaks", ("n_peaks", "regime"), names=(1, 2)),
    *_EXPONENTS,
)
_AVERAGES = (
    Picture("distribution", (UNORDERED,)),
    Picture("averages"),
    Picture("distribution", names=_SOME),
    *_OUTCOMES,
)
_PERIODS = Picture("periods", names=(2, 2))
_OVER_MEMBERS = (_PERIODS, Picture("orbit", names=(1, math.inf)))
_SECTION = Picture("section", ("state",))
_NUMBERS = Picture("numbers")
_MEANS = "state_mean", "average_mean", "exponents_mean"
STATISTICS = DatasetKind(
    "statistics",
    ("statistics",),
    (
        Picture("fan", (MANY_TIMES,), names=(0, 0)),
        *(Picture("risk", (f"{e}_probability",), names=(1, 2)) for e in ("extinction", "stop")),
        *(Picture("survival", (f"{event}_survival",)) for event in ("extinction", "stop")),
        *(Picture("fan", (mean,), names=(0, 1)) for mean in _MEANS),
        *(Picture("mean", (mean,), names=(2, 2)) for mean in _MEANS),
        Picture("fan", (MANY_TIMES,)),
    ),
    summary="statistics",
    markers=("replicates",),
    rows=_MEANS,
)

# A dataset that has lost its record, or some variables, is of the first kind whose markers it has.
DATASET_KINDS = (
    STATISTICS,
    DatasetKind(
        "phase plane",
        ("phase_plane",),
        (Picture("plane"), Picture("manifolds")),
        summary="phase plane",
        markers=("slope",),
        includes=("saddle_state", "state"),
        has_members=False,
    ),
    DatasetKind(
        "manifolds",
        ("manifolds",),
        (Picture("manifolds"),),
        summary="manifolds",
        markers=("saddle_state",),
        includes=("state",),
        has_members=False,
    ),
    DatasetKind(
        "basins",
        ("basins",),
        (
            Picture("basins", names=(1, 2)),
            Picture("shares"),
            Picture("attractors"),
            _EXTINCTION,
            _STOP,
        ),
        summary="basins",
        markers=("attractor",),
        includes=("regime", "exponents"),
        rows=("attractor",),
    ),
    DatasetKind(
        "section",
        ("section", "strobe"),
        (*_OVER_MEMBERS, _SECTION, Picture("events"), Picture("return"), *_OUTCOMES),
        summary="events",
        markers=("n_events", "direction"),
        includes=("state",),
        has_events=True,
    ),
    DatasetKind(
        "peaks",
        ("peaks", "series.peaks", "series.events"),
        (*_OVER_MEMBERS, Picture("events"), Picture("return"), _SECTION, *_OUTCOMES),
        summary="events",
        markers=("n_events",),
        includes=("state",),
        has_events=True,
    ),
    DatasetKind("averages", ("averages",), _AVERAGES, summary="averages", markers=("average",)),
    DatasetKind(
        "return map",
        ("series.return_map",),
        (Picture("return"),),
        summary="series",
        markers=("following",),
    ),
    DatasetKind(
        "distinct points",
        ("series.distinct",),
        (_PERIODS, _NUMBERS),
        summary="series",
        markers=("distinct",),
        numbers=("distinct", "period", "count"),
    ),
    DatasetKind(
        "peak statistics",
        ("series.peak_statistics",),
        (_NUMBERS,),
        summary="series",
        markers=("interval_cv",),
        numbers=("interval_cv", "height_cv", "interval", "height", "count"),
        default_numbers=2,
    ),
    DatasetKind(
        "mean frequency",
        ("series.mean_frequency",),
        (_NUMBERS,),
        summary="series",
        markers=("angular_frequency",),
        numbers=("frequency", "angular_frequency"),
    ),
    DatasetKind(
        "phase",
        ("series.phase", "series.phases"),
        (Picture("oscillators", (HAS_COMPONENTS,)), Picture("turns", unless=HAS_COMPONENTS)),
        summary="series",
        markers=("phase",),
    ),
    DatasetKind(
        "order parameter",
        ("series.order_parameter",),
        (Picture("numbers", names=_SOME), Picture("coherence"), _NUMBERS),
        summary="series",
        markers=("coherence",),
        numbers=("mean_coherence",),
    ),
    DatasetKind(
        "spread of frequencies",
        ("series.frequency_spread",),
        (Picture("numbers", names=_SOME), Picture("frequencies", names=(0, 1)), _NUMBERS),
        summary="series",
        markers=("spread",),
        numbers=("relative_spread", "spread"),
    ),
    DatasetKind(
        "power spectrum",
        ("series.spectrum",),
        (Picture("numbers", names=(2, math.inf)), Picture("spectrum"), _NUMBERS),
        summary="series",
        markers=("power",),
        numbers=("dominant_frequency",),
    ),
    DatasetKind(
        "laminar lengths",
        ("series.laminar_lengths",),
        (Picture("numbers", names=(1, math.inf)), Picture("lengths"), _NUMBERS),
        summary="series",
        markers=("lengths",),
        numbers=("longest", "mean_length", "laminar_share", "count"),
        default_numbers=2,
    ),
    DatasetKind(
        "surfaces",
        ("surfaces",),
        (Picture("surfaces"),),
        summary="surfaces",
        markers=("triangles", "curve_kind"),
        has_members=False,
        points="on the branches",
    ),
    DatasetKind(
        "atlas",
        ("atlas",),
        (Picture("atlas", ("regime",), names=(2, 2)), *_REGIMES),
        summary="atlas",
        markers=("curve_kind",),
        includes=("regime", "exponents", "state"),
        points="on the branches",
    ),
    DatasetKind(
        "regimes",
        ("regimes",),
        _REGIMES,
        summary="exponents",
        markers=("regime",),
        includes=("exponents", "state"),
    ),
    DatasetKind(
        "Lyapunov spectra",
        ("lyapunov",),
        _EXPONENTS,
        summary="exponents",
        markers=("exponents",),
        includes=("state",),
    ),
    DatasetKind(
        "stability",
        ("stability",),
        (Picture("stability"), *_STATES),
        summary="states",
        markers=("eigenvalues",),
        includes=("state",),
        state_is="at the equilibrium",
    ),
    DatasetKind(  # The `to_dataset()` of these verbs' results.
        "estimates",
        ("fit", "steer"),
        _STATES,
        summary="states",
        markers=("estimate",),
        includes=("state",),
        rows=("estimate",),
    ),
    DatasetKind("states", ("simulate", "orbit"), _STATES, summary="states", markers=("state",)),
)
FRAGMENT = DatasetKind("fragment", (), (), summary="fragment")
"""A dataset with no kind's markers. It can be saved, but not drawn."""

_OF_ORBITS = (
    Picture("phase", (HAS_ORBITS,)),
    Picture("series", (HAS_ORBITS,)),
    Picture("multipliers", (HAS_CYCLES,)),
    Picture("eigenvalues", unless=HAS_CYCLES),
)
_OF_POINTS = (Picture("points", unless=HAS_ORBITS), *_OF_ORBITS)
_OF_BRANCHES = (
    Picture("curve", names=(2, 3)),
    Picture("branch", names=(0, 1)),
    Picture("period", (HAS_ORBITS,), names=(0, 1)),
    Picture("multipliers", (HAS_ORBITS,), names=(0, 1)),
    Picture("multipliers", (HAS_CYCLES,), names=(0, 1)),
    Picture("phase", (HAS_ORBITS,)),
)
DESCENT_PICTURES = (Picture("paths", names=(0, 3)), Picture("descent"))

# An object is of the first kind that it fits, so a subclass of list comes before the plain lists.
OBJECT_KINDS = (
    ObjectKind(
        "fit",
        ("fit",),
        (Picture("fit"), Picture("residuals")),
        summary="repr",
        plotter="fit",
        rows=("estimate",),
        cls="Fit",
        codec="fit",
        holds="fit",
    ),
    ObjectKind(
        "steered",
        ("steer",),
        DESCENT_PICTURES,
        summary="repr",
        plotter="steered",
        rows=("estimate",),
        cls="Steered",
        codec="steered",
        holds="steered",
    ),
    ObjectKind(
        "located points",
        ("locate",),
        (*_OF_POINTS, *DESCENT_PICTURES),  # Its plotter draws the descents by default.
        summary="repr",
        plotter="located",
        points="items",
        cls="Located",
        item_cls="Point",
        codec="located",
        holds="points",
        extra_attribute=DESCENTS,
    ),
    ObjectKind(
        "periodic orbits",
        ("periodic_orbits",),
        (*_OF_POINTS, Picture("return", (HAS_ORBITS, HAS_WORDS))),
        summary="repr",
        plotter="points",
        points="items",
        cls="Orbits",
        item_cls="Point",
        codec="periodic orbits",
        holds="points",
        extra_attribute=ORBITS,
    ),
    ObjectKind(
        "cascade",
        ("cascade",),
        _OF_BRANCHES,
        summary="repr",
        plotter="branches",
        points="doublings",
        cls="Cascade",
        item_cls="Branch",
        codec="cascade",
        holds="cascade",
    ),
    ObjectKind(
        "point",
        ("equilibrium", "cycle"),
        (
            Picture("multipliers", (HAS_CYCLES,), unless=HAS_ORBITS),
            Picture("eigenvalues", unless=HAS_ORBITS),
            *_OF_POINTS,
        ),
        summary="repr",
        plotter="points",
        points="itself",
        cls="Point",
        codec="point",
        holds="point",
    ),
    ObjectKind(
        "branch",
        ("follow",),
        _OF_BRANCHES,
        summary="repr",
        plotter="branches",
        points="on the branch",
        cls="Branch",
        codec="branch",
        holds="branch",
    ),
    ObjectKind(
        "points",
        ("equilibria", "connections"),
        _OF_POINTS,
        summary="points",
        plotter="points",
        points="items",
        item_cls="Point",
        codec="points",
        holds="points",
    ),
    ObjectKind(
        "branches",
        ("branches",),
        _OF_BRANCHES,
        summary="branches",
        plotter="branches",
        points="on the branches",
        item_cls="Branch",
        codec="branches",
        holds="branches",
    ),
)

DATASET_KIND_OF_VERB = {verb: kind for kind in DATASET_KINDS for verb in kind.verbs}
_MARKERS = {name for kind in DATASET_KINDS for name in kind.markers}


@overload
def kind_of(result: xr.Dataset) -> DatasetKind: ...
@overload
def kind_of(result: object) -> DatasetKind | ObjectKind | None: ...
def kind_of(result: object) -> DatasetKind | ObjectKind | None:
    """The row of a result, or None for what is not one.

    An object is known by its class, and a dataset by the verb in its record. But xarray keeps the
    record when variables are dropped or merged in, and drops it in other operations. So where the
    verb is missing, or does not fit the variables, they decide.
    """
    if not isinstance(result, xr.Dataset):
        return next((kind for kind in OBJECT_KINDS if _fits(result, kind)), None)
    present = _MARKERS.intersection(result.data_vars)
    recorded = DATASET_KIND_OF_VERB.get(ResultRecord(result.attrs).verb or "")
    if recorded and {*recorded.markers} <= present <= {*recorded.variables}:
        return recorded
    return next((kind for kind in DATASET_KINDS if {*kind.markers} <= present), FRAGMENT)


def stored_kind(attrs: Mapping[Any, Any]) -> ObjectKind:
    """The row of the object that a file with these attributes holds. Raises KeyError if none."""
    for kind in OBJECT_KINDS:
        if kind.holds == attrs[HOLDS] and kind.extra_attribute in (None, *attrs):
            return kind
    raise KeyError(attrs[HOLDS])


def _fits(result: object, kind: ObjectKind) -> bool:
    if kind.cls and not _is_instance(result, kind.cls):
        return False
    return kind.item_cls is None or (
        isinstance(result, list | tuple) and all(_is_instance(i, kind.item_cls) for i in result)
    )


def _is_instance(value: object, name: str) -> bool:
    return any(
        cls.__name__ == name and cls.__module__.startswith("jaxchain.")
        for cls in type(value).__mro__
    )
