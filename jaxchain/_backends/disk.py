"""Keeps compiled programs on disk, for the next process. A cache that fails only costs time."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import platformdirs

T = TypeVar("T")

_PACKAGE = Path(__file__).parent.parent
_SUFFIX = ".kernel"
_MOST_BYTES = 200 * 10**6


class _Opaque(Exception):
    """The value could mean something else in another process."""


def remembered(inputs: Any, make: Callable[[], T]) -> T:
    """`make()`, which depends on nothing but `inputs` and the installed code."""
    chosen = os.environ.get("JAXCHAIN_CACHE") or platformdirs.user_cache_dir("jaxchain", False)
    if chosen == "off":
        return make()
    try:
        key = hashlib.sha256(repr((_INSTALLED, _described(inputs))).encode())
    except _Opaque:
        return make()
    path = Path(chosen).expanduser() / (key.hexdigest() + _SUFFIX)
    if (found := _read(path)) is not None:
        return pickle.loads(found)
    made = make()
    with contextlib.suppress(OSError):
        _write(path, pickle.dumps(made))
        _trim(path.parent)
    return made


def _installed() -> tuple[Any, ...]:
    sources = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py")))))
    versions = map(importlib.metadata.version, ("jax", "diffrax", "llvmlite", "numpy"))
    return sources.hexdigest(), sys.version, *versions


# Read now: after an upgrade, a running process must not file its old code under the new name.
_INSTALLED = _installed()


def _described(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.dtype):
        return value
    if isinstance(value, jax.ShapeDtypeStruct):
        return value.shape, value.dtype
    if isinstance(value, tuple):
        parts = list(value)
    elif not kind.__module__.startswith(f"{_PACKAGE.name}."):
        raise _Opaque
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif getattr(value, "is_transparent", False):
        parts = [value.digest]
    else:
        raise _Opaque
    return kind.__module__, kind.__qualname__, *map(_described, parts)


def _seal(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _read(path: Path) -> bytes | None:
    """The file is code, so it must be whole, and one that nobody else could have written."""
    try:
        with path.open("rb") as file:
            found = os.fstat(file.fileno())
            if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
                return None
            seal, contents = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return contents if seal == _seal(path, contents) else None


def _write(path: Path, contents: bytes) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(_SUFFIX, path.stem, path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_seal(path, contents) + contents)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """The least recently used go first. The folder may hold other files, which stay."""
    ours = {path: path.stat() for path in folder.glob("[0-9a-f]" * 64 + f"*{_SUFFIX}")}
    total = 0
    for path in sorted(ours, key=lambda path: -ours[path].st_mtime):
        total += ours[path].st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
