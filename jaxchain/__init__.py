"""Ensembles, Lyapunov spectra, regime maps and bifurcations of ODE models written in JAX."""

import os as _os
import sys as _sys

import lazy_loader as _lazy

__version__ = "0.1.0.dev0"

# Without 64-bit mode JAX silently rounds a model's constants to float32. Importing JAX here
# would cost `jaxchain --help` a second, so a JAX that is not loaded yet is told through its flag.
if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

# The public names are listed in `__init__.pyi`.
__getattr__, _, _names = _lazy.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "open"]  # A star import must not hide the builtin.


def __dir__() -> list[str]:
    return sorted([*_names, "__version__"])
