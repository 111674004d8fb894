"""A model as the equations f(state, params) = 0."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np
from jax import lax

from jaxchain._numerics.generic import generic_numbers
from jaxchain._util.cache import Cache
from jaxchain._util.errors import InputError

from .derivatives import SMALL_TILE, linearise
from .field import Field
from .model import Model, check_model, field_of

NEARLY_ABSENT = 1e-300
"""Stands in for an absent species under a derivative, where x**1.5 would give infinity times 0."""

_MOST_FACES = 1024  # Up to ten components, every subset is tried.
_varied_fields = Cache[Field]()


class Equations:
    """An autonomous model, with its default `state` and `params` as vectors.

    `size` is each component's order of magnitude, as the model's state suggests it. A face is a
    set of components that are zero; it is invariant if they stay so.
    """

    def __init__(self, verb: str, model: Model) -> None:
        check_model(verb, model)
        self.model = model.replace(**model.state, **model.params)
        self.field = field_of(model)
        self.layout = self.field.layout
        if self.field.time_dependent:
            raise InputError(
                f"The field of {model.name} depends on the time t, so it has no equilibria or "
                f"free-running cycles for {verb} to use. Replace the forcing with a parameter or "
                "with an oscillator's components, or use simulate or regimes."
            )
        self.state = self.layout.flat_state(self.model.state)
        self.params = self.layout.flat_params(self.model.params)
        self.size = sizes(self.state)

    def varying(self, names: Collection[str]) -> Field:
        """The field with no derivatives in the other parameters, where some may not exist."""
        function = self.model.field

        def field(t: Any, state: Any, params: dict[str, Any]) -> Any:
            held = {k: v if k in names else lax.stop_gradient(v) for k, v in params.items()}
            return function(t, state, held)

        key = self.field, frozenset(names), self.layout
        return _varied_fields.get(key, lambda: Field(field, self.layout))

    def invariant(
        self, absent: np.ndarray, state: np.ndarray, params: np.ndarray, tile: int = SMALL_TILE
    ) -> np.ndarray:
        """The largest invariant face within each row of the mask `absent` (row, component)."""
        absent = absent.copy()
        elsewhere = state + 0.1 * np.maximum(abs(state), self.size) * generic_numbers(len(state))
        rows = np.flatnonzero(absent.any(axis=1))
        while len(rows):
            states = np.where(absent[rows], 0, elsewhere)
            rates, _ = linearise(self.field, states, np.tile(params, (len(rows), 1)), tile)
            leaving = absent[rows] & (rates != 0)
            absent[rows] &= ~leaving
            rows = rows[leaving.any(axis=1) & absent[rows].any(axis=1)]
        return absent

    def faces(self, params: np.ndarray, tile: int) -> np.ndarray:
        """The sets of components that can be absent together, the empty set first."""
        found = np.unique(
            self.invariant(_subsets(len(self.state)), self.state, params, tile), axis=0
        )
        return found[np.argsort(found.sum(axis=1), kind="stable")]

    @property
    def tries_every_face(self) -> bool:
        return 2 ** len(self.state) <= _MOST_FACES


def sizes(states: np.ndarray) -> np.ndarray:
    """The magnitude of each component. A zero gets that of the state's largest, or 1."""
    largest = abs(states).max(axis=-1, keepdims=True)
    return np.where(states != 0, abs(states), np.where(largest > 0, largest, 1))


def _subsets(count: int) -> np.ndarray:
    """Masks of the sets of components to try as faces."""
    if 2**count <= _MOST_FACES:
        return np.array(list(itertools.product([False, True], repeat=count)))
    # One species missing or alone, the chain cut at each level, and a sample of the rest.
    one, tail = np.eye(count, dtype=bool), np.tri(count + 1, count, -1, dtype=bool)
    rng = np.random.default_rng(0)
    sample = rng.random((_MOST_FACES // 4, count)) < rng.random((_MOST_FACES // 4, 1))
    return np.concatenate([one, ~one, tail, ~tail, sample])
