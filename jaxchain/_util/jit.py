"""Compiling small JAX functions whose results go straight to NumPy."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """A context in which JAX computes on the CPU in float64. Small problems, whose results NumPy
    wants at once, gain nothing from an accelerator."""
    with jax.enable_x64(True), jax.default_device(_host()):
        yield


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with the options that compile a small function soonest."""
    return jax.jit(function, compiler_options=_quick_options())


@functools.cache
def _host() -> Any:
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return jax.devices()[0]


@functools.cache
def _quick_options() -> dict[str, Any]:
    """The options for XLA's older code generator, if this version has it.

    On small programs it takes two thirds of the time, and its code is as fast.
    """
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options
