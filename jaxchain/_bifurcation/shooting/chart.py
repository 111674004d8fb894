"""The unknowns of a periodic orbit, and its equations by multiple shooting."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxchain._model.equations import Equations

from .return_maps import Images, Points, ReturnMap, wrapped
from .scope import OF_FIXED_POINTS

_HELD_FIRST = 1e100  # The weight by which a counter is solved for before any other component.


class Linearised(NamedTuple):
    """Some copies of an orbit, mapped once. Each array starts with the axes (copy, point)."""

    gaps: np.ndarray  # From each point's successor to its image, in the unknown entries.
    jacobians: np.ndarray  # Among the unknown entries, and then the absent species.
    halfway: np.ndarray  # (copy, unknown): from the first point to that half a period later.


@dataclass(frozen=True)
class Chart:
    """The coordinates of an orbit of `count` points of a map, and their `units` (point, entry).

    The entries that are `unknown` leave out the `absent` species, which stay at zero, the
    counters, and one component for each conserved total.
    """

    equations: Equations
    mapping: ReturnMap
    units: np.ndarray
    absent: np.ndarray  # Their places, as are the next two.
    dependent: np.ndarray
    unknown: np.ndarray

    @classmethod
    def of(
        cls,
        equations: Equations,
        mapping: ReturnMap,
        points: np.ndarray,
        params: np.ndarray,
        units: np.ndarray,
        absent: np.ndarray,
    ) -> "Chart":
        """`absent` is a mask of the components."""
        dependent, size = np.zeros(0, int), len(equations.state)
        if constraints := equations.constraints(params[None]):
            sizes = abs(points[:, :size]).min(axis=0) + 1e-9 * units[0, :size]
            weights = np.where(
                constraints.counters, _HELD_FIRST, np.where(absent, 1e-30, 1) * sizes
            )
            dependent = _pivots(constraints.matrix[0] * weights)
        places = np.setdiff1d(np.flatnonzero(absent), dependent)
        unknown = np.setdiff1d(np.arange(points.shape[1]), [*places, *dependent])
        return cls(equations, mapping, units, places, dependent, unknown)

    @property
    def count(self) -> int:
        return len(self.units)

    def own_kind(self, kind: str) -> str:
        """A kind of cycle, under the name that it has if the orbit is a map's fixed point."""
        is_fixed = self.equations.model.discrete and not self.equations.is_forced
        return OF_FIXED_POINTS.get(kind, kind) if is_fixed and self.count == 1 else kind

    @functools.cached_property
    def varied(self) -> np.ndarray:
        """The entries in which Jacobians are taken. A flow's return time is the last."""
        return np.union1d(self.unknown, self.absent).astype(int)

    @functools.cached_property
    def in_face(self) -> np.ndarray:
        """The mask of the unknowns among those."""
        return np.isin(self.varied, self.unknown)

    def points(self, unknowns: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The whole points (copy, point, entry), from their unknowns and parameters (copy, ...)."""
        found = np.zeros((*unknowns.shape[:2], self.units.shape[1]))
        found[:, :, self.unknown] = unknowns
        if len(self.dependent):
            weights, start = self._solved(params)
            size = start.shape[1]
            found[:, :, self.dependent] = (start[:, None] - found[:, :, :size]) @ weights.swapaxes(
                1, 2
            )
        return found

    def directions(self, params: np.ndarray) -> np.ndarray:
        """(copy, entry, varied): the changes in a whole point that keep the totals."""
        found = np.tile(np.eye(self.units.shape[1]), (len(params), 1, 1))
        if len(self.dependent):
            weights, _ = self._solved(params)
            found[:, self.dependent, : weights.shape[2]] = -weights
        return found[:, :, self.varied]

    def _solved(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constraints' weights, solved for the dependent components, and their origin."""
        constraints = self.equations.constraints(params)
        assert constraints
        matrix, start = (
            constraints.matrix,
            np.broadcast_to(constraints.start, (len(params), len(self.equations.state))),
        )
        return np.linalg.solve(matrix[:, :, self.dependent], matrix), start

    def images(self, points: np.ndarray, params: np.ndarray, *, is_exact: bool = False) -> Images:
        """Those of whole points (copy, point, entry), with those two axes first."""
        copies = len(points)
        rows = Points(
            points.reshape(copies * self.count, -1),
            np.tile(np.arange(self.count), copies),
            params.repeat(self.count, axis=0),
            np.tile(self.units, (copies, 1)),
            self.directions(params).repeat(self.count, axis=0),
        )
        found = self.mapping(rows, is_exact=is_exact)
        return Images(*(part.reshape(copies, self.count, *part.shape[1:]) for part in found))

    def linearised(self, unknowns: np.ndarray, params: np.ndarray) -> Linearised:
        points = self.points(unknowns, params)
        images, derivatives, middles = self.images(points, params)
        size, every = points.shape[2], params.repeat(self.count, axis=0)
        gaps = (images - np.roll(points, -1, axis=1)).reshape(-1, size)
        gaps = wrapped(self.equations, gaps, every).reshape(points.shape)
        # The face is invariant, unless the parameters have opened an influx.
        gaps[(images[:, :, self.absent] != 0).any(axis=2)] = np.nan
        halfway = points[:, self.count // 2] - points[:, 0]
        if self.mapping.extra:
            halfway[:, :-1] = middles[:, 0] - points[:, 0, :-1]
        halfway = wrapped(self.equations, halfway, params)[:, self.unknown]
        return Linearised(gaps[:, :, self.unknown], derivatives[:, :, self.varied], halfway)

    def matrix(self, jacobians: np.ndarray) -> np.ndarray:
        """The derivative of one copy's gaps in its unknowns, from its Jacobians."""
        count, size = self.count, len(self.unknown)
        found, numbers = np.zeros((count, size, count, size)), np.arange(count)
        found[numbers, :, numbers] = jacobians[:, self.in_face][:, :, self.in_face]
        found[numbers, :, (numbers + 1) % count] -= np.eye(size)
        return found.reshape(count * size, count * size)

    def in_units(self, jacobians: np.ndarray) -> np.ndarray:
        """The Jacobians (..., point, varied, varied), from each point's units to the next one's."""
        units = self.units[:, self.varied]
        with np.errstate(all="ignore"):
            return jacobians * units[:, None] / np.roll(units, -1, axis=0)[:, :, None]


def _pivots(matrix: np.ndarray) -> np.ndarray:
    """The columns that a matrix of full rank is best solved for."""
    matrix, found = matrix.copy(), []
    for row in range(len(matrix)):
        found.append(column := int(abs(matrix[row]).argmax()))
        matrix[row + 1 :] -= np.outer(matrix[row + 1 :, column] / matrix[row, column], matrix[row])
        matrix[row + 1 :, column] = 0
    return np.array(found, int)


@np.errstate(all="ignore")
def monodromy(jacobians: np.ndarray) -> np.ndarray:
    """The product of Jacobians (..., point, row, column) round the orbit."""
    while (count := jacobians.shape[-3]) > 1:
        pairs = jacobians[..., 1::2, :, :] @ jacobians[..., : count - 1 : 2, :, :]
        jacobians = np.concatenate([pairs, jacobians[..., count - count % 2 :, :, :]], axis=-3)
    return jacobians[..., 0, :, :]
