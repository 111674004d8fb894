"""An `EquilibriumSystem` with its data, as compiled functions of NumPy arrays."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxchain._backends.rows import RowFunction, compiled_rows
from jaxchain._util.cache import cached

from .system import EquilibriumSystem, Stabilisation, SystemData

_Specs = tuple[tuple[tuple[int, ...], np.dtype], ...]


class CompiledSystem:
    """The `DefiningSystem` of a curve of equilibria, with `size` unknowns."""

    def __init__(self, system: EquilibriumSystem, data: SystemData, size: int) -> None:
        arrays = [*data[:-1], *(data.stabilisation or ())]
        self._system, self._size = system, size
        self._specs = tuple((array.shape, array.dtype) for array in arrays)
        self._data = np.concatenate([array.ravel() for array in arrays], dtype=float)
        self._functions: dict[str, RowFunction] = {}

    def linearised(self, both: np.ndarray) -> np.ndarray:
        return self._at("linearised", both.reshape(1, -1))[0]

    def measure(self, probes: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The Jacobian in the units, and the leading normal-form coefficient, at each probe."""
        system, count = self._system, len(probes)
        if system.zeros + system.pairs > 1:
            return None
        jacobians, coefficients = self._at("jacobian", probes), np.full(count, np.nan)
        if system.zeros + system.pairs:
            problems = self._at("linear_problems", probes)
            try:
                if system.zeros:
                    solved = np.linalg.svd(problems)[2][:, -1]
                else:
                    problems = problems.view(complex)[..., 0]
                    solved = np.linalg.solve(problems[..., :-1], problems[..., -1:]).view(float)
            except np.linalg.LinAlgError:
                return jacobians, coefficients
            rows = np.concatenate([probes, solved.reshape(count, -1)], axis=1)
            coefficients = self._at("coefficient", rows)
        return jacobians, coefficients

    def _at(self, method: str, rows: np.ndarray) -> np.ndarray:
        """One of the system's methods, at rows of the unknowns and of any second argument."""
        if method not in self._functions:
            shapes = self._specs, self._size, rows.shape
            self._functions[method] = _compiled(self._system, method, *shapes)
        return self._functions[method](rows, self._data)


@cached
def _compiled(
    system: EquilibriumSystem, method: str, specs: _Specs, size: int, shape: tuple[int, int]
) -> RowFunction:
    ends = np.cumsum([np.prod(own, dtype=int) for own, _ in specs]).tolist()

    def one(row: jax.Array, shared: jax.Array) -> jax.Array:
        arrays: list[Any] = [
            part.reshape(own).astype(dtype)
            for part, (own, dtype) in zip(jax.numpy.split(shared, ends[:-1]), specs, strict=True)
        ]
        count = len(SystemData._fields) - 1
        arrays[count:] = [Stabilisation(*arrays[count:]) if arrays[count:] else None]
        function: Callable[..., jax.Array] = getattr(system, method)
        return function(
            *([row[:size], row[size:]] if len(row) > size else [row]), SystemData(*arrays)
        )

    return compiled_rows(one, (system, method, specs, size), (shape[1], ends[-1]), shape[0])
