"""`jaxchain series`: a subcommand for each function of that module."""

from collections.abc import Callable
from typing import Any

import click

from .event_commands import PEAK_RULES
from .options import OUT, PICTURE, with_options

_PEAK_OPTIONS = [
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


def _add_command(function: str, text: str, *options: Callable[..., Any]) -> None:
    """Add the subcommand for a function of `jaxchain.series`, with its help text and options."""

    @series.command(function.replace("_", "-"), help=text)
    @click.argument("file")
    @click.option("--of", metavar="NAME", help="The component or column.")
    @with_options([*options, OUT, *PICTURE])
    def command(**arguments: Any) -> None:
        from . import saved

        given = {n: arguments.pop(n, None) for n in ("prominence", "minima", "interpolate")}
        saved.series(function, peak_options={n: given[n] for n in given if given[n]}, **arguments)


_add_command("peaks", "Find the peaks of a series.", *_PEAK_OPTIONS)
_add_command("return_map", "Pair each event with a later one.", _LAG, *_PEAK_OPTIONS)
_add_command(
    "distinct",
    "Count the distinct points, and find their period.",
    click.option("--tolerance", type=float, help="As a share of the values' size."),
    *_PEAK_OPTIONS,
)
_add_command("peak_statistics", "Measure intervals and heights, and how they vary.", *_PEAK_OPTIONS)
_add_command("phase", "Compute the phase against time.", _METHOD, *_PEAK_OPTIONS)
_add_command("mean_frequency", "Compute the mean frequency.", _METHOD, *_PEAK_OPTIONS)
for _function, _text in {
    "phases": "Compute the phases of many oscillators: an array, or --of X,Y,Z.",
    "order_parameter": "Measure how nearly many oscillators are in phase.",
    "frequency_spread": "Measure how far many oscillators' frequencies differ.",
}.items():
    _add_command(
        _function,
        _text,
        click.option("--method", default="events", help="events (default), hilbert or angle."),
        _PEAK_OPTIONS[0],
    )
_add_command(
    "spectrum",
    "Compute the power spectrum.",
    click.option("--window", default="hann", help="hann (default), boxcar, or another of SciPy's."),
)
_add_command(
    "laminar_lengths",
    "Measure the laminar runs of intermittency.",
    click.option("--width", type=float, required=True, help="How near counts as laminar."),
    click.option("--centre", type=float, help="Near to this. Default: to the event --lag later."),
    _LAG,
    *_PEAK_OPTIONS,
)
