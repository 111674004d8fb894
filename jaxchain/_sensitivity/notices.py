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

MAGNIFIED = 1e6  # A sensitivity this many times the state's size is that of chaos, not of a trend.
CHAOS = (
    "A run magnifies a change in its inputs over a million times, as a long run through chaos "
    "does. Its gradient holds for changes too small to matter, and says nothing of the long-term "
    "behaviour. Shorten the run, or differentiate a cycle or an equilibrium."
)
ADJOINT_DIFFERS = (
    "The adjoint's gradient contradicts a forward derivative, so it is wrong. That happens where a "
    "population dips below the range of floats. Use adjoint=False."
)
STIFF_ADJOINT = (
    "This run is stiff, and the adjoint does not change its solver by itself, so the gradient may "
    "take very long. Use solver='rodas'."
)
FAILED = {int(status): f"Some runs {how}, and give NaN." for status, how in FAILURES.items()}


def with_warning(value: jax.Array, code: jax.Array, messages: Mapping[int, str]) -> jax.Array:
    """`value`, tied to a callback that warns with the message for `code`, if there is one.

    The texts never vary, so Python shows each once however long a loop goes on.
    """
    call, nothing = functools.partial(_warn_of, messages), jax.ShapeDtypeStruct((), np.float64)
    return value + called_back(call, nothing, code.astype(jnp.int8))


def _warn_of(messages: Mapping[int, str], codes: np.ndarray) -> np.ndarray:
    for code in np.unique(codes).tolist():
        if code in messages:
            warn(messages[code])
    return np.zeros(codes.shape)


def awaited(result: jax.Array) -> jax.Array:
    """`result`, once it is computed. Outside jit, its warnings then come within the call."""
    jax.block_until_ready(jax.lax.stop_gradient(result))
    return result


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A context that holds jaxchain's warnings back, and gives each once when it ends.

    Those that only say why there is a NaN go into the list instead, since a start that fails just
    drops out of a search.
    """
    failures, caught = list[str](), list[warnings.WarningMessage]()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxchainWarning)
            yield failures
    finally:
        for text, warning in {str(warning.message): warning for warning in caught}.items():
            if warning.category is not JaxchainWarning:
                warnings.warn_explicit(
                    warning.message, warning.category, warning.filename, warning.lineno
                )
            elif "give NaN." in text:
                failures.append(text)
            else:
                warn(text)
