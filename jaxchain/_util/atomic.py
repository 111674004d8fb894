"""Atomic writes: a file that is already there stays whole until the new one is."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from .errors import InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuses a path that cannot be written, by a trial beside it: permission bits can mislead."""
    with _reporting(path):
        target = Path(path).expanduser().resolve()
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Make it.")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            what = "read-only" if target.is_file() else "not a file"
            raise InputError(f"Cannot write {path}: it is {what}. Choose another name.")
        trial = partial_of(target)
        trial.touch()
        trial.unlink()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well."""
    target = Path(path).expanduser().resolve()
    partial = partial_of(target)
    with _reporting(path):
        try:
            yield partial
            flush(partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def flush(path: str | os.PathLike[str]) -> None:
    """Forces a file to the disk, or a power cut could leave its name without its contents."""
    with Path(path).open("r+b") as file:
        os.fsync(file.fileno())


def partial_of(target: Path) -> Path:
    """A new hidden name beside the target, under which to write it."""
    return target.with_name(f".partial-{uuid.uuid4().hex[:8]}{target.suffix}")


@contextlib.contextmanager
def _reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from error
