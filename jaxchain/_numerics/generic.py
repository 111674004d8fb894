"""Fixed numbers in general position, which no symmetry of a model can single out."""

import functools

import numpy as np


def generic_numbers(*shape: int) -> np.ndarray:
    """Fixed numbers in (0.2, 1) that have no pattern."""
    return _generic_numbers(shape)


@functools.cache
def _generic_numbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.2, 1, shape)
