"""What is wrong with a user's field, said in the user's terms."""

import contextlib
import os
import re
import sysconfig
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxchain._util.errors import InputError, listed, unknown

from .layout import Layout
from .packing import joined

_NOT_THE_USERS = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(os.path.dirname(jax.__file__)) + os.sep,
    sysconfig.get_path("stdlib") + os.sep,
)
_ENTRIES = {"field": "derivative", "map": "next value", "reset": "new value", "noise": "amplitude"}


def as_rhs(returned: Any, layout: Layout, role: str = "field") -> jax.Array:
    """What a field, a map or a reset returned, as an array with one entry for each component."""
    components = layout.components
    if layout.has_state_arrays:
        returned = joined(_parts_by_name(returned, layout, role))
    wanted = f"one {_ENTRIES[role]} for each of {listed(components)}, as an array, tuple or list"
    if returned is None or isinstance(returned, Mapping):
        what = "nothing" if returned is None else "a dict"
        raise InputError(f"The {role} returned {what}. It must return {wanted}.")
    if isinstance(returned, tuple | list) and len(set(map(jnp.shape, returned))) > 1:
        shapes = ", ".join(str(jnp.shape(part)) for part in returned)
        raise InputError(f"The {role} returned parts of shapes {shapes}. It must return {wanted}.")
    rhs = jnp.atleast_1d(jnp.asarray(returned))
    if rhs.shape != (len(components),):
        raise InputError(
            f"The {role} returned shape {jnp.asarray(returned).shape}, but the state has shape "
            f"({len(components)},). It must return {wanted}."
        )
    if jnp.iscomplexobj(rhs):
        raise InputError(
            f"The {role} returned complex numbers. Make the real and imaginary parts "
            "two components."
        )
    return rhs


def as_noise(returned: Any, layout: Layout) -> jax.Array:
    """What a model's noise returned: (component,) if the noises are independent, and (component,
    noise) if they are shared."""
    count = layout.dimension
    if layout.has_state_arrays and isinstance(returned, Mapping):
        name, shape = layout.state_shapes[0]
        if extra := jnp.shape(jnp.asarray(returned.get(name, 0.0)))[len(shape) :][:1]:
            parts = _parts_by_name(returned, layout, "noise", extra)
            returned = jnp.concatenate([part.reshape(-1, *extra) for part in parts])
    if returned is None or isinstance(returned, Mapping):
        return as_rhs(returned, layout, "noise")
    try:
        amplitudes = jnp.atleast_1d(jnp.asarray(returned))
        shown = f"shape {jnp.asarray(returned).shape}"
    except (TypeError, ValueError):
        amplitudes, shown = jnp.zeros(0), "rows of different lengths"
    if amplitudes.ndim > 2 or len(amplitudes) != count or not amplitudes.size:
        raise InputError(
            f"The noise returned {shown}. It must return the shape ({count},), for an independent "
            f"noise in each of {listed(layout.components)}, or ({count}, m) for m shared noises."
        )
    if jnp.iscomplexobj(amplitudes):
        raise InputError("The noise returned complex numbers. Give real amplitudes.")
    return amplitudes


def _parts_by_name(
    returned: Any, layout: Layout, role: str, extra: tuple[int, ...] = ()
) -> list[jax.Array]:
    """The value for each named part of a state that has arrays, with any `extra` axis."""
    shapes = dict(layout.state_shapes)
    if not isinstance(returned, Mapping) or returned.keys() != shapes.keys():
        what = "nothing" if returned is None else "no dict"
        if isinstance(returned, Mapping):
            what = f"a dict of {', '.join(map(str, returned)) or 'nothing'}"
        raise InputError(
            f"The {role} returned {what}. The state has arrays, so it must return a dict with the "
            f"{_ENTRIES[role]} of each of {', '.join(shapes)}."
        )
    rates = [jnp.asarray(returned[name]) for name in shapes]
    for (name, shape), rate in zip(shapes.items(), rates, strict=True):
        if rate.shape != shape + extra:
            raise InputError(
                f"The {role} returned shape {rate.shape} for {name}, whose shape is {shape}. Give "
                f"one {_ENTRIES[role]} for each entry{' and each noise' * bool(extra)}."
            )
    return rates


def as_scalar(returned: Any, role: str) -> jax.Array:
    """What a user's function returned, as one number. `role` names the function in an error."""
    if returned is None or isinstance(returned, Mapping | str):
        what = "nothing" if returned is None else f"a {type(returned).__name__}"
    elif (array := jnp.asarray(returned)).size != 1:
        what = f"shape {array.shape}, which is not a scalar"
    elif array.dtype == bool:
        what = "True or False, which has no slope to follow"
    elif jnp.iscomplexobj(array):
        what = "a complex number"
    else:
        return array.reshape(())
    raise InputError(f"The {role} returned {what}. It must return one number, as y[0] - 0.8 is.")


@contextlib.contextmanager
def explaining(role: str, layout: Layout) -> Iterator[None]:
    """Turns whatever tracing a user's function raises into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = _cause(error, role, layout)
        raise InputError(cause + place_of(error)) from error


def place_of(error: BaseException) -> str:
    """The last line of the user's own code that an error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    for frame in reversed(frames):
        if not frame.filename.startswith((*_NOT_THE_USERS, "<frozen")):
            return f"\n  {frame.filename}, line {frame.lineno}: {frame.line}".rstrip(": ")
    return ""


def _cause(error: Exception, role: str, layout: Layout) -> str:
    traced = "the time, the state or a parameter, which JAX traces without a value"
    text, errors = str(error), jax.errors
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            f"The {role} has a Python `if`, `while`, `and`, `or`, `min` or `max` on {traced}. "
            "Use jnp.where(condition, a, b), & and |, jnp.minimum or jnp.maximum."
        )
    if isinstance(error, errors.TracerIntegerConversionError):
        return f"The {role} counts or indexes with {traced}. Make that number a Python constant."
    if isinstance(error, TypeError) and "Indexer must have integer" in text:
        return (
            f"The {role} indexes with floats, as all parameters are. Keep an array of indices out "
            "of params, and close over it."
        )
    by_numpy = (errors.TracerArrayConversionError, errors.ConcretizationTypeError)
    if isinstance(error, by_numpy) or isinstance(error.__cause__, by_numpy):
        return (
            f"The {role} calls NumPy, math, float() or int() on {traced}. Use jax.numpy "
            "instead: jnp.exp for np.exp or math.exp, jnp.array for np.array."
        )
    shapes, parameters = dict(layout.state_shapes), [name for name, _ in layout.param_shapes]
    is_unpacked = isinstance(error, ValueError) and "values to unpack" in text
    if layout.has_state_arrays and (is_unpacked or _takes_dict_for_array(error)):
        first = next(iter(shapes))
        return f"The state has arrays, so the {role} gets it as a dict: write y[{first!r}]."
    if isinstance(error, KeyError) and error.args:
        what = "parameter" + " or part of the state" * layout.has_state_arrays
        known = parameters + [*shapes] * layout.has_state_arrays
        return f"In the {role}: {unknown(what, error.args[0], known)}"
    if is_unpacked:
        return f"In the {role}: {text}. The state has {len(shapes)}: {listed(shapes)}."
    if isinstance(error, TypeError) and "immutable" in text:
        return f"The {role} assigns into a JAX array. Use a = a.at[i].set(v), or return a tuple."
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        return f"The parameters are a dict: write p[{error.name!r}], not p.{error.name}."
    if isinstance(error, TypeError) and _is_bad_call(error):
        return f"The {role} must take three arguments, (t, y, p): time, state, parameters."
    first_line = text.strip().partition("\n")[0]
    arrays = [f"{n} {shape}" for n, shape in layout.state_shapes + layout.param_shapes if shape]
    if arrays and re.search("shape|dimension", first_line):
        first_line = f"{first_line.rstrip('.')}. The model's shapes are {', '.join(arrays)}."
    return f"Calling the {role} raised {type(error).__name__}: {first_line}"


def _takes_dict_for_array(error: Exception) -> bool:
    if isinstance(error, KeyError):
        return not all(isinstance(key, str) for key in error.args)
    return isinstance(error, TypeError) and bool(re.search("'(dict|str|slice)'", str(error)))


def _is_bad_call(error: TypeError) -> bool:
    """The call itself failed, before any of the user's code ran."""
    return not place_of(error) and bool(re.search(r"(takes|missing) .*argument", str(error)))


@contextlib.contextmanager
def derivative_needed(by: str) -> Iterator[None]:
    """Turns a failure to differentiate the field into an `InputError` that says what needs it."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, NotImplementedError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{by} need the field's derivative, and JAX cannot take it: {reason} "
            "Give that part of the field a jax.custom_jvp rule."
        ) from error
