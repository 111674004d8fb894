"""The subcommand `devices`."""

import sys

import click

import jaxchain
from jaxchain._util.errors import InputError

from . import values
from .options import SET


@click.command()
@click.option("--ptx", "model", metavar="MODEL", help="Only print the PTX of its regimes kernel.")
@click.option("--dtype", help="With --ptx: float64 (default) or float32.")
@SET
def devices(model: str | None, dtype: str | None, changes: tuple[str, ...]) -> None:
    """List this machine's GPUs, check each against the CPU, and time it.

    The status is 1 if one has failed. --ptx needs no GPU.
    """
    from . import device_report

    if model is not None:
        loaded = jaxchain.load(model).replace(
            **values.assignments("--set", changes, values.number_or_numbers)
        )
        click.echo(device_report.regimes_ptx(loaded, dtype), nl=False)
    elif dtype or changes:
        raise InputError("--dtype and --set are for a kernel. Give its model, with --ptx MODEL.")
    elif not device_report.report(click.echo):
        sys.exit(1)
