"""How a cycle closes: after how many periods of its forcing, and how many turns of each angle."""

import functools
import math

import numpy as np

from jaxchain._bifurcation.region import Region
from jaxchain._model.structure.switch_times import are_switches, stops_in_period
from jaxchain._numerics.generic import generic_numbers

from .angles import winding_of

_DIFFERENCE = 2e-6  # Of a parameter's scale: the step of a central difference.
_MOVED = 1e-10  # A change that is more than rounding, when a parameter moves by a thousandth.
BEFORE_A_SWITCH = 1e-12
"""Of the duration. An interval's end is evaluated so long before any switch that lies there."""


class Periodicity:
    """That of the cycles on one curve. Each lasts `periods` of the forcing, or 0 if there is none,
    and each component gains `winding` full turns.

    A forcing that jumps does so at the `breaks`, as fractions of the duration. If a free parameter
    moves those, time is stretched between them, so that each keeps its place on the mesh.
    """

    def __init__(self, region: Region, params: np.ndarray, gain: np.ndarray, duration: float):
        self._equations = equations = region.equations
        self._box, self._params = region.box, params
        self.winding = winding_of(equations, params, gain)
        self.periods, self.breaks = 0, np.empty(0)
        if equations.is_forced:
            self.periods = max(1, round(duration / equations.forcing_period(params)))
        if self.periods and equations.field.may_be_non_smooth:
            self._is_switch = self._switches_among_stops()
            self.breaks = self._breaks_at(params)
        self._closure = self._closure_at(params[None])[0]

    def _switches_among_stops(self) -> np.ndarray:
        """The test is at other parameters too, since a switch may have no height at these."""
        equations, state = self._equations, self._equations.state
        state = state + 0.1 * equations.frame_at(state).unit * generic_numbers(len(state))
        both = [
            are_switches(
                equations.field, state, row, equations.forcing_period(row), self._stops(row)
            )
            for row in (self._params, self._box.moved(self._params, 1e-3))
        ]
        return both[0] | both[1] if len(both[0]) == len(both[1]) else both[0]

    def _stops(self, params: np.ndarray) -> np.ndarray:
        equations = self._equations
        period = equations.forcing_period(params)
        return stops_in_period(equations.field, equations.state, params, period)

    def _breaks_at(self, params: np.ndarray) -> np.ndarray:
        """They are NaN if a switch has come or gone. The start of a period is always among them."""
        if len(stops := self._stops(params)) != len(self._is_switch):
            return np.nan * self.breaks
        within = np.append(0, stops[self._is_switch])
        return np.append(np.add.outer(np.arange(self.periods), within) / self.periods, 1)

    def _closure_at(self, params: np.ndarray) -> np.ndarray:
        """For rows of parameters, each component's gain and then the logarithm of the duration,
        which is 0 if the forcing does not set it."""
        found = np.zeros((len(params), len(self.winding) + 1))
        if self.winding.any():
            found[:, :-1] = self.winding * self._equations.full_turns(params)
        if self.periods:
            found[:, -1] = np.log(self.periods * self._equations.forcing_period(params))
        return found

    @functools.cached_property
    def moved_by(self) -> list[int]:
        """The axes of the box along which the gains, the duration or the breaks change."""
        axes = []
        for axis in range(len(self._box.names) if self.periods or self.winding.any() else 0):
            moved = self._box.only(axis).moved(self._params, 1e-3)
            changes = self._closure_at(moved[None])[0] != self._closure
            if len(self.breaks):
                changes = np.append(changes, ~(abs(self._breaks_at(moved) - self.breaks) < _MOVED))
            axes += [axis] * bool(changes.any())
        return axes

    def differences(self, params: np.ndarray) -> np.ndarray:
        """The step of a central difference, for each free parameter."""
        columns = self._box.columns
        return _DIFFERENCE * self._box.scale(params[columns], self._params[columns])

    def closure(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Each component's gain and then the logarithm of the duration; and their derivatives by
        the free parameters, unless those are zero."""
        if not (axes := self.moved_by):
            return self._closure, None
        steps = self.differences(params)[axes]
        offsets = np.zeros((len(axes), len(params)))
        offsets[np.arange(len(axes)), self._box.columns[axes]] = steps
        values = self._closure_at(np.vstack([params, params + offsets, params - offsets]))
        jacobian = np.zeros((values.shape[1], len(self._box.names)))
        jacobian[:, axes] = (values[1 : 1 + len(axes)] - values[1 + len(axes) :]).T / (2 * steps)
        return values[0], jacobian

    def warped(self, params: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The fractions of the duration that a mesh's times stand for."""
        if not (len(self.breaks) and self.moved_by):
            return times
        return np.interp(times, self.breaks, self._breaks_at(params))

    def sampled(self, params: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fractions at which to evaluate a field with `breaks`, and the stretching of time."""
        times = np.maximum(times - BEFORE_A_SWITCH, BEFORE_A_SWITCH)
        breaks = self._breaks_at(params) if self.moved_by else self.breaks
        stretches = np.diff(breaks) / np.diff(self.breaks)
        pieces = np.searchsorted(self.breaks, times) - 1
        return np.interp(times, self.breaks, breaks), stretches[pieces]

    @functools.cached_property
    def least_factor(self) -> int:
        """The least number of turns of a shorter cycle that could close in the same way, or 1."""
        common = math.gcd(self.periods, *self.winding.tolist()) or 2
        return next((k for k in range(2, common + 1) if common % k == 0), 1)

    @property
    def moduli(self) -> np.ndarray:
        """The change in each component's mean that leaves the cycle as it is; 0 if there is none.

        A forced rotation is also the same from a later period on.
        """
        turns = self._equations.full_turns(self._params)
        return turns * np.gcd(self.winding, self.periods) / self.periods if self.periods else turns
