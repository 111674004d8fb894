"""Warnings from inside a JAX computation, where nothing is known until it runs."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import JaxchainWarning, warn
from .._flags import FAILURES

MAGNIFIED = 1e6
CHAOS = (
    "A run magnifies a change in its inputs over a million times, as a long run through chaos "
    "does. Its gradient holds for changes too small to matter, and says nothing of the long-term "
    "behaviour. Shorten the run, or differentiate a cycle or an equilibrium."
)
FAILED = {int(status): f"Some runs {how}, and give NaN." for status, how in FAILURES.items()}


def noticed(value: jax.Array, code: jax.Array, messages: Mapping[int, str]) -> jax.Array:
    """`value`, which cannot be had without a warning of the message for `code`, if there is one.
    The texts never vary, so Python shows each once however long a loop goes on."""
    call, nothing = functools.partial(_say, messages), jax.ShapeDtypeStruct((), np.float64)
    return value + jax.pure_callback(
        call, nothing, code.astype(jnp.int8), vmap_method="expand_dims"
    )


def _say(messages: Mapping[int, str], codes: Any) -> np.ndarray:
    for code in np.unique(np.asarray(codes)).tolist():
        if code in messages:
            warn(messages[code])
    return np.zeros(codes.shape)


def is_failure(text: str) -> bool:
    """Whether a warning only says why there is a NaN."""
    return "give NaN." in text


@contextlib.contextmanager
def gathered() -> Iterator[list[str]]:
    """Holds back jaxchain's warnings. When it ends, the list has each text once."""
    texts = list[str]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxchainWarning)
        yield texts
    for said in caught:
        if said.category is not JaxchainWarning:
            warnings.warn_explicit(said.message, said.category, said.filename, said.lineno)
        elif str(said.message) not in texts:
            texts.append(str(said.message))
