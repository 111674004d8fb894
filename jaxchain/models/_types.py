"""The types of a field's parameters and of its right-hand side."""

from collections.abc import Mapping

from jax import Array

Params = Mapping[str, Array]
Derivatives = tuple[Array, ...]
