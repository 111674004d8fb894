"""The command line. Nothing here imports JAX until there is work to do, so help is instant."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from jaxchain._util.errors import InputError

from .commands import command_line

_INTERRUPTED = 130  # The shell's status for a process that SIGINT ended.


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input exits with status 2, and a lack of memory with 1."""
    if arguments is None:
        gc.set_threshold(200_000)  # Collecting during JAX's imports finds nothing, and is slow.
        atexit.register(gc.freeze)  # So is collecting at the exit. Files are closed by then.
        if not any(word.endswith("diffrax") for word in sys.argv):
            # No other engine uses XLA's GPU back end, which JAX would open, or warn of lacking.
            os.environ.setdefault("JAX_PLATFORMS", "cpu")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command_line.main(arguments, prog_name="jaxchain", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except MemoryError:
        click.echo("Error: Out of memory. Use a coarser grid or fewer output times.", err=True)
        sys.exit(1)
    except (click.Abort, KeyboardInterrupt):
        is_stored = any(word.startswith("--store") for word in arguments or sys.argv)
        click.echo("Interrupted." + " The same command goes on from here." * is_stored, err=True)
        # A normal exit would wait for a compiler or for XLA, which cannot be interrupted.
        os._exit(_INTERRUPTED)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {message}", err=True)
