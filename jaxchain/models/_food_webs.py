"""Food webs: the niche model's topologies, and allometric dynamics on any topology."""

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from jaxchain import InputError, Model

from ._arguments import each, matrix
from ._types import Params, State

_MOST_DRAWS = 10_000  # For each web.


def niche_webs(
    count: int, species: int = 30, connectance: float = 0.15, seed: int = 0
) -> dict[str, np.ndarray]:
    """Random webs from Williams and Martinez's niche model, for `pairs(**webs)`.

    `links` (web, consumer, prey) is 1 where the one eats the other, and `level` (web, species) has
    the trophic levels. A web is drawn again unless it is connected and every species has a chain
    to a producer. Its connectance scatters about the one given.

    >>> niche_webs(100, species=20)["links"].shape
    (100, 20, 20)
    """
    for name, value, least in ("count", count, 1), ("species", species, 2):
        if not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if not (isinstance(connectance, float | np.floating) and 0 < connectance < 0.5):
        raise InputError(f"connectance must be between 0 and 0.5, not {connectance!r}.")
    rng = np.random.default_rng(seed)
    links = np.array([_niche_web(rng, species, connectance) for _ in range(count)])
    return {"links": links, "level": np.array([*map(_trophic_levels, links)])}


def allometric_web(links: ArrayLike | None = None, start: ArrayLike = 0.5) -> Model:
    """Yodzis and Innes's bioenergetic model on a web, as Brose, Williams and Martinez scale it.

    `links[i,j]` is 1 if species i eats species j, or else its preference for it. A species that
    eats none is a producer. By default the web is one of `niche_webs`. Body masses grow by the
    factor `Z` with each trophic `level`, which is a parameter: vary it together with `links`.
    """
    web = niche_webs(1)["links"][0] if links is None else matrix("links", links, is_square=True)
    if (web < 0).any() or not _is_fed(web):
        raise InputError(
            "links must not be negative, and every species needs a chain to a producer, which is "
            "a row of zeros. Row i lists the prey of species i."
        )

    def field(t: Array, y: State, p: Params) -> State:
        B, diet = y["B"], p["links"].sum(axis=1)
        is_producer = diet == 0
        preferences = p["links"] / jnp.where(is_producer, 1, diet)[:, None]
        metabolism = p["ax"] * p["Z"] ** (-0.25 * (p["level"] - 1))
        available = B ** p["h"]
        food = preferences @ available
        appetite = metabolism * p["y"] * B / (p["B0"] ** p["h"] * (1 + p["c"] * B) + food)
        efficiency = jnp.where(is_producer, p["e_plant"], p["e_animal"])
        own = B * jnp.where(is_producer, 1 - B / p["K"], -metabolism)
        return {"B": own + appetite * food - available * (appetite @ preferences) / efficiency}

    rates = {"Z": 10, "ax": 0.314, "y": 8, "h": 1.2, "B0": 0.5, "c": 0, "K": 1}
    efficiencies = {"e_plant": 0.45, "e_animal": 0.85}
    return Model(
        field,
        state={"B": each("start", start, len(web), "species")},
        params={**rates, **efficiencies, "links": web, "level": _trophic_levels(web)},
        positive=True,
        name="allometric-web",
        description="""\
B[i]' = G[i] B[i] + x[i] y B[i] sum over j of F[i,j] - sum over j of x[j] y B[j] F[j,i]/e[i]
G[i] = 1 - B[i]/K for a producer, and otherwise -x[i],  x[i] = ax Z^(-(level[i] - 1)/4)
F[i,j] = w[i,j] B[j]^h/(B0^h (1 + c B[i]) + sum over k of w[i,k] B[k]^h)
w is links with each row scaled to a sum of 1. e[i] is e_plant for a producer, or e_animal.
jaxchain.models.allometric_web builds it on any web. This one is from the niche model.
Brose, Williams and Martinez, Ecol. Lett. 9 (2006) 1228-1236""",
    )


def _niche_web(rng: np.random.Generator, species: int, connectance: float) -> np.ndarray:
    """Each species eats all those within one interval of a niche axis (Nature 404, 2000, 180)."""
    for _ in range(_MOST_DRAWS):
        niches = np.sort(rng.uniform(size=species))
        widths = niches * rng.beta(1, 1 / (2 * connectance) - 1, species)
        widths[0] = 0
        centres = rng.uniform(widths / 2, niches)
        links = 1.0 * (abs(niches - centres[:, None]) < widths[:, None] / 2)
        if scipy.sparse.csgraph.connected_components(links)[0] == 1 and _is_fed(links):
            return links
    raise InputError(
        f"The niche model seldom connects {species} species at a connectance of {connectance:g}. "
        "Raise the connectance."
    )


def _is_fed(links: np.ndarray) -> bool:
    """Whether every species has a chain to a producer."""
    fed = ~links.any(axis=1)
    while (more := (links @ fed > 0) & ~fed).any():
        fed |= more
    return bool(fed.all())


def _trophic_levels(links: np.ndarray) -> np.ndarray:
    """1 for a producer, and otherwise 1 more than the mean over the diet."""
    diet = links.sum(axis=1, keepdims=True)
    return np.linalg.solve(
        np.eye(len(links)) - links / np.where(diet, diet, 1), np.ones(len(links))
    )
