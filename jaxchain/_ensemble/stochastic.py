"""The keywords for a model with noise, and each member's share of the random numbers."""

import contextlib
import json
import operator
import secrets
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxchain._integrate.member import Member, NoiseInputs
from jaxchain._model.field import Field
from jaxchain._model.model import Model
from jaxchain._model.structure.signs import nonnegative
from jaxchain._numerics.random import keys_of
from jaxchain._util.checks import counting_number, positive_number
from jaxchain._util.errors import InputError

from .tally import quantiles_of

_KEYWORDS = "replicates", "seed", "dt", "statistics"
_SEED_BITS, _DRAWN_BITS = 63, 48  # A drawn seed survives a spreadsheet's 15 digits.


class Stochastic(NamedTuple):
    """The keywords, checked. `dt` is None until the default is known."""

    replicates: int | None
    seed: int
    dt: float | None
    quantiles: np.ndarray | None  # If only the replicates' statistics are wanted.

    def with_inputs(
        self, members: Member, field: Field, positive: bool, keys: tuple[np.ndarray, np.ndarray]
    ) -> Member:
        """The members with their noise. `keys` are their numbers, and those of their replicates."""
        states, ones = members.augmented[:, 0], np.ones(len(members.t))
        is_population = np.full(states.shape, positive)
        if not (positive or field.is_map):  # The rule of signs does not hold for a map.
            is_population = nonnegative(field, states, members.params)
        least = np.where(is_population, 0, -np.inf)
        inputs = NoiseInputs(keys_of(self.seed, *keys), (self.dt or 1.0) * ones, ones, least)
        return members._replace(stochastic=inputs)


def split_stochastic(options: Any, model: Model, store: Any) -> tuple[Any, Stochastic | None]:
    """Takes those keywords out of a verb's. A run that is resumed keeps its store's seed."""
    rest = dict(options)
    given = {name: value for name in _KEYWORDS if (value := rest.pop(name, None)) is not None}
    if given.get("statistics") is False:
        del given["statistics"]
    if model.noise is None:
        # A loop over noise levels may reach the model without any, and a seed then does no harm.
        for name in given.keys() - {"seed"}:
            remedy = "For the longest step, use dt_max." if name == "dt" else "Leave it out."
            raise InputError(
                f"{name} is for a model with noise, and {model.name} has none. {remedy}"
            )
        return rest, None
    if "dt" in given and model.discrete:
        raise InputError("A map takes one step in each unit of time. Leave out dt.")
    if "statistics" in given and "replicates" not in given:
        raise InputError(
            "statistics are taken over replicates. Say how many, as in replicates=1000."
        )
    wanted = given.get("statistics")
    return rest, Stochastic(
        counting_number("replicates", given["replicates"]) if "replicates" in given else None,
        _checked_seed(given["seed"]) if "seed" in given else _new_seed(store),
        positive_number("dt", given["dt"]) if "dt" in given else None,
        None if wanted is None else quantiles_of(None if wanted is True else wanted),
    )


def _checked_seed(given: Any) -> int:
    with contextlib.suppress(TypeError):
        if 0 <= (seed := operator.index(given)) < 2**_SEED_BITS:
            return seed
    raise InputError(f"seed must be a whole number from 0 to 2**{_SEED_BITS} - 1, not {given!r}.")


def _new_seed(store: Any) -> int:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return int(
            json.loads(Path(store, "zarr.json").expanduser().read_text())["attributes"]["seed"]
        )
    return secrets.randbits(_DRAWN_BITS)
