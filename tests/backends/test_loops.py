"""Compiled loops, against the same source run by Python and against NumPy."""

import numpy as np
import pytest
from problems import near

from jaxchain._backends.cpu.loops.native import Matrix, Vector, native
from jaxchain._backends.cpu.loops.translate import in_lanes


def _collatz_steps(n):
    steps = 0
    while True:
        if n == 1 or steps > 999:
            break
        n, steps = (3 * n + 1 if n % 2 == 1 else n // 2), steps + 1
    return steps


@native
def _mixed(start: int, factor: float, values: Vector, rows: Matrix) -> float:
    assert len(values) == len(rows)
    vectors, total = in_lanes(rows), 0.0
    for i in range(len(rows) - 1, -1, -1):
        total += max(-values[i], np.sqrt(abs(values[i]))) * _collatz_steps(start + i)
        for j in range(vectors.shape[1]):
            if np.any(vectors[i, j] < 0) and not np.all(vectors[i, j] < 0):
                vectors[i, j] = np.where(vectors[i, j] < 0, values[i] / factor, vectors[i, j])
    return total


@pytest.mark.parametrize("given", [np.array, np.float32, lambda x: x.astype(">f8"), list])
def test_a_loop_computes_what_python_does_whatever_the_layout_of_its_input(given):
    values, rows = np.arange(-4.0, 5), np.random.default_rng(0).standard_normal((9, 8))
    expected = rows.copy()
    total = _mixed.__wrapped__(25, 3.0, values, expected)
    assert not (rows == expected).all()
    assert _mixed(25, 3.0, given(values.repeat(2))[::2], rows) == near(total, 1e-11)
    assert (rows == expected).all()


def test_a_loop_refuses_arrays_of_the_wrong_shape():
    with pytest.raises(AssertionError):
        _mixed(1, 1.0, np.ones(2), np.ones((3, 4)))
    with pytest.raises(AssertionError):
        _mixed(1, 1.0, np.ones(3), np.ones((3, 5)))
    with pytest.raises(TypeError):
        _mixed(1, 1.0, np.ones(3), np.ones(3))
