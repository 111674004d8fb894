"""The options that subcommands share."""

from collections.abc import Callable
from typing import Any

import click

from . import values


def vary(form: str, text: str, *, required: bool = False) -> Callable[..., Any]:
    return click.option("--vary", multiple=True, required=required, metavar=form, help=text)


def with_options(options: list[Callable[..., Any]]) -> Callable[..., Any]:
    """One decorator for a list of click's options, which --help shows in this order."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


MODEL = click.argument("model")
CHANGES = with_options(
    [
        click.option(
            "--set",
            "changes",
            multiple=True,
            metavar="NAME=VALUE",
            help="Change a default, such as b1=3, A[0,2]=1 or r=1,2,3.",
        ),
        click.option("--no-noise", is_flag=True, help="Leave out the model's noise."),
        click.option("--no-jumps", is_flag=True, help="Leave out the model's jumps."),
    ]
)
NOISE = [
    click.option("--replicates", type=float, metavar="N", help="Noisy runs of each member."),
    click.option("--seed", type=int, help="Of the noise. Default: one is drawn, and printed."),
    click.option("--dt", type=float, help="The step under noise. Default: from the model."),
    click.option("--statistics", is_flag=True, help="Keep only the statistics of the replicates."),
]
GRID = vary(
    "NAME=VALUES", f"Vary a parameter or an initial value over {values.FORMS}. Repeat for a grid."
)
OUT = click.option("--out", metavar="FILE.nc", help="Save the result: .nc, or .csv for a table.")
PLOT = click.option("--plot", metavar="FILE.png", help="Save its picture: .png, .pdf or .svg.")
COMPONENTS = click.option("--components", metavar="X,Y", help="The components to draw.")
PICTURE = [
    PLOT,
    click.option("--kind", help="Another picture than the usual, such as phase or exponents."),
    COMPONENTS,
]
THREADS = click.option("--threads", type=int, help="Default: one for each core.")
PROGRESS = click.option("--progress/--no-progress", default=True, help="Show a progress bar.")
NEGATIVE = click.option("--negative", is_flag=True, help="Allow negative populations.")
POINT = click.option(
    "--point",
    metavar="N|KIND",
    help="A point of the saved result: its number in the table, its kind, or start or end.",
)
ITS_MODEL = click.option("--model", help="The saved result's model, if it is not in the catalogue.")
SOLVER = click.option(
    "--solver", help="dopri8, tsit5, taylor, rodas (stiff). By default, as needed."
)
RTOL = click.option("--rtol", type=float, help="Relative tolerance of a step.")
SURFACE = click.option("--surface", required=True, metavar="X=LEVEL", help="Such as x=0.8 or z'=0.")
DIRECTIONS = {"rising": 1, "falling": -1, "both": 0, "1": 1, "-1": -1, "0": 0}
INTEGRATING = [
    MODEL,
    CHANGES,
    OUT,
    *PICTURE,
    RTOL,
    click.option("--atol", type=float, help="Absolute tolerance of a step."),
    SOLVER,
    click.option("--engine", help="auto (default), fused, cuda or diffrax."),
    click.option("--dtype", help="float64 (default) or float32."),
    THREADS,
    click.option("--max-steps", type=float, metavar="N", help="For each member. Default: 1e8."),
    click.option("--dt-max", type=float, help="The longest step."),
    click.option(
        "--stop",
        multiple=True,
        metavar='"Z<1e-6"',
        help="End a member when this holds. Repeatable.",
    ),
    click.option(
        "--extinct", type=float, metavar="1e-6", help="Remove a population that falls below this."
    ),
    PROGRESS,
]
MEMBERS = click.option(
    "--members", metavar="FILE", help="A CSV, TSV or xlsx table: one in each row."
)
PLACEMENT = [
    click.option(
        "--store", metavar="RUN.zarr", help="Write as it goes. Repeat the call to resume."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
]
SPANS = [
    click.option("--time", type=float, help="Span to measure. Default: from the model's pace."),
    click.option("--transient", type=float, help="Span to discard first. Default: time / 4."),
    click.option(
        "--patience",
        type=float,
        help="How many times longer an unsettled member may run. Default: 16, or 1 with --time.",
    ),
]


def run_verb(verb: str, **arguments: Any) -> None:
    """`run.run`, imported at the call because it imports JAX."""
    from .run import run

    run(verb, **arguments)
