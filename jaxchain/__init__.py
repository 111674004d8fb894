"""Ensembles, Lyapunov spectra, regime maps and bifurcations of ODE models written in JAX."""

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

__version__ = "0.1.0.dev0"

# Without 64-bit mode JAX silently rounds a model's constants to float32. Importing JAX here
# would cost `jaxchain --help` a second, so a JAX that is not loaded yet is told through its flag.
if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

_PACKAGES = ("differentiable", "models", "series")
_HOMES = {
    "Branch": "_continuation.branch",
    "InputError": "_errors",
    "JaxchainWarning": "_errors",
    "Model": "_model.model",
    "Point": "_continuation.point",
    "atlas": "_continuation.atlas",
    "averages": "_events.averages",
    "basins": "_basins.basins",
    "branches": "_stored",
    "cascade": "_continuation.cycles.cascade",
    "connections": "_continuation.connections.search",
    "cycle": "_continuation.cycles.find",
    "derive": "_events.derive",
    "equilibria": "_continuation.find",
    "equilibrium": "_continuation.find",
    "fit": "_fitting.fit",
    "flow": "_gradients.flow",
    "follow": "_continuation.follow",
    "load": "_load",
    "locate": "_locating.locate",
    "lyapunov": "_analysis.spectra",
    "manifolds": "_continuation.connections.manifolds",
    "normal_form": "_continuation.normal_form",
    "open": "_files",
    "pairs": "_ensemble.members",
    "parse": "_written.build",
    "peaks": "_events.find",
    "periodic_orbits": "_periodic.orbits",
    "phase_plane": "_continuation.connections.plane",
    "plot": "_plot",
    "regimes": "_analysis.spectra",
    "save": "_files",
    "section": "_events.find",
    "simulate": "_analysis.simulate",
    "stability": "_equilibria.stability",
    "steer": "_gradients.steer",
    "surfaces": "_continuation.surfaces",
}

# `open` is left out so that a star import does not hide the builtin.
__all__ = [
    "Branch",
    "InputError",
    "JaxchainWarning",
    "Model",
    "Point",
    "atlas",
    "averages",
    "basins",
    "branches",
    "cascade",
    "connections",
    "cycle",
    "derive",
    "differentiable",
    "equilibria",
    "equilibrium",
    "fit",
    "flow",
    "follow",
    "load",
    "locate",
    "lyapunov",
    "manifolds",
    "models",
    "normal_form",
    "pairs",
    "parse",
    "peaks",
    "periodic_orbits",
    "phase_plane",
    "plot",
    "regimes",
    "save",
    "section",
    "series",
    "simulate",
    "stability",
    "steer",
    "surfaces",
]

if _typing.TYPE_CHECKING:
    from . import differentiable, models, series
    from ._analysis.simulate import simulate
    from ._analysis.spectra import lyapunov, regimes
    from ._basins.basins import basins
    from ._continuation.atlas import atlas
    from ._continuation.branch import Branch
    from ._continuation.connections.manifolds import manifolds
    from ._continuation.connections.plane import phase_plane
    from ._continuation.connections.search import connections
    from ._continuation.cycles.cascade import cascade
    from ._continuation.cycles.find import cycle
    from ._continuation.find import equilibria, equilibrium
    from ._continuation.follow import follow
    from ._continuation.normal_form import normal_form
    from ._continuation.point import Point
    from ._continuation.surfaces import surfaces
    from ._ensemble.members import pairs
    from ._equilibria.stability import stability
    from ._errors import InputError, JaxchainWarning
    from ._events.averages import averages
    from ._events.derive import derive
    from ._events.find import peaks, section
    from ._files import open as open
    from ._files import save
    from ._fitting.fit import fit
    from ._gradients.flow import flow
    from ._gradients.steer import steer
    from ._load import load
    from ._locating.locate import locate
    from ._model.model import Model
    from ._periodic.orbits import periodic_orbits
    from ._plot import plot
    from ._stored import branches
    from ._written.build import parse
else:

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return _importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxchain' has no attribute {name!r}")
        return getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return sorted([*_HOMES, *_PACKAGES, "__version__"])
