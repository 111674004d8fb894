"""The subcommands that start from a saved result, and the choice of a point in it."""

from collections.abc import Callable
from typing import Any

import click
import pandas as pd
import xarray as xr

import jaxchain
from jaxchain._bifurcation.branch import Branch, distinct_points, source_of
from jaxchain._bifurcation.kinds import KINDS
from jaxchain._bifurcation.results.point import Point, Points
from jaxchain._ensemble.reading import is_result
from jaxchain._results.kinds import kind_of
from jaxchain._results.row import DatasetKind
from jaxchain._util.errors import InputError, as_input_error, unknown
from jaxchain.series._samples import read_if_path

from . import values
from .changes import ModelChanges
from .output import OutputFiles
from .summary import summary

_OF_MANY = "phases", "order_parameter", "frequency_spread"

POINT_LISTS: dict[str, Callable[[Any], Points]] = {
    "itself": lambda point: Points([point]),
    "items": Points,
    "on the branch": lambda branch: distinct_points([branch]),
    "on the branches": distinct_points,
    "doublings": lambda cascade: cascade.doublings,
}
"""By the `points` of a row in the table of kinds."""

# What is said of options that need a saved result, when the start is a model.
_FROM_A_MODEL = {
    "follow": (
        "From a model, follow takes 1 free parameter, and no --point or --model. Save that "
        "branch with --out branch.nc, and go on from one of its points: "
        "jaxchain follow branch.nc --point 0 --vary ... --vary ..."
    ),
    "connections": (
        "--point, --to and --model need a saved result. Make one with: "
        "jaxchain equilibria MODEL --out saddles.nc"
    ),
}


def continue_from(
    verb: str,
    *,
    start: str,
    point: str | None,
    model: str | None,
    vary: tuple[str, ...] = (),
    **arguments: Any,
) -> None:
    """Run a verb from a model or from a saved point. `curve` is the `kind` of `follow`."""
    bounds = values.assignments("--vary", vary, values.bounds)
    changes = ModelChanges.popped_from(arguments)
    output, to = OutputFiles.popped_from(arguments), arguments.pop("to", None)
    origin: Any
    if is_result(start):
        if changes.defaults:
            raise InputError("A saved point has its own parameters. Leave out --set.")
        takes_all = verb == "manifolds" and point is None
        own = None if model is None else changes.load(model)
        origin = _points_in(start, own)[1] if takes_all else _point_in(start, point, own)
        if to is not None:
            arguments["to"] = _point_in(start, to, own)
    elif point or model or to or (verb == "follow" and len(bounds) > 1):
        raise InputError(_FROM_A_MODEL.get(verb, "--point and --model need a saved result."))
    else:
        origin = changes.load(start)
        if find := {"connections": "equilibrium", "manifolds": "equilibria"}.get(verb):
            origin = getattr(jaxchain, find)(origin)
    if "curve" in arguments:
        arguments["kind"] = arguments.pop("curve")
    result = getattr(jaxchain, verb)(origin, *[bounds] * bool(bounds), **arguments)
    if verb == "connections" and not result:
        output.plot = None  # Its warning has said why.
        return output.write(result, "No connections.")
    output.write(result, summary(result))


def normal_form(*, file: str, point: str | None, model: str | None, **coordinates: Any) -> None:
    chosen = _point_in(file, point, None if model is None else jaxchain.load(model))
    terms = jaxchain.normal_form(chosen, **coordinates)
    lines = [f"  {name} = {value:.10g}" for name, value in terms.items()]
    click.echo(
        "\n".join([f"{source_of(chosen).name}: normal form at the {chosen.kind} point", *lines])
    )


def show(*, file: str, point: str | None, **picture: Any) -> None:
    output = OutputFiles.popped_from(picture)
    result = jaxchain.open(file) if point is None else _point_in(file, point, None)
    remedy = "Save the whole result, or read this part in Python with jaxchain.open."
    with as_input_error(f"{file} holds too little of a result to be shown", remedy):
        output.write(result, summary(result))


def statistics(*, file: str, quantiles: str | None, **picture: Any) -> None:
    output = OutputFiles.popped_from(picture)
    levels = None if quantiles is None else values.numbers("--quantiles", quantiles)
    result = jaxchain.statistics(jaxchain.open(file), levels)
    output.write(result, summary(result))


def series(
    function: str, file: str, *, of: str | None, peak_options: dict[str, Any], **arguments: Any
) -> None:
    """Run a function of `jaxchain.series` on a file. `peak_options` go to its `peaks`."""
    output = OutputFiles.popped_from(arguments)
    source = read_if_path(file, of)
    if not isinstance(source, xr.Dataset | pd.DataFrame):
        raise InputError(
            f"{file} holds no series. Give a result of peaks, section, strobe or simulate."
        )
    if peak_options and arguments.get("method") == "hilbert":
        raise InputError(
            f"--method hilbert finds no peaks. Leave out --{next(iter(peak_options))}."
        )
    if function in _OF_MANY:
        chosen = None if of is None else values.names(of)
        source = getattr(jaxchain.series, function)(source, chosen, **arguments, **peak_options)
    elif peak_options or function == "peaks":
        source, of = jaxchain.series.peaks(source, of, **peak_options), None
    if function not in ("peaks", *_OF_MANY):
        source = getattr(jaxchain.series, function)(source, of, **arguments)
    output.write(source, summary(source))


def _points_in(file: str, model: "jaxchain.Model | None") -> tuple[Any, Points]:
    """The result, and the points that its table lists."""
    result = jaxchain.open(file, model=model)
    if (kind := kind_of(result)) is None or kind.points is None:
        raise InputError(f"{file} holds no points. Give a result of follow or equilibria.")
    if isinstance(kind, DatasetKind):
        result = jaxchain.branches(result, model=model)
    return result, POINT_LISTS[kind.points](result)


def _point_in(file: str, choice: str | None, model: "jaxchain.Model | None") -> Point:
    """The point that --point chooses: by number, by kind, or as an end of a branch."""
    result, points = _points_in(file, model)
    if isinstance(result, Branch) and choice in ("start", "end"):
        return result[0 if choice == "start" else -1]
    if choice is not None and not choice.isdecimal() and choice not in KINDS:
        raise unknown("kind of point", choice, KINDS)
    chosen = [p for number, p in enumerate(points) if choice in (None, p.kind, str(number))]
    if len(chosen) == 1:
        return chosen[0]
    ends = ", or --point start or end for an end of the branch" * isinstance(result, Branch)
    if not points:
        raise InputError(f"{file} has no special points. Give another file{ends}.")
    cause = f"{len(chosen)} points to choose from" if chosen else f"no point {choice}"
    raise InputError(f"{file} has {cause}. Give --point with a number below{ends}.\n{points!r}")
