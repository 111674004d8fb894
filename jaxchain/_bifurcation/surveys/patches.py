"""The patches of a regime map in which one cycle attracts, and cycles from within them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from jaxchain._bifurcation.cycles.guess import cycle_near
from jaxchain._bifurcation.cycles.settling import guesses_from
from jaxchain._bifurcation.orbits.angles import unwound
from jaxchain._bifurcation.region import Region
from jaxchain._bifurcation.results.branch_record import BranchRecord
from jaxchain._bifurcation.results.point_record import PointRecord
from jaxchain._bifurcation.results.source import Source
from jaxchain._bifurcation.shooting.find import cycle_from_run
from jaxchain._bifurcation.shooting.scope import is_shot, needs_shooting
from jaxchain._dynamics.batch import BatchIntegrator
from jaxchain._model.box import Box
from jaxchain._model.structure.discontinuities import Discontinuities
from jaxchain._util.flags import Regime

_LEAST_SHARE = 1e-3  # Of the map.
_SHORT, _LEAST_CELLS = 4, 4  # A cycle that is longer needs so many cells.
_FURTHER_CELLS = 4  # In a patch, beside edges that no curve explains.
_SHORTEST_EDGE = 4  # In cells.
_LONGEST_OF_A_MAP = 32  # Iterates.
_NEIGHBOURS = np.ones((3, 3))


class Patch(NamedTuple):
    """Neighbouring cells whose cycles have the same species, winding, and periods or peaks."""

    cells: np.ndarray  # A mask.
    length: int  # The periods of the forcing in its cycles, or else their peaks.

    @property
    def is_small(self) -> bool:
        """Whether it is passed over, since windows and tongues go on without end."""
        is_resolved = self.length <= _SHORT or self.cells.sum() >= _LEAST_CELLS
        return bool(self.cells.mean() < _LEAST_SHARE or not is_resolved)


class RegimeMap:
    """A result of `regimes` over the box's two parameters, in their order."""

    def __init__(self, result: xr.Dataset, box: Box) -> None:
        self._result, self._box = result.sortby(list(box.names)), box
        self.axes = [self._result[name].values for name in box.names]
        self.regime = self._result["regime"].values

    def _values(self, name: str, default: int = 0) -> np.ndarray:
        found = self._result.get(f"{name}_found", self._result.data_vars.get(name))
        return np.full(self.regime.shape, default) if found is None else found.values

    def patches(self, *, is_forced: bool, is_map: bool) -> list[Patch]:
        """Those with the shortest cycles first. A forced model's steady state is a cycle too."""
        lengths = self._values("n_periods" if is_forced else "n_peaks")
        has_cycle = (self.regime == Regime.CYCLE) & (self._values("period") > 0)
        if is_map and not is_forced:
            lengths = np.nan_to_num(self._values("period")).astype(int)
            has_cycle &= lengths <= _LONGEST_OF_A_MAP
        if is_forced:
            has_cycle &= lengths > 0
            lengths = np.where(self.regime == Regime.STEADY, 1, lengths)
            has_cycle |= self.regime == Regime.STEADY
        keys = np.dstack([lengths, self._values("present", 1), self._values("winding")])
        found = []
        for key in np.unique(keys[has_cycle], axis=0):
            pieces, count = ndimage.label(has_cycle & (keys == key).all(axis=2), _NEIGHBOURS)
            found += [Patch(pieces == k + 1, int(key[0])) for k in range(count)]
        return sorted(found, key=lambda patch: (patch.length, -patch.cells.sum()))

    def cells_in(self, patch: Patch, *curves: list[BranchRecord]) -> Iterator[tuple[int, ...]]:
        """The patch's innermost cell, and then cells beside edges that the `curves` do not explain.

        The lists may grow from one cell to the next.
        """
        depth = ndimage.distance_transform_edt(np.pad(patch.cells, 1))[1:-1, 1:-1]
        yield np.unravel_index(depth.argmax(), depth.shape)
        edge, inner = edge_of(patch.cells), np.argwhere(depth >= min(2, depth.max()))
        for _ in range(_FURTHER_CELLS):
            edge &= ~self.cells_near([curve for some in curves for curve in some])
            if (piece := largest_piece(edge)).sum() < _SHORTEST_EDGE:
                return
            cells = np.argwhere(piece)
            middle = cells[np.argsort(cells[:, np.ptp(cells, axis=0).argmax()])[len(cells) // 2]]
            yield tuple(inner[((inner - middle) ** 2).sum(axis=1).argmin()])
            edge &= ~piece

    def cells_near(self, curves: list[BranchRecord]) -> np.ndarray:
        """The cells within two of a curve that bounds a stable equilibrium or cycle."""
        crossed = np.zeros(self.regime.shape, bool)
        for curve in curves:
            count = len(curve.points)
            steps, fine = np.arange(count), np.linspace(0, count - 1, 16 * count)
            unstable = [point.unstable * (point.target is None) for point in curve.points]
            kept = fine[np.interp(fine, steps, unstable) < 1]
            positions = np.array([point.params[self._box.columns] for point in curve.points]).T
            cells = [
                np.interp(np.interp(kept, steps, values), axis, np.arange(len(axis)))
                .round()
                .astype(int)
                for values, axis in zip(positions, self.axes, strict=True)
            ]
            crossed[tuple(cells)] = True
        return ndimage.binary_dilation(crossed, np.ones((5, 5)))

    def params_at(self, region: Region, cell: tuple[int, ...]) -> np.ndarray:
        params = region.equations.params.copy()
        params[self._box.columns] = [axis[k] for axis, k in zip(self.axes, cell, strict=True)]
        return params

    def cycle_at(
        self, source: Source, params: np.ndarray, integrator: BatchIntegrator, cell: tuple[int, ...]
    ) -> PointRecord | None:
        """The cycle that a cell's run has reached, or None if Newton's method does not find it."""
        equations, period = source.equations, self._values("period")[cell]
        state = np.where(self._values("present", 1)[cell], self._values("state")[cell], 0.0)
        if needs_shooting(equations.model) or Discontinuities((equations.trace,)):
            length = period if period > 0 else equations.forcing_period(params)
            shot = cycle_from_run(source, params, state, self._values("time_reached")[cell], length)
            if needs_shooting(equations.model) or (shot and is_shot(shot)):
                return shot
        if equations.is_forced:
            own, now = equations.forcing_period(params), self._values("time_reached")[cell]
            period = own * max(1, self._values("n_periods")[cell])
            [[state]], _ = integrator(
                state, equations.own(params), own - now % own, since=now % own
            )
        if np.isfinite(state).all():
            for guess in guesses_from(
                equations, params, integrator, unwound(equations, params, state), period
            ):
                if found := cycle_near(source, params, guess, period):
                    return found[0]
        return None


def edge_of(cells: np.ndarray) -> np.ndarray:
    return cells & ndimage.binary_dilation(~cells)


def largest_piece(cells: np.ndarray) -> np.ndarray:
    """The largest connected part of a mask."""
    pieces, _ = ndimage.label(cells, _NEIGHBOURS)
    return cells & (pieces == np.bincount(pieces[cells], minlength=1).argmax())
