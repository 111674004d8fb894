"""What is wrong with a user's field, said in the user's terms."""

import contextlib
import os
import re
import sysconfig
import traceback
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxchain._util.errors import InputError, unknown

_NOT_THE_USERS = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.path.dirname(os.path.dirname(jax.__file__)) + os.sep,
    sysconfig.get_path("stdlib") + os.sep,
)


def as_rhs(returned: Any, components: Sequence[str]) -> jax.Array:
    """What a field returned, as an array with one entry for each component."""
    wanted = f"one derivative for each of {', '.join(components)}, as an array, tuple or list"
    if returned is None or isinstance(returned, Mapping):
        what = "nothing" if returned is None else "a dict"
        raise InputError(f"The field returned {what}. It must return {wanted}.")
    if isinstance(returned, tuple | list) and len(set(map(jnp.shape, returned))) > 1:
        shapes = ", ".join(str(jnp.shape(part)) for part in returned)
        raise InputError(f"The field returned parts of shapes {shapes}. It must return {wanted}.")
    rhs = jnp.atleast_1d(jnp.asarray(returned))
    if rhs.shape != (len(components),):
        raise InputError(
            f"The field returned shape {jnp.asarray(returned).shape}, but the state has shape "
            f"({len(components)},). It must return {wanted}."
        )
    if jnp.iscomplexobj(rhs):
        raise InputError(
            "The field returned complex numbers. Make the real and imaginary parts two components."
        )
    return rhs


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
def explaining(role: str, components: Sequence[str], parameters: Sequence[str]) -> Iterator[None]:
    """Turns whatever tracing a user's function raises into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = _cause(error, role, components, parameters)
        raise InputError(cause + place_of(error)) from error


def place_of(error: BaseException) -> str:
    """The last line of the user's own code that an error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    for frame in reversed(frames):
        if not frame.filename.startswith((*_NOT_THE_USERS, "<frozen")):
            return f"\n  {frame.filename}, line {frame.lineno}: {frame.line}".rstrip(": ")
    return ""


def _cause(
    error: Exception, role: str, components: Sequence[str], parameters: Sequence[str]
) -> str:
    traced = "the time, the state or a parameter, which JAX traces without a value"
    text, errors = str(error), jax.errors
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            f"The {role} has a Python `if`, `while`, `and`, `or`, `min` or `max` on {traced}. "
            "Use jnp.where(condition, a, b), & and |, jnp.minimum or jnp.maximum."
        )
    if isinstance(error, errors.TracerIntegerConversionError):
        return f"The {role} counts or indexes with {traced}. Make that number a Python constant."
    by_numpy = (errors.TracerArrayConversionError, errors.ConcretizationTypeError)
    if isinstance(error, by_numpy) or isinstance(error.__cause__, by_numpy):
        return (
            f"The {role} calls NumPy, math, float() or int() on {traced}. Use jax.numpy "
            "instead: jnp.exp for np.exp or math.exp, jnp.array for np.array."
        )
    if isinstance(error, KeyError) and error.args:
        return f"In the {role}: {unknown('parameter', error.args[0], parameters)}"
    if isinstance(error, ValueError) and "values to unpack" in text:
        return f"In the {role}: {text}. The state has {len(components)}: {', '.join(components)}."
    if isinstance(error, TypeError) and "immutable" in text:
        return f"The {role} assigns into a JAX array. Use a = a.at[i].set(v), or return a tuple."
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        return f"The parameters are a dict: write p[{error.name!r}], not p.{error.name}."
    if isinstance(error, TypeError) and _is_bad_call(error):
        return f"The {role} must take three arguments, (t, y, p): time, state, parameters."
    first_line = text.strip().partition("\n")[0]
    return f"Calling the {role} raised {type(error).__name__}: {first_line}"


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
