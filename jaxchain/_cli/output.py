"""Where a result goes: the terminal, a file and a picture."""

import contextlib
import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxchain
from jaxchain._ensemble.reading import is_result
from jaxchain._io.files import check_result_path
from jaxchain._util.atomic import check_writable, replacing
from jaxchain._util.errors import InputError

from . import values

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


class OutputFiles:
    """The files that --out and --plot name, with the picture's options.

    The paths are checked when it is made, which is before any work.
    """

    def __init__(
        self,
        out: str | None = None,
        plot: str | None = None,
        kind: str | None = None,
        components: str | None = None,
    ) -> None:
        self._out, self.plot, self.kind = out, plot, kind
        self.components = components and values.names(components)
        if out is not None:
            check_result_path(out)
            _check_is_no_input(out)
        if plot is None:
            if kind or components:
                raise InputError("--kind and --components describe a picture. Add --plot FILE.png.")
        elif Path(plot).suffix.lower() not in _PICTURE_SUFFIXES:
            endings = ", ".join(_PICTURE_SUFFIXES)
            raise InputError(f"Cannot write {plot}: end the name in {endings}.")
        else:
            check_writable(plot)

    @classmethod
    def popped_from(cls, arguments: dict[str, Any]) -> "OutputFiles":
        """Made from a command's options, which are removed from `arguments`."""
        return cls(*(arguments.pop(name, None) for name in ("out", "plot", "kind", "components")))

    def prepare(self) -> None:
        """Import what drawing needs, which can go on beside the run. `write` reports a failure."""
        if self.plot is not None:
            with contextlib.suppress(Exception):
                importlib.import_module("matplotlib.pyplot")

    def write(self, result: Any, text: str, to_draw: Callable[[], Any] | None = None) -> None:
        """Save the result and its picture, and print `text`. `to_draw` makes another to draw."""
        report = [text]
        # Files first: a closed pipe must not cost the result, nor a full disk the summary.
        try:
            if self._out is not None:
                jaxchain.save(result, self._out)
                report.append(f"Wrote {self._out}")
            if self.plot is not None:
                self._draw(to_draw() if to_draw else result, self.plot)
                report.append(f"Wrote {self.plot}")
        finally:
            click.echo("\n".join(report))

    def _draw(self, result: Any, path: str) -> None:
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        jaxchain.plot(result, kind=self.kind, components=self.components)
        with replacing(path) as partial:
            plt.savefig(partial, dpi=150)
        plt.close()


def _check_is_no_input(out: str) -> None:
    """Refuse to overwrite a table that the command reads, which is someone's data."""
    given, target = click.get_current_context().params, Path(out).expanduser()
    for name in ("members", "data", "file") if target.exists() and not is_result(out) else ():
        source = os.path.expanduser(given.get(name) or "")
        if os.path.exists(source) and target.samefile(source):
            raise InputError(f"--out would overwrite {source}, which is read. Choose another name.")
