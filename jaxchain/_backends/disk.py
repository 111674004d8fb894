"""The disk cache of compiled programs and checked devices. A cache that fails only costs time."""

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
_MAX_BYTES = 200 * 10**6  # Each new model or release adds files, which must not fill the disk.


class _NoStableKey(Exception):
    """The value could mean something else in another process."""


def disk_cached(inputs: Any, make: Callable[[], T]) -> T:
    """`make()`, read from the cache if it is there. It must depend on nothing but `inputs` and the
    installed code."""
    if (found := from_disk(inputs)) is None:
        to_disk(inputs, found := make())
    return found


def from_disk(inputs: Any) -> Any:
    """What is kept for these inputs, or None."""
    contents = _read(path) if (path := _path_for(inputs)) else None
    return None if contents is None else pickle.loads(contents)


def to_disk(inputs: Any, value: Any) -> None:
    """Keeps `value` for these inputs, if it can."""
    if path := _path_for(inputs):
        with contextlib.suppress(OSError):
            _write(path, pickle.dumps(value))
            _evict(path.parent)


def _path_for(inputs: Any) -> Path | None:
    folder = os.environ.get("JAXCHAIN_CACHE") or platformdirs.user_cache_dir("jaxchain", False)
    if folder == "off":
        return None
    try:
        key = hashlib.sha256(repr((_CODE_VERSION, _key_of(inputs))).encode())
    except _NoStableKey:
        return None
    return Path(folder).expanduser() / (key.hexdigest() + _SUFFIX)


def _code_version() -> tuple[Any, ...]:
    """A hash of this package's source, with the versions of what else shapes the code."""
    sources = hashlib.sha256(b"".join(_SOURCES.values()))
    versions = map(importlib.metadata.version, ("jax", "diffrax", "llvmlite", "numpy"))
    return sources.hexdigest(), sys.version, *versions


# Read now: after an upgrade, a running process must not file its old code under the new name.
_SOURCES = {path: path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))}
_CODE_VERSION = _code_version()


def source_of(path: Path) -> bytes:
    """A file's contents. For this package's, they are those that the cache's keys stand for."""
    return _SOURCES.get(path) or path.read_bytes()


def _key_of(value: Any) -> Any:
    """`value` as nested tuples whose `repr` means the same in every process.

    It may hold numbers, strings, shapes, tuples, and this package's dataclasses and traced fields.
    Anything else raises `_NoStableKey`.
    """
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.dtype):
        return value
    if isinstance(value, jax.ShapeDtypeStruct):
        return value.shape, value.dtype
    if isinstance(value, tuple):
        parts = list(value)
    elif not kind.__module__.startswith(f"{_PACKAGE.name}."):
        raise _NoStableKey
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif getattr(value, "is_transparent", False):
        parts = [value.digest]
    else:
        raise _NoStableKey
    return kind.__module__, kind.__qualname__, *map(_key_of, parts)


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _read(path: Path) -> bytes | None:
    """A file's contents, or None if it cannot be trusted. The file is code, so it must be whole,
    and one that nobody else could have written."""
    try:
        with path.open("rb") as file:
            found = os.fstat(file.fileno())
            if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
                return None
            checksum, contents = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return contents if checksum == _checksum(path, contents) else None


def _write(path: Path, contents: bytes) -> None:
    """Write the checksum and the contents atomically, since other processes may be reading."""
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    handle, temporary = tempfile.mkstemp(_SUFFIX, path.stem, path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(path, contents) + contents)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _evict(folder: Path) -> None:
    """Delete the least recently used entries beyond `_MAX_BYTES`. Other files stay."""
    entries = {path: path.stat() for path in folder.glob("[0-9a-f]" * 64 + f"*{_SUFFIX}")}
    total = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
        total += entries[path].st_size
        if total > _MAX_BYTES:
            path.unlink(missing_ok=True)
