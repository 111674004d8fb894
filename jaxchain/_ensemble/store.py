"""A job's results in a Zarr store, written block by block, so that a run can go on later."""

import contextlib
import hashlib
import json
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from jaxchain._integrate.engines import round_alike
from jaxchain._model.field import digest_of
from jaxchain._model.values import entries
from jaxchain._util.atomic import flush, partial_of
from jaxchain._util.errors import InputError
from jaxchain._util.flags import blank_of

from .blocks import Blocks
from .job import Job, Part
from .members import Members
from .store_reading import IDENTITY, chunk_file, is_whole, root_of, stored_result

# A run has about so many blocks, and an interruption loses little. Each is worth a file.
_BLOCKS, _SMALLEST_BLOCK = 32, 32
# Attributes that change no result; and the engine, which is known only once a block has run.
_NOT_IN_IDENTITY = ("threads", "engine", "model_description", "bias", "bias_error", "bias_of")
_DESCRIPTIONS = {
    "functions": "the equations, or a function given with them",
    "members": "the members",
    "coords": "the output times or quantities",
}


class Store:
    """A job's Zarr store, made here or checked to be that of the same job.

    Each block is one Zarr chunk of every variable. It is finished once its `status` is on the
    disk, which is written last. `method` names the engine and the solvers of the finished blocks.
    """

    def __init__(self, path: Any, members: Members, job: Job) -> None:
        self._path, self._job = Path(path).expanduser().resolve(), job
        identity = _identity(members, job)
        with self._reporting():
            if not (self._path.exists() and any(self._path.iterdir())):
                size = min(max(members.count // _BLOCKS, _SMALLEST_BLOCK), job.chunk)
                blocks = Blocks.of(members.shape, members.count if job.coupled else size)
                self._create(members, blocks, identity)
        try:
            self._root = root_of(self._path, "r+")
        except InputError as error:
            raise InputError(f"{error} Nothing there is changed: name a new store.") from None
        self._check(identity)
        held = [n for n, v in job.variables.items() if not v.is_new or (self._path / n).exists()]
        self._arrays: dict[str, Any] = {
            name: self._array(name) for name in sorted(held, key="status".__eq__)
        }
        self.blocks = Blocks(members.shape, self._arrays["status"].chunks[: len(members.shape)])
        recorded = self._root.attrs
        names = ("engine", "solver") if "engine" in recorded else ()
        self.method: dict[str, Any] = {name: recorded[name] for name in names if name in recorded}

    def missing(self) -> list[int]:
        """The numbers of the blocks that are not finished."""
        return [
            number
            for number in range(len(self.blocks))
            if not is_whole(self._path, self._arrays, self.blocks.place(number))
        ]

    def write(self, run: range, part: Part) -> None:
        first = self.blocks.members(run).start
        with self._reporting():
            if (method := part.method(self.method)) != self.method:
                self.method = method
                self._root.attrs.update(method)
                flush(self._path / "zarr.json")
            for number in run:
                members, region = (
                    self.blocks.members(range(number, number + 1)),
                    self.blocks.region(number),
                )
                shape = [side.stop - side.start for side in region]
                for name, array in self._arrays.items():
                    rows = part.values[name][members.start - first : members.stop - first]
                    array[(*region, ...)] = np.reshape(rows, (*shape, *self._job.shape_of(name)))
                    flush(chunk_file(self._path, name, array, self.blocks.place(number)))

    def result(self) -> xr.Dataset:
        return stored_result(self._path)

    def _array(self, name: str) -> Any:
        try:
            # A block that is all NaN still needs its file, to count as finished.
            with zarr.config.set({"array.write_empty_chunks": True}):
                return zarr.open_array(self._path / name, mode="r+")
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self._path} has lost its {name} ({error}). Name a new store."
            ) from None

    def _create(self, members: Members, blocks: Blocks, identity: dict[str, str]) -> None:
        """Makes the empty store beside its place and then moves it, so none is ever half made."""
        partial, job = partial_of(self._path), self._job
        frame = xr.Dataset(coords={**members.coords(), **job.coords})
        texts = {n: c.astype(object) for n, c in frame.coords.items() if c.dtype.kind == "U"}
        attrs = {name: value for name, value in job.attrs.items() if name != "engine"}
        frame = frame.assign_coords(texts).assign_attrs(attrs, **{IDENTITY: identity})
        try:
            frame.to_zarr(partial, zarr_format=3, consolidated=False)
            root = zarr.open_group(partial, mode="r+")
            for name, variable in job.variables.items():
                labels = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
                root.create_array(
                    name,
                    shape=(*members.shape, *job.shape_of(name)),
                    chunks=(*blocks.extent, *job.shape_of(name)),
                    dtype=np.dtype(variable.dtype),
                    fill_value=blank_of(np.dtype(variable.dtype), variable.attrs),
                    compressors=ZstdCodec(level=1, checksum=True),
                    dimension_names=(*members.dims, *variable.dims),
                    attributes={"long_name": variable.long_name, **labels},
                )
            with warnings.catch_warnings(action="ignore"):  # Plain xarray looks for it.
                zarr.consolidate_metadata(partial)
            for file in partial.rglob("*"):
                if file.is_file():
                    flush(file)
            with contextlib.suppress(FileNotFoundError):
                self._path.rmdir()
            partial.rename(self._path)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _check(self, identity: dict[str, str]) -> None:
        """Refuses a store that holds another run."""
        attrs: dict[str, Any] = dict(self._root.attrs)
        old, new = dict(attrs.get(IDENTITY, {})), dict(identity)
        engines = attrs.get("engine"), self._job.required_engine
        if engines[0] and engines[1] and not round_alike(engines[0], engines[1]):
            old["engine"], new["engine"] = engines[0], engines[1]
        if changed := [key for key in new if old.get(key) != new[key]]:
            told = [
                _DESCRIPTIONS.get(key) or _change(key, old.get(key), new[key])
                for key in changed[:4]
            ]
            raise InputError(
                f"{self._path} holds another run, and is left as it is. These differ: "
                f"{'; '.join(told)}. Name a new store, or read this one with jaxchain.open."
            )

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write {self._path}: {error.strerror or error}. What is finished is kept: "
                "mend that, and make the same call again."
            ) from error


def _identity(members: Members, job: Job) -> dict[str, str]:
    """Everything on which the result depends, as texts that can be compared."""
    return {
        **{name: str(value) for name, value in job.attrs.items() if name not in _NOT_IN_IDENTITY},
        "members": _digest({**members.varied, "": members.labels}),
        "coords": _digest(job.coords),
        "functions": digest_of(job.functions),
    }


def _digest(arrays: Any) -> str:
    digest = hashlib.sha256()
    for name, values in arrays.items():
        array = np.asarray([] if values is None else values)
        digest.update(repr((name, array.shape, array.dtype.kind)).encode() + array.tobytes())
    return digest.hexdigest()


def _change(key: str, old: str | None, new: str) -> str:
    """One difference between two identities, in words."""
    if old and key in ("model_params", "model_state"):
        before, after = entries(json.loads(old)), entries(json.loads(new))
        for name in [name for name in after if before.get(name) != after[name]][:1]:
            key, old, new = name, str(before.get(name)), str(after[name])
    return f"{key} is {old} there and {new} here"
