"""Results on disk: netCDF-4 files that carry a format version."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from ._errors import InputError
from ._format import FORMAT_ATTRIBUTE, FORMAT_VERSION, HOLDS

if TYPE_CHECKING:
    from ._model.model import Model

SUFFIXES = (".nc", ".nc4", ".netcdf")


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write any verb's result to a netCDF file, or a list of points or of branches.

    A file already there stays whole until the new one is.
    """
    if not isinstance(result, xr.Dataset):
        from ._stored import as_dataset  # Only points and branches need JAX loaded.

        result = as_dataset(result)
    check_result_path(path)
    with replacing(path) as partial:
        stamped = result.assign_attrs({FORMAT_ATTRIBUTE: FORMAT_VERSION})
        stamped.to_netcdf(partial, engine="h5netcdf")


def open(path: str | os.PathLike[str], *, model: "Model | None" = None) -> Any:
    """Read a result that `save` wrote.

    A file holds no code. To go on from its points, give their `model`, unless it is in the
    catalogue or this process saved them. A model with another field is refused.
    """
    if not Path(path).expanduser().is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        result = xr.load_dataset(Path(path).expanduser(), engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole netCDF-4 file ({error}). Open one that jaxchain saved."
        ) from error
    version = result.attrs.get(FORMAT_ATTRIBUTE)
    if version is None:
        raise InputError(f"{path} is not a jaxchain result. Open it with xarray.open_dataset.")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this jaxchain reads format {FORMAT_VERSION}. "
            "Upgrade jaxchain."
        )
    if HOLDS not in result.attrs:
        return result
    from ._stored import restored

    try:
        return restored(result, model)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{path} has been changed since it was saved ({error!r}). Save it again."
        ) from error


def check_result_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"Cannot write {path}: results are netCDF files. End the name in .nc.")
    check_writable(path)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Try it, without touching the file itself: permission bits do not tell the whole story."""
    with _reporting(path):
        target = Path(path).expanduser().resolve()
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Make it.")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            what = "read-only" if target.is_file() else "not a file"
            raise InputError(f"Cannot write {path}: it is {what}. Choose another name.")
        trial = _partial(target)
        trial.touch()
        trial.unlink()


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if all goes well."""
    target = Path(path).expanduser().resolve()
    partial = _partial(target)
    with _reporting(path):
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _partial(target: Path) -> Path:
    return target.with_name(f".partial-{uuid.uuid4().hex[:8]}{target.suffix}")


@contextlib.contextmanager
def _reporting(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from error
