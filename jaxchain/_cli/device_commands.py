"""The subcommand `devices`."""

import sys
from typing import Any

import click

from jaxchain._util.errors import InputError

from .changes import ModelChanges
from .options import CHANGES


@click.command()
@click.option("--ptx", "model", metavar="MODEL", help="Only print the PTX of its regimes kernel.")
@click.option("--dtype", help="With --ptx: float64 (default) or float32.")
@CHANGES
def devices(model: str | None, dtype: str | None, **arguments: Any) -> None:
    """List this machine's GPUs, check each against the CPU, and time it.

    The status is 1 if one has failed. --ptx needs no GPU.
    """
    from . import device_report

    changes = ModelChanges.popped_from(arguments)
    if model is not None:
        click.echo(device_report.regimes_ptx(changes.load(model), dtype), nl=False)
    elif dtype or any(changes):
        raise InputError("--dtype and --set are for a kernel. Give its model, with --ptx MODEL.")
    elif not device_report.report(click.echo):
        sys.exit(1)
