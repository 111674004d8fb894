"""The catalogue, and builders for whole families of models. All use the public API only."""

from collections.abc import Callable as _Callable

from jaxchain import Model as _Model

from . import (
    _classics,
    _communities,
    _hastings_powell,
    _leslie_gower,
    _long_chains,
    _patches,
    _ratio_dependent,
    _seasonal,
    _upca,
)
from ._communities import lotka_volterra, resource_competition
from ._food_webs import allometric_web, niche_webs
from ._hastings_powell import general_chain
from ._long_chains import n_level_chain
from ._patches import patches
from ._upca import upca_web

__all__ = [
    "CATALOGUE",
    "allometric_web",
    "general_chain",
    "lotka_volterra",
    "n_level_chain",
    "niche_webs",
    "patches",
    "resource_competition",
    "upca_web",
]

CATALOGUE: dict[str, _Callable[[], _Model]] = {
    "hastings-powell": _hastings_powell.hastings_powell,
    "general-chain": _hastings_powell.ivlev_chain,
    "planar-unfolding": _hastings_powell.planar_unfolding,
    "upca-general": _upca.general,
    "upca-bilinear": _upca.bilinear,
    "upca-holling": _upca.holling,
    "upca-two-level": _upca.two_level,
    "ratio-dependent": _ratio_dependent.three_levels,
    "ratio-dependent-two-level": _ratio_dependent.two_levels,
    "n-level-chain": n_level_chain,
    "four-level-chain": _long_chains.four_level_chain,
    "leslie-gower": _leslie_gower.leslie_gower,
    "lotka-volterra": _communities.four_competitors,
    "allometric-web": allometric_web,
    "huisman-weissing": resource_competition,
    "upca-ring": _patches.upca_ring,
    "seasonal-rosenzweig-macarthur": _seasonal.rosenzweig_macarthur,
    "rossler": _classics.rossler,
    "lorenz": _classics.lorenz,
}
"""Each name that `load` knows, and the function that builds its model."""
