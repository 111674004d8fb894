"""The progress bar."""

import sys

from tqdm.auto import tqdm


def progress_bar(verb: str, total: int, shown: bool | None) -> tqdm:
    """A verb's bar. With `shown=None` it appears on a terminal, once two seconds have passed."""
    return tqdm(
        desc=verb,
        total=total,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left",
        disable=None if shown is None else not shown,
        delay=0 if shown else 2,
        leave=bool(shown),
        smoothing=0,
        miniters=0,
        mininterval=0.1 if sys.stderr.isatty() else 5,
    )
