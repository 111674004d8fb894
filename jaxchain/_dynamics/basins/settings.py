"""The distinct settings of the parameters among an ensemble's members."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxchain._ensemble.members import Members
from jaxchain._results.coordinates import array_coordinate


class ParameterSettings:
    """The distinct parameter vectors, numbered in row-major order over `shape` along `dims`.

    `values` is (setting, varied parameter), and `of_members` gives each member's setting.
    """

    def __init__(self, members: Members) -> None:
        params, self.names = members.model.params, {*members.varied}
        given = {n: v for n, v in members.varied.items() if members.dims_of(n) and n in params}
        # An array counts as one number: its place in a grid's stack, or among a table's arrays.
        varied = {n: _numbered(v, members.labels is None) for n, v in given.items()}
        self.coords: dict[str, Any] = {}
        self._is_grid = members.labels is None or not varied
        if self._is_grid:
            self.dims, self.shape = tuple(varied), tuple(map(len, varied.values()))
            axes = [
                size if dim in varied else 1
                for dim, size in zip(members.dims, members.shape, strict=True)
            ]
            numbers = np.arange(np.prod(axes, dtype=int)).reshape(axes)
            self.of_members = np.broadcast_to(numbers, members.shape).ravel()
            columns = [axis.ravel() for axis in np.meshgrid(*varied.values(), indexing="ij")]
            self.values = np.column_stack(columns or [np.zeros((1, 0))])
        else:
            table = np.column_stack([*varied.values()])
            self.values, firsts, numbers = np.unique(table, True, True, axis=0)
            self.of_members = numbers.ravel()
            self.dims, self.shape = ("setting",), (len(self.values),)
            for name, values in given.items():
                [(dims, own)] = array_coordinate(name, self.dims, values[firsts]).values()
                self.coords[f"setting_{name}"] = dims, own

    def __len__(self) -> int:
        return len(self.values)

    def lines(self) -> list[np.ndarray]:
        """Runs of neighbouring settings."""
        changing = np.ptp(self.values, axis=0) > 0
        if changing.sum() == 1:
            return [np.argsort(self.values[:, changing][:, 0], kind="stable")]
        if not changing.any():
            return [np.arange(len(self))]
        if not self._is_grid:
            scaled = self.values[:, changing] / np.ptp(self.values[:, changing], axis=0)
            near = KDTree(scaled).query(scaled, k=min(2 * changing.sum() + 1, len(self)))[1]
            return [np.array([row[0], other]) for row in near for other in row[1:]]
        lines, numbers = [], np.arange(len(self)).reshape(self.shape)
        for axis, size in enumerate(self.shape):
            for line in np.moveaxis(numbers, axis, -1).reshape(-1, size):
                lines.append(line[np.argsort(self.values[line, axis], kind="stable")])
        return lines


def _numbered(values: np.ndarray, is_grid: bool) -> np.ndarray:
    """Numbers as they are, and arrays by the first place at which each occurs."""
    if values.ndim == 1 or is_grid:
        return values if values.ndim == 1 else np.arange(len(values))
    _, firsts, numbers = np.unique(values.reshape(len(values), -1), True, True, axis=0)
    return firsts[numbers.ravel()]
