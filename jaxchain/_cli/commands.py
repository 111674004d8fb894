"""The command, and its subcommands for ensembles and continuation."""

import textwrap
from typing import Any

import click

import jaxchain

from . import (
    cycle_commands,
    device_commands,
    event_commands,
    gradient_commands,
    series_commands,
    values,
)
from .changes import ModelChanges
from .options import (
    CHANGES,
    COMPONENTS,
    GRID,
    INTEGRATING,
    ITS_MODEL,
    MEMBERS,
    MODEL,
    NEGATIVE,
    NOISE,
    OUT,
    PICTURE,
    PLACEMENT,
    PLOT,
    POINT,
    PROGRESS,
    SPANS,
    THREADS,
    run_verb,
    vary,
    with_options,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(jaxchain.__version__)
def command_line() -> None:
    """Regime maps, bifurcations, orbit diagrams, basins and ensembles of ODE models.

    A MODEL is a name from `jaxchain models`, an XPPAUT file mine.ode, a Python file mine.py, or
    equations in quotes, such as "x' = r*x*(1-x); r = 2; x(0) = 0.1".

    \b
    jaxchain atlas hastings-powell --vary d1=0.1:1.1 --vary d2=0.002:0.024 --plot atlas.png
    """


for _module in (event_commands, cycle_commands, gradient_commands):
    for _command in _module.COMMANDS:
        command_line.add_command(_command)
command_line.add_command(series_commands.series)
command_line.add_command(device_commands.devices)


@command_line.command()
@click.option(
    "--time",
    "--t",
    "-t",
    "t",
    metavar="TIMES",
    help=f"An end time, or output times as {values.FORMS}. Default: an .ode file's total.",
)
@with_options([GRID, MEMBERS, *NOISE, *INTEGRATING, *PLACEMENT])
def simulate(t: str | None, **arguments: Any) -> None:
    """Integrate MODEL from time 0."""
    read = values.numbers if t and {":", ","} & {*t} else values.number
    run_verb("simulate", t=None if t is None else read("--time", t), **arguments)


@command_line.command()
@click.option("--n", "-n", type=int, help="Only the n largest exponents.")
@with_options([GRID, MEMBERS, *SPANS, *NOISE, *INTEGRATING, *PLACEMENT])
def lyapunov(**arguments: Any) -> None:
    """Compute MODEL's Lyapunov exponents, with their errors."""
    run_verb("lyapunov", **arguments)


@command_line.command()
@with_options([GRID, MEMBERS, *SPANS, *INTEGRATING, *PLACEMENT])
def regimes(**arguments: Any) -> None:
    """Find where MODEL is steady, periodic, quasi-periodic or chaotic."""
    run_verb("regimes", **arguments)


@command_line.command()
@vary(
    "NAME=LO:HI",
    f"A parameter's range, for 128 cells, or {values.FORMS}. Give two.",
    required=True,
)
@click.option("--cycles", is_flag=True, help="Add the bifurcation curves of cycles.")
@with_options([*SPANS, *INTEGRATING, *PLACEMENT])
def atlas(**arguments: Any) -> None:
    """Map MODEL's regimes, with its bifurcation curves."""
    run_verb("atlas", **arguments)


@command_line.command()
@with_options([MODEL, CHANGES, OUT, *PICTURE])
def equilibrium(**arguments: Any) -> None:
    """Find the equilibrium nearest MODEL's state."""
    run_verb("equilibrium", **arguments)


@command_line.command()
@click.option("--starts", type=int, default=1024, help="Starts in each round of the search.")
@with_options([MODEL, NEGATIVE, CHANGES, OUT, *PICTURE])
def equilibria(**arguments: Any) -> None:
    """Search for all of MODEL's equilibria."""
    run_verb("equilibria", **arguments)


@command_line.command()
@with_options([MODEL, GRID, MEMBERS, CHANGES, OUT, *PICTURE, THREADS, PROGRESS, *PLACEMENT])
def stability(**arguments: Any) -> None:
    """Find where MODEL's equilibrium is stable."""
    run_verb("stability", **arguments)


@command_line.command()
@click.argument("start")
@vary("NAME=LO:HI", "Free a parameter, or a component's totals. Give one to three.", required=True)
@click.option("--kind", help="Where curves meet, the one to take: hopf, fold, cycle, torus, ...")
@click.option("--which", type=int, default=0, help="Which of the curves that remain, from 0.")
@with_options([POINT, ITS_MODEL, NEGATIVE, CHANGES, OUT, PLOT, COMPONENTS])
def follow(**arguments: Any) -> None:
    """Continue an equilibrium, a cycle or a bifurcation.

    START is a model, for its equilibrium or forced cycle, or a saved result, for one of its points.

    \b
    jaxchain follow hastings-powell --vary b1=2:3.2 --out branch.nc
    jaxchain follow branch.nc --point hopf --vary b1=2:6 --vary d2=0.002:0.02 --plot hopf.png
    jaxchain follow branch.nc --point hopf --kind cycle --vary b1=2:3.2 --plot cycles.png
    """
    from . import saved

    saved.continue_from("follow", curve=arguments.pop("kind"), **arguments)


@command_line.command()
@click.argument("file")
@click.option("--r", metavar="X", help="At a zero-Hopf point, the component whose amplitude is r.")
@click.option("--z", metavar="X", help="And the one whose shift is z.")
@with_options([POINT, ITS_MODEL])
def normal_form(**arguments: Any) -> None:
    """Print the normal form of a point saved in FILE."""
    from . import saved

    saved.normal_form(**arguments)


@command_line.command()
@vary("NAME=LO:HI", "A parameter's range. Give three; the first is sliced.", required=True)
@click.option("--slices", type=int, default=12, help="How many.")
@with_options([MODEL, CHANGES, OUT, PLOT, PROGRESS])
def surfaces(**arguments: Any) -> None:
    """Find MODEL's bifurcation surfaces in three parameters."""
    run_verb("surfaces", **arguments)


@command_line.command()
@click.argument("file")
@with_options([POINT, OUT, *PICTURE])
def show(**arguments: Any) -> None:
    """Print, draw or convert the result saved in FILE."""
    from . import saved

    saved.show(**arguments)


@command_line.command()
@click.argument("file")
@click.option("--quantiles", metavar="Q,Q", help="Default: 0.025,0.25,0.5,0.75,0.975.")
@with_options([OUT, *PICTURE])
def statistics(**arguments: Any) -> None:
    """Give means, quantiles and extinction risks over the replicates saved in FILE."""
    from . import saved

    saved.statistics(**arguments)


@command_line.command()
@with_options([MODEL, CHANGES])
def structure(model: str, **arguments: Any) -> None:
    """Show MODEL's conserved totals, forcing period, angles, signs and scales."""
    click.echo(jaxchain.structure(ModelChanges.popped_from(arguments).load(model)))


@command_line.command()
@click.argument("names", nargs=-1)
def models(names: tuple[str, ...]) -> None:
    """List the catalogue, or just NAMES: equations, defaults and citations."""
    from jaxchain._model.values import assignments

    for name in names or jaxchain.models.CATALOGUE:
        model = jaxchain.load(name)
        lines = model.description.splitlines()
        lines.append(f"state: {assignments(model.state)}{' (populations)' * model.positive}")
        lines += textwrap.wrap(
            f"params: {assignments(model.params)}", 94, subsequent_indent=" " * 8
        )
        click.echo(name + "\n" + textwrap.indent("\n".join(lines), "    ") + "\n")
