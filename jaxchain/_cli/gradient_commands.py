"""The subcommands that use gradients: `locate` and `fit`."""

from typing import Any

import click

from . import values
from .options import (
    CHANGES,
    MODEL,
    OUT,
    PICTURE,
    PROGRESS,
    RTOL,
    SOLVER,
    THREADS,
    run_verb,
    vary,
    with_options,
)

_STARTS = click.option("--starts", type=int, help="How many places to begin from.")
_SHARED = [_STARTS, CHANGES, OUT, *PICTURE, RTOL, SOLVER, THREADS, PROGRESS]


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


@click.command()
@MODEL
@click.argument("point", metavar="KIND")
@vary("NAME=LO:HI", "A free parameter and its bounds. Repeat for more.", required=True)
@click.option("--method", help="simulation, for hopf and double-hopf. Default: from the spectrum.")
@click.option("--steps", type=int, help="The most in one descent. Default: 80.")
@with_options(_SHARED)
def locate(**arguments: Any) -> None:
    """Find MODEL's bifurcations of a KIND within bounds, with no guess.

    KIND is hopf, fold, branch-point, double-hopf, zero-hopf, bogdanov-takens, period-doubling,
    cycle-fold or torus.

    \b
    jaxchain locate four-level-chain double-hopf --vary p=1:2 --vary gamma=0.5:0.7
    """
    run_verb("locate", **_given(arguments))


@click.command()
@MODEL
@click.argument("data")
@vary("NAME=LO:HI", "A parameter to estimate, or an initial value to limit. Repeat for more.")
@click.option(
    "--observe",
    multiple=True,
    metavar="COLUMN=X",
    help="A column and the component that it measures. Default: those with components' names.",
)
@click.option("--log", is_flag=True, help="Take the errors as relative, as those of counts are.")
@click.option("--noise", metavar="SD|X=SD,Y=SD", help="The errors' size, if it is known.")
@click.option("--known", metavar="X,Y", help="Components whose initial values are the model's.")
@click.option("--time", metavar="COLUMN", help="Default: the one named time or t, or the first.")
@click.option("--start", type=float, help="The initial state's time. Default: the first.")
@click.option("--segments", type=int, help="Into how many runs to cut the span.")
@with_options(_SHARED)
def fit(observe: tuple[str, ...], noise: str | None, known: str | None, **arguments: Any) -> None:
    """Estimate MODEL's parameters and initial state from DATA, a CSV, TSV or xlsx table.

    \b
    jaxchain fit hastings-powell counts.csv --vary b1=2:6 --observe lynx=z --log --plot fit.png
    """
    arguments["observe"] = values.assignments("--observe", observe, lambda _, name: name) or None
    if noise is not None and "=" in noise:
        arguments["noise"] = values.assignments("--noise", values.names(noise), values.number)
    elif noise is not None:
        arguments["noise"] = values.number("--noise", noise)
    arguments["known"] = known and values.names(known)
    run_verb("fit", **_given(arguments))


COMMANDS = (locate, fit)
