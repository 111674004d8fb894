"""The progress bar."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm.auto import tqdm

_TICK_SECONDS = 0.25

_compilations: list[object] = []  # Those under way, on any thread.


@contextlib.contextmanager
def progress_bar(verb: str, total: int, shown: bool | None) -> Iterator[tqdm]:
    """A verb's bar. With `shown=None` it appears on a terminal, once two seconds have passed."""
    bar = tqdm(
        desc=verb,
        total=total,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}",
        disable=None if shown is None else not shown,
        delay=0 if shown else 2,
        leave=bool(shown),
        smoothing=0,
        miniters=0,
        mininterval=0.1 if sys.stderr.isatty() else 5,
    )
    with bar, contextlib.nullcontext() if bar.disable else _showing_compilations(bar):
        yield bar


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """A context in which every open bar says that code is being compiled."""
    _compilations.append(own := object())
    try:
        yield
    finally:
        _compilations.remove(own)


@contextlib.contextmanager
def _showing_compilations(bar: tqdm) -> Iterator[None]:
    """A compiler reports no progress, so a thread keeps the bar's clock going meanwhile."""
    has_ended = threading.Event()

    def tick() -> None:
        while not has_ended.wait(_TICK_SECONDS):
            was_compiling = bar.postfix
            bar.set_postfix_str("compiling" * bool(_compilations), refresh=False)
            if bar.postfix and not was_compiling and not bar.delay:
                bar.refresh()
            elif bar.postfix:
                bar.update(0)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()
        bar.set_postfix_str("", refresh=False)
