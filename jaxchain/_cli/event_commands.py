"""The subcommands for events, averages and basins."""

from typing import Any

import click

from . import values
from .options import (
    DIRECTIONS,
    GRID,
    INTEGRATING,
    MEMBERS,
    NOISE,
    PLACEMENT,
    SURFACE,
    run_verb,
    vary,
    with_options,
)

_SPANS = [
    click.option("--time", type=float, help="Span to measure. Default: an .ode file's total."),
    click.option("--transient", type=float, help="Span to discard first. Default: none."),
]
_EVENTS = [
    GRID,
    MEMBERS,
    *_SPANS,
    click.option("--keep", type=int, help="The last so many events of each member. Default: 1000."),
    click.option("--carry", metavar="NAME", help="Carry the state up and down this parameter."),
    *INTEGRATING,
    *PLACEMENT,
]
PEAK_RULES = [
    click.option("--prominence", type=float, default=0.0, help="Ignore ripples below this."),
    click.option("--minima", is_flag=True, help="Find minima, not maxima."),
]


@click.command()
@click.option("--of", required=True, metavar="Z", help="A component, or a derivative such as z'.")
@with_options([*PEAK_RULES, *_EVENTS])
def peaks(**arguments: Any) -> None:
    """Find the peaks of MODEL's orbits, for an orbit diagram.

    \b
    jaxchain peaks rossler --of x --vary c=2:7:1000 --transient 500 --time 1000 --plot orbit.png
    """
    run_verb("peaks", **arguments)


@click.command()
@SURFACE
@click.option("--direction", type=click.Choice(DIRECTIONS), default="rising", show_default=True)
@with_options(_EVENTS)
def section(surface: str, direction: str, **arguments: Any) -> None:
    """Find where MODEL's orbits cross a surface."""
    plane = values.surface(surface)
    run_verb("section", surface=plane, direction=DIRECTIONS[direction], **arguments)


@click.command()
@click.option("--phase", type=float, default=0.0, help="A fraction of the period. Default: 0.")
@with_options(_EVENTS)
def strobe(**arguments: Any) -> None:
    """Sample a forced MODEL's orbits once in each period.

    \b
    jaxchain strobe seasonal-rosenzweig-macarthur --vary eps=0:1:500 --time 500 --plot orbit.png
    """
    run_verb("strobe", **arguments)


@click.command()
@click.option("--of", metavar="X,Z'", help="Components or derivatives. Default: all components.")
@with_options([GRID, MEMBERS, *_SPANS, *NOISE, *INTEGRATING, *PLACEMENT])
def averages(of: str | None, **arguments: Any) -> None:
    """Compute MODEL's time averages and extremes."""
    run_verb("averages", of=of and values.names(of), **arguments)


@click.command()
@vary("NAME=VALUES", f"Starts or a parameter: {values.FORMS}. Repeat for a grid.")
@click.option("--time", type=float, help="The first span to run. Default: from the model's pace.")
@with_options([MEMBERS, *INTEGRATING])
def basins(**arguments: Any) -> None:
    """Find MODEL's attractors, and which one each start reaches."""
    if not (arguments["vary"] or arguments["members"]):
        raise click.UsageError("Give the starts, with --vary or --members.")
    run_verb("basins", **arguments)


COMMANDS = (peaks, section, strobe, averages, basins)
