"""The subcommands for cycles, connections and the phase plane."""

from typing import Any

import click

from . import values
from .options import (
    CHANGES,
    DIRECTIONS,
    ITS_MODEL,
    MODEL,
    NEGATIVE,
    OUT,
    PICTURE,
    PLOT,
    POINT,
    SOLVER,
    run_verb,
    vary,
    with_options,
)

_START = [click.argument("start"), POINT, ITS_MODEL, CHANGES, OUT, *PICTURE]
_ONE_PARAMETER = vary("NAME=LO:HI", "The free parameter and its bounds.", required=True)


def _continue_from(verb: str, **arguments: Any) -> None:
    from . import saved

    saved.continue_from(verb, **arguments)


@click.command()
@click.option("--period", type=float, help="Take the model's state as a guess, with this period.")
@click.option("--guess", metavar="X=1,Y=2", help="A state near the cycle.")
@with_options([*_START, SOLVER])
def cycle(guess: str | None, **arguments: Any) -> None:
    """Find a cycle, with its period and multipliers.

    START is a model, for the cycle that it settles on, or a saved result, for a Hopf point in it.

    \b
    jaxchain cycle hastings-powell --set b1=2.2 --out cycle.nc --plot cycle.png
    jaxchain follow cycle.nc --vary b1=2:3.2 --plot cycles.png
    """
    state = guess and values.assignments("--guess", values.names(guess), values.number)
    _continue_from("cycle", guess=state, **arguments)


@click.command()
@click.option("--doublings", type=int, default=6, show_default=True, help="How many to find.")
@with_options([_ONE_PARAMETER, NEGATIVE, *_START])
def cascade(**arguments: Any) -> None:
    """Follow a cascade of period doublings from START, a model or a saved point."""
    _continue_from("cascade", **arguments)


@click.command()
@click.option(
    "--direction",
    type=click.Choice(["rising", "falling", "1", "-1"]),
    default="rising",
    show_default=True,
)
@click.option("--surface", metavar="X=0.8", help="The section. A forced model needs none.")
@click.option("--max-period", type=int, default=6, show_default=True, help="In crossings.")
@click.option(
    "--of", metavar="Y", help="The return map's component. Default: the first that suits."
)
@click.option("--crossings", type=float, default=100_000, help="How many to search. Default: 1e5.")
@with_options([MODEL, CHANGES, OUT, *PICTURE, SOLVER])
def periodic_orbits(surface: str | None, direction: str, **arguments: Any) -> None:
    """Find the unstable cycles in MODEL's chaotic attractor."""
    run_verb(
        "periodic_orbits",
        surface=surface and values.surface(surface),
        direction=DIRECTIONS[direction],
        **arguments,
    )


@click.command()
@click.option("--to", metavar="N", help="The number of another equilibrium in START.")
@click.option("--time", type=float, help="How long each trial orbit runs.")
@with_options([_ONE_PARAMETER, *_START, SOLVER])
def connections(**arguments: Any) -> None:
    """Find homoclinic or heteroclinic orbits.

    START is a model, for its equilibrium, or a saved result of equilibria.

    \b
    jaxchain equilibria lorenz --set rho=14 --out saddles.nc
    jaxchain connections saddles.nc --point 0 --vary rho=10:16 --plot loop.png
    """
    _continue_from("connections", **arguments)


@click.command()
@click.option("--time", type=float, help="How long each orbit runs.")
@click.option("--orbits", type=int, default=24, show_default=True, help="In a surface's fan.")
@with_options([*_START, SOLVER])
def manifolds(**arguments: Any) -> None:
    """Trace the manifolds of the saddles of START, a model or a saved result."""
    _continue_from("manifolds", **arguments)


@click.command()
@vary("X=LO:HI", "A component's range. Give two, or none for a model of two components.")
@click.option("--time", type=float, help="How long the orbit from the model's state runs.")
@with_options([MODEL, CHANGES, OUT, PLOT, SOLVER])
def phase_plane(**arguments: Any) -> None:
    """Find MODEL's nullclines, flow, equilibria and manifolds in a plane."""
    run_verb("phase_plane", **arguments)


COMMANDS = (cycle, cascade, periodic_orbits, connections, manifolds, phase_plane)
