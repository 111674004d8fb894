"""`jaxchain series`: a subcommand for each function of that module."""

from collections.abc import Callable
from typing import Any

import click

from .event_commands import PEAK_RULES
from .options import OUT, PICTURE, with_options

_FINDING = [
    *PEAK_RULES,
    click.option("--interpolate", is_flag=True, help="Place peaks between samples."),
]
_LAG = click.option("--lag", type=int, default=1, help="Events between the two compared.")
_METHOD = click.option("--method", type=click.Choice(["events", "hilbert"]), default="events")


@click.group()
def series() -> None:
    """Analyse saved events, or a measured series.

    FILE is a result of peaks, section or simulate, or a CSV, TSV or xlsx table with a time column.

    \b
    jaxchain series peak-statistics counts.csv --prominence 1000
    """


def _add(function: str, text: str, *options: Callable[..., Any]) -> None:
    @series.command(function.replace("_", "-"), help=text)
    @click.argument("file")
    @click.option("--of", metavar="NAME", help="The component or column.")
    @with_options([*options, OUT, *PICTURE])
    def command(**arguments: Any) -> None:
        from . import saved

        rules = {n: arguments.pop(n, None) for n in ("prominence", "minima", "interpolate")}
        saved.series(function, finding={n: rules[n] for n in rules if rules[n]}, **arguments)


_add("peaks", "Find the peaks of a series.", *_FINDING)
_add("return_map", "Pair each event with a later one.", _LAG, *_FINDING)
_add(
    "distinct",
    "Count the distinct points, and find their period.",
    click.option("--tolerance", type=float, help="As a share of the values' size."),
    *_FINDING,
)
_add("peak_statistics", "Measure intervals and heights, and how they vary.", *_FINDING)
_add("phase", "Compute the phase against time.", _METHOD, *_FINDING)
_add("mean_frequency", "Compute the mean frequency.", _METHOD, *_FINDING)
_add(
    "spectrum",
    "Compute the power spectrum.",
    click.option("--window", default="hann", help="hann (default), boxcar, or another of SciPy's."),
)
_add(
    "laminar_lengths",
    "Measure the laminar runs of intermittency.",
    click.option("--width", type=float, required=True, help="How near counts as laminar."),
    click.option("--centre", type=float, help="Near to this. Default: to the event --lag later."),
    _LAG,
    *_FINDING,
)
