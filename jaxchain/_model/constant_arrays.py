"""Large arrays of parameters that all members share, as constants of the traced functions.

They are then held once, on the host and in the kernel, and their zeros are known.
"""

import copy
from collections.abc import Collection

import numpy as np

from jaxchain._backends.ir.tables import is_long

from .model import Model
from .values import Values, entry_of

# Entries. A smaller array is an input like any other, so that a new one needs no compiling.
_MOST_AS_INPUT = 1024
_MOST_VARIED = 3  # Entries of a constant array. Each costs a select wherever the array is read.


def with_constant_arrays(model: Model, varied: Collection[str]) -> Model:
    """The model without those large arrays among its parameters that are not `varied`.

    Its functions still get them. A few varied entries of one become parameters of their own.
    """
    reduced = copy.copy(model)
    reduced.params, reduced._constants = Values(), dict(model._constants)
    for name, value in model.params.items():
        own = [entry for entry in varied if entry_of(entry)[0] == name]
        is_large = np.size(value) > _MOST_AS_INPUT or is_long(np.shape(value))
        if is_large and name not in varied and len(own) <= _MOST_VARIED:
            reduced._constants[name] = value
            reduced.params.update({entry: model.params[entry] for entry in own})
        else:
            reduced.params[name] = value
    return reduced
