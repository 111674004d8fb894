"""The attributes by which a stored file says what it is, and how much of one is read at once."""

from collections.abc import Iterator, Mapping
from typing import Any

from .errors import InputError

FORMAT_ATTRIBUTE, FORMAT_VERSION = "jaxchain_format", 1
# Which kind of object a file stands for (see `_results.kinds`); a plain dataset has none.
HOLDS = "jaxchain_holds"
# JSON, with what a list holds besides its points: the fields of periodic orbits, and the attributes
# of the paths of `locate`.
ORBITS, DESCENTS = "periodic_orbits", "descents"
LAZY_BYTES = 2**28  # A larger dataset stays on disk, since it may not fit in memory.


def check_format(path: object, attrs: Mapping[Any, Any]) -> None:
    """Refuse a file that jaxchain did not write, or wrote in another format."""
    version = attrs.get(FORMAT_ATTRIBUTE)
    if version is None:
        raise InputError(f"{path} is not a jaxchain result. Open it with xarray.open_dataset.")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this jaxchain reads format {FORMAT_VERSION}. "
            "Upgrade jaxchain."
        )


def is_large(result: Any) -> bool:
    """Whether a dataset is read and written piecemeal. One that stands for an object never is."""
    return result.nbytes > LAZY_BYTES and HOLDS not in result.attrs


def loaded_if_small(result: Any) -> Any:
    """The dataset, read into memory and with its file closed unless it is large."""
    if not is_large(result):
        with result:
            result.load()
    return result


def slabs(array: Any, dims: tuple[Any, ...], most: int) -> Iterator[dict[Any, slice]]:
    """Hyperslabs that cover `dims` in row-major order, each an `isel` of at most `most` cells."""
    cells = 1
    for dim in dims[1:]:
        cells *= array.sizes[dim]
    step = max(most // max(cells, 1), 1)
    for start in range(0, array.sizes[dims[0]], step) if dims else ():
        inner = slabs(array, dims[1:], most) if cells > most else [{}]
        yield from ({dims[0]: slice(start, start + step), **rest} for rest in inner)
    if not dims:
        yield {}
