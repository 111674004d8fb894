"""The attributes by which a stored file says what it is, and how much of one is read at once."""

from collections.abc import Iterator, Mapping
from typing import Any

from .errors import InputError

FORMAT_ATTRIBUTE, FORMAT_VERSION = "jaxchain_format", 1
# One of point, points, branch, branches, cascade, fit and steered; a plain dataset has none.
HOLDS = "jaxchain_holds"
LAZY_BYTES = 2**28


def check_format(path: object, attrs: Mapping[Any, Any]) -> None:
    version = attrs.get(FORMAT_ATTRIBUTE)
    if version is None:
        raise InputError(f"{path} is not a jaxchain result. Open it with xarray.open_dataset.")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this jaxchain reads format {FORMAT_VERSION}. "
            "Upgrade jaxchain."
        )


def is_large(result: Any) -> bool:
    return result.nbytes > LAZY_BYTES and HOLDS not in result.attrs


def loaded_if_small(result: Any) -> Any:
    if not is_large(result):
        with result:
            result.load()
    return result


def slabs(array: Any, dims: tuple[Any, ...], most: int) -> Iterator[dict[Any, slice]]:
    """Selections along `dims`, in order, each with at most so many of their cells."""
    cells = 1
    for dim in dims[1:]:
        cells *= array.sizes[dim]
    step = max(most // max(cells, 1), 1)
    for start in range(0, array.sizes[dims[0]], step) if dims else ():
        inner = slabs(array, dims[1:], most) if cells > most else [{}]
        yield from ({dims[0]: slice(start, start + step), **rest} for rest in inner)
    if not dims:
        yield {}
