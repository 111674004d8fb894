"""Warnings from inside a JAX computation, where nothing is known until it runs."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._util.errors import JaxchainWarning, warn
from jaxchain._util.flags import FAILURES

from .host import called_back

MAGNIFIED = 1e6
CHAOS = (
    "A run magnifies a change in its inputs over a million times, as a long run through chaos "
    "does. Its gradient holds for changes too small to matter, and says nothing of the long-term "
    "behaviour. Shorten the run, or differentiate a cycle or an equilibrium."
)
FAILED = {int(status): f"Some runs {how}, and give NaN." for status, how in FAILURES.items()}


def with_warning(value: jax.Array, code: jax.Array, messages: Mapping[int, str]) -> jax.Array:
    """`value`, which cannot be had without a warning of the message for `code`, if there is one.
    The texts never vary, so Python shows each once however long a loop goes on."""
    call, nothing = functools.partial(_say, messages), jax.ShapeDtypeStruct((), np.float64)
    return value + called_back(call, nothing, code.astype(jnp.int8))


def _say(messages: Mapping[int, str], codes: np.ndarray) -> np.ndarray:
    for code in np.unique(codes).tolist():
        if code in messages:
            warn(messages[code])
    return np.zeros(codes.shape)


def awaited(result: jax.Array) -> jax.Array:
    """Outside jit, its warnings then come before the call that caused them returns."""
    jax.block_until_ready(jax.lax.stop_gradient(result))
    return result


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gives each of jaxchain's warnings once, when it ends. Those that only say why there is a NaN
    go into the list instead, since a start that fails just drops out."""
    failures, caught = list[str](), list[warnings.WarningMessage]()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxchainWarning)
            yield failures
    finally:
        for text, said in {str(said.message): said for said in caught}.items():
            if said.category is not JaxchainWarning:
                warnings.warn_explicit(said.message, said.category, said.filename, said.lineno)
            elif "give NaN." in text:
                failures.append(text)
            else:
                warn(text)
