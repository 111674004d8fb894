"""The subcommands and their options."""

import textwrap
from collections.abc import Callable
from typing import Any

import click

import jaxchain

from . import values


def _vary(form: str, text: str, *, required: bool = False) -> Callable[..., Any]:
    return click.option("--vary", multiple=True, required=required, metavar=form, help=text)


_MODEL = click.argument("model")
_SET = click.option(
    "--set", "changes", multiple=True, metavar="NAME=VALUE", help="Change a default."
)
_GRID = _vary(
    "NAME=VALUES", f"Vary a parameter or an initial value over {values.FORMS}. Repeat for a grid."
)
_OUT = click.option("--out", metavar="FILE.nc", help="Save the result as netCDF.")
_PLOT = click.option("--plot", metavar="FILE.png", help="Save its picture: .png, .pdf or .svg.")
_COMPONENTS = click.option("--components", metavar="X,Y", help="The components to draw.")
_PICTURE = [
    _PLOT,
    click.option("--kind", help="Another picture than the usual, such as phase or exponents."),
    _COMPONENTS,
]
_THREADS = click.option("--threads", type=int, help="Default: one for each core.")
_PROGRESS = click.option("--progress/--no-progress", default=True, help="Show a progress bar.")
_NEGATIVE = click.option("--negative", is_flag=True, help="Allow negative populations.")
_POINT = click.option(
    "--point",
    metavar="N|KIND",
    help="A point of the saved result: its number in the table, its kind, or start or end.",
)
_ITS_MODEL = click.option(
    "--model", help="The saved result's model, if it is not in the catalogue."
)
_INTEGRATING = [
    _MODEL,
    _SET,
    _OUT,
    *_PICTURE,
    click.option("--rtol", type=float, help="Relative tolerance of a step."),
    click.option("--atol", type=float, help="Absolute tolerance of a step."),
    click.option("--solver", help="dopri8 (default), tsit5, dopri5; kvaerno5 for stiff models."),
    click.option("--engine", help="auto (default), fused or diffrax."),
    click.option("--dtype", help="float64 (default) or float32."),
    _THREADS,
    click.option("--max-steps", type=float, metavar="N", help="For each member. Default: 1e8."),
    click.option("--dt-max", type=float, help="The longest step."),
    _PROGRESS,
]
_SPANS = [
    click.option("--time", type=float, help="Span to measure. Default: from the model's pace."),
    click.option("--transient", type=float, help="Span to discard first. Default: time / 4."),
]


def _with(options: list[Callable[..., Any]]) -> Callable[..., Any]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def _run(verb: str, **arguments: Any) -> None:
    from .run import run

    run(verb, **arguments)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(jaxchain.__version__)
def command_line() -> None:
    """Regime maps, bifurcations, Lyapunov spectra and ensembles of ODE models.

    A MODEL is a name from `jaxchain models`, a Python file mine.py, or mine.py:name.

    \b
    jaxchain atlas hastings-powell --vary d1=0.1:1.1 --vary d2=0.002:0.024 --plot atlas.png
    """


@command_line.command()
@click.option(
    "--time",
    "--t",
    "-t",
    "t",
    required=True,
    metavar="TIMES",
    help=f"An end time, or output times as {values.FORMS}.",
)
@_with([_GRID, *_INTEGRATING])
def simulate(t: str, **arguments: Any) -> None:
    """Integrate MODEL from time 0."""
    read = values.numbers if ":" in t or "," in t else values.number
    _run("simulate", t=read("--time", t), **arguments)


@command_line.command()
@click.option("--n", "-n", type=int, help="Only the n largest exponents.")
@_with([_GRID, *_SPANS, *_INTEGRATING])
def lyapunov(**arguments: Any) -> None:
    """Compute MODEL's Lyapunov exponents, with their errors."""
    _run("lyapunov", **arguments)


@command_line.command()
@_with([_GRID, *_SPANS, *_INTEGRATING])
def regimes(**arguments: Any) -> None:
    """Find where MODEL is steady, periodic, quasi-periodic or chaotic."""
    _run("regimes", **arguments)


@command_line.command()
@_vary(
    "NAME=LO:HI",
    f"A parameter's range, for 128 cells, or {values.FORMS}. Give two.",
    required=True,
)
@_with([*_SPANS, *_INTEGRATING])
def atlas(**arguments: Any) -> None:
    """Map MODEL's regimes, with its bifurcation curves."""
    _run("atlas", **arguments)


@command_line.command()
@_with([_MODEL, _SET, _OUT, *_PICTURE])
def equilibrium(**arguments: Any) -> None:
    """Find the equilibrium nearest MODEL's state."""
    _run("equilibrium", **arguments)


@command_line.command()
@click.option("--starts", type=int, default=1024, help="Starts in each round of the search.")
@_with([_MODEL, _NEGATIVE, _SET, _OUT, *_PICTURE])
def equilibria(**arguments: Any) -> None:
    """Search for all of MODEL's equilibria."""
    _run("equilibria", **arguments)


@command_line.command()
@_with([_MODEL, _GRID, _SET, _OUT, *_PICTURE, _THREADS, _PROGRESS])
def stability(**arguments: Any) -> None:
    """Find where MODEL's equilibrium is stable."""
    _run("stability", **arguments)


@command_line.command()
@click.argument("start")
@_vary("NAME=LO:HI", "Set a parameter free within bounds. Give one to three.", required=True)
@click.option("--kind", help="Where curves meet: equilibrium, fold, branch-point or hopf.")
@click.option("--which", type=int, default=0, help="Which of the curves that remain, from 0.")
@_with([_POINT, _ITS_MODEL, _NEGATIVE, _SET, _OUT, _PLOT, _COMPONENTS])
def follow(**arguments: Any) -> None:
    """Continue an equilibrium or a bifurcation.

    START is a model, for its equilibrium, or a saved result, for one of its points.

    \b
    jaxchain follow hastings-powell --vary b1=2:3.2 --out branch.nc
    jaxchain follow branch.nc --point hopf --vary b1=2:6 --vary d2=0.002:0.02 --plot hopf.png
    """
    from . import saved

    saved.follow(**arguments)


@command_line.command()
@click.argument("file")
@click.option("--r", metavar="X", help="At a zero-Hopf point, the component whose amplitude is r.")
@click.option("--z", metavar="X", help="And the one whose shift is z.")
@_with([_POINT, _ITS_MODEL])
def normal_form(**arguments: Any) -> None:
    """Print the normal form of a point saved in FILE."""
    from . import saved

    saved.normal_form(**arguments)


@command_line.command()
@_vary("NAME=LO:HI", "A parameter's range. Give three; the first is sliced.", required=True)
@click.option("--slices", type=int, default=12, help="How many.")
@_with([_MODEL, _SET, _OUT, _PLOT, _PROGRESS])
def surfaces(**arguments: Any) -> None:
    """Find MODEL's bifurcation surfaces in three parameters."""
    _run("surfaces", **arguments)


@command_line.command()
@click.argument("file")
@_with([_POINT, *_PICTURE])
def show(**arguments: Any) -> None:
    """Print, or draw, the result saved in FILE."""
    from . import saved

    saved.show(**arguments)


@command_line.command()
@click.argument("names", nargs=-1)
def models(names: tuple[str, ...]) -> None:
    """List the catalogue, or just NAMES: equations, defaults and citations."""
    from .._model.model import assignments

    for name in names or jaxchain.models.CATALOGUE:
        model = jaxchain.load(name)
        lines = model.description.splitlines()
        lines.append(f"state: {assignments(model.state)}{' (populations)' * model.positive}")
        lines += textwrap.wrap(
            f"params: {assignments(model.params)}", 94, subsequent_indent=" " * 8
        )
        click.echo(name + "\n" + textwrap.indent("\n".join(lines), "    ") + "\n")
