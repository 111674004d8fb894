"""Finds out whether a function draws random numbers, of which a trace would freeze one draw."""

import functools
import inspect
import pickle
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxchain._util.errors import InputError

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CALLS = 3  # In a row, so that a draw on another thread is not taken for the function's.


def refusal(role: str) -> InputError:
    return InputError(
        f"The {role} draws random numbers, or changes in some other way from one call to the next. "
        "It is traced once, so one draw would hold for the whole run. Draw the numbers outside it, "
        "as a parameter or as a table for jnp.interp."
    )


def draws(function: Callable[..., Any], call: Callable[[], object]) -> bool:
    """Whether each `call` of the function moves on a generator that it can reach.

    That shows a draw which seldom changes the result, such as that of a rare event. A function that
    seeds its generator leaves it the same each time.
    """
    generators = [found for found in _named_in(function) if isinstance(found, _GENERATORS)]
    generators = [found for found in generators if not isinstance(found, random.SystemRandom)]

    def states() -> bytes:
        return pickle.dumps((np.random.get_state(), random.getstate(), generators))

    for _ in range(_CALLS):
        before = states()
        call()
        if states() == before:
            return False
    return True


def _named_in(function: Callable[..., Any]) -> list[Any]:
    """The values of a function's globals and closure, or the attributes of a callable object."""
    if isinstance(function, functools.partial):
        given = [function.func, *function.args, *function.keywords.values()]
        return [*given, *(found for each in given if callable(each) for found in _named_in(each))]
    if not inspect.isfunction(function):
        return [*getattr(getattr(function, "__self__", function), "__dict__", {}).values()]
    try:
        found = inspect.getclosurevars(function)
    except ValueError:  # A variable that has no value yet.
        return []
    return [*found.nonlocals.values(), *found.globals.values(), *(function.__defaults__ or ())]
