"""The types of a field's parameters, its state and its right-hand side."""

from collections.abc import Mapping

from jax import Array

Params = Mapping[str, Array]
Derivatives = tuple[Array, ...]
State = Mapping[str, Array]  # If it has arrays. So is the right-hand side then.
