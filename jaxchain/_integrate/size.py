"""How large a model is, for the methods that differ between a chain and a web."""

import jax
import jax.numpy as jnp

from jaxchain._backends.ir.loops.choice import array_operations
from jaxchain._model.field import Field
from jaxchain._util.cache import cached
from jaxchain._util.jit import on_host

FEW_COMPONENTS = 24
"""Up to so many, a Jacobian is written out entry by entry."""

_FEW_ENTRIES = 100  # Of an augmented state.


def has_looped_jacobian(augmented: jax.Array) -> bool:
    """Whether the linear systems of an implicit step are too large to be written out."""
    rows, components = augmented.shape
    return components > FEW_COMPONENTS or (components > 8 and rows * components > _FEW_ENTRIES)


@cached
def array_work_of(field: Field) -> float:
    """The operations on large arrays in one evaluation of the field."""
    layout = field.layout
    shapes = (layout.parameter_count,), (layout.dimension,)
    params, state = (jax.ShapeDtypeStruct(shape, field.dtype) for shape in shapes)
    with on_host():
        traced = jax.make_jaxpr(lambda p, y: field(jnp.zeros(()), y, p))(params, state)
    return array_operations(traced, fixed=1)
