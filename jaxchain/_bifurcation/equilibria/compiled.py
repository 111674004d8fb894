"""An `EquilibriumSystem` with its data, as compiled functions of NumPy arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxchain._backends.rows import RowFunction, compiled_rows
from jaxchain._numerics.elimination import complex_solutions
from jaxchain._numerics.francis import neighbouring_eigenvalues
from jaxchain._util.cache import cached

from .system import EquilibriumSystem, Stabilisation, SystemData

_Specs = tuple[tuple[tuple[int, ...], np.dtype], ...]


class Measured(NamedTuple):
    """What the test functions need, with a row for each probe."""

    jacobians: np.ndarray  # In the units.
    eigenvalues: np.ndarray  # In order of their real parts, or NaN unless all the above are finite.
    coefficients: np.ndarray | None  # The leading one of the normal form, on a bifurcation's curve.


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

    def measure(self, probes: np.ndarray) -> Measured | None:
        """None on a line in three parameters, which has no tests on its eigenvalues."""
        if (codimension := self._system.zeros + self._system.pairs) > 1:
            return None
        if np.isfinite(jacobians := self._at("jacobian", probes)).all():
            (values := neighbouring_eigenvalues(jacobians)).sort()
            return Measured(jacobians, values, self._coefficients(probes) if codimension else None)
        return Measured(jacobians, np.full(jacobians.shape[:2], np.nan, complex), None)

    def _coefficients(self, probes: np.ndarray) -> np.ndarray:
        problems = self._at("linear_problems", probes)
        if self._system.zeros:
            solved = np.linalg.svd(problems)[2][:, -1]
        else:
            solved = complex_solutions(problems.reshape(-1, *problems.shape[2:]))
        rows = np.concatenate([probes, solved.reshape(len(probes), -1)], axis=1)
        return self._at("coefficient", rows)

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
