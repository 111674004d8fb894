"""Groups of a Jacobian's columns that one directional derivative gives together.

See Curtis, Powell and Reid, IMA Journal of Applied Mathematics 13 (1974) 117-119.
"""

import numpy as np

from jaxchain._model.field import Field
from jaxchain._util.cache import cached

from .dependence import dependence_of


@cached
def column_colours(field: Field) -> np.ndarray:
    """A colour for each component. No rate reads two of one colour, counting its own as read."""
    reads = dependence_of(field).reads | np.eye(field.layout.dimension, dtype=bool)
    counts = reads.astype(np.float32)
    return _greedy(counts.T @ counts > 0)


@cached
def diagonal_colours(field: Field) -> np.ndarray:
    """The same for the diagonal alone: no rate reads another component of its own colour."""
    reads = dependence_of(field).reads
    return _greedy(reads | reads.T)


def directions_of(colours: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The sum (colour, component) of the axes of each colour."""
    return (np.arange(colours.max() + 1)[:, None] == colours).astype(dtype)


def _greedy(conflicts: np.ndarray) -> np.ndarray:
    colours = np.zeros(len(conflicts), int)
    for index, row in enumerate(conflicts):
        taken = np.bincount(colours[:index][row[:index]], minlength=index + 1)
        colours[index] = np.argmax(taken == 0)
    return colours
