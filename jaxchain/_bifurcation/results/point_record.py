"""The record of one computed solution, on which the numerics work. `Point` is its public view."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxchain._bifurcation.normal_forms.coefficients import Singularity, coefficients_at
from jaxchain._model.values import entries
from jaxchain._util.errors import InputError

from .orbit import Orbit, multipliers_of
from .source import Source


class Arrival(NamedTuple):
    """The curve on which a point was found. Branch switching needs to know which one to leave."""

    kind: str
    direction: np.ndarray  # Its tangent, over the state and then all the parameters.


@dataclass(eq=False, repr=False)
class PointRecord:
    """An equilibrium, a cycle or a connection, with its spectrum and its origin.

    What shares a name with an attribute of `Point` means the same, except that `params` is the
    parameter vector and `orbit` the piecewise polynomial.
    """

    kind: str
    state: np.ndarray  # (component,)
    eigenvalues: np.ndarray  # (component,), complex
    frequencies: tuple[float, ...]
    stable: bool
    unstable: int
    type: str
    params: np.ndarray  # (parameter,)
    source: Source
    arrival: Arrival | None = None  # None unless it was found by continuation.
    known_coefficients: dict[str, float] | None = None  # None until `coefficients` are wanted.
    orbit: Orbit | None = None  # None for an equilibrium.

    @property
    def named_params(self) -> dict[str, float]:
        return self.source.layout.named_params(self.params.tolist())

    @property
    def required_orbit(self) -> Orbit:
        """The `orbit`, for code that cannot do without one."""
        if self.orbit is None:
            raise InputError(f"A point of kind {self.kind} has no orbit. Find one with cycle.")
        return self.orbit

    @property
    def period(self) -> float | None:
        if self.orbit is not None:
            return self.orbit.duration if self.orbit.ends is None else math.inf
        return 2 * math.pi / self.frequencies[0] if len(self.frequencies) == 1 else None

    @property
    def n_periods(self) -> int | None:
        return (self.orbit.periods or None) if self.orbit else None

    @property
    def winding(self) -> dict[str, int] | None:
        if self.orbit is None or self.orbit.ends is not None:
            return None
        turns = () if self.orbit.winding is None else self.orbit.winding.tolist()
        return {n: k for n, k in zip(self.source.layout.components, turns, strict=False) if k}

    @property
    def multipliers(self) -> np.ndarray | None:
        if self.orbit is None or self.orbit.ends is not None:
            return None
        if self.orbit.is_discrete:
            return self.eigenvalues.copy()
        return multipliers_of(self.eigenvalues, self.orbit.duration)

    @property
    def transverse(self) -> np.ndarray | None:
        multipliers = self.multipliers
        return None if multipliers is None else multipliers[self.required_orbit.transverse]

    @property
    def least(self) -> np.ndarray:
        return (self.orbit.extremes[0] if self.orbit else self.state).copy()

    @property
    def greatest(self) -> np.ndarray:
        return (self.orbit.extremes[1] if self.orbit else self.state).copy()

    @property
    def target(self) -> np.ndarray | None:
        return None if self.orbit is None or self.orbit.ends is None else self.orbit.ends[1]

    @property
    def crossings(self) -> np.ndarray | None:
        return self.orbit.crossings if self.orbit else None

    @property
    def word(self) -> str | None:
        return self.orbit.word if self.orbit else None

    @property
    def coefficients(self) -> dict[str, float]:
        # The higher ones take a second to compile, so they wait until they are wanted.
        if self.known_coefficients is None:
            ordinary = self.kind == "equilibrium"
            self.known_coefficients = {} if ordinary else coefficients_at(self.singularity())
        return dict(self.known_coefficients)

    def moved_to(self, source: Source) -> "PointRecord":
        """The same point for a source of its model that may have freed more initial values."""
        if source is self.source:
            return self
        names, n = self.source.layout.parameters, len(self.state)
        params = source.layout.flat_params(entries(self.source.state) | self.named_params)
        if arrival := self.arrival:
            slopes = dict(zip(names, arrival.direction[n:], strict=True))
            along = source.layout.flat_params(dict.fromkeys(source.layout.components, 0) | slopes)
            arrival = arrival._replace(direction=np.append(arrival.direction[:n], along))
        return replace(self, params=params, source=source, arrival=arrival)

    def singularity(self) -> Singularity:
        """The data from which the normal form at this equilibrium is computed."""
        equations = self.source.equations
        return Singularity(equations, self.kind, self.state, self.params, self.frequencies)


def with_one_layout(points: Sequence[PointRecord]) -> list[PointRecord]:
    """Points of one model, each with every initial value that any of them has freed."""
    if len({point.source.layout for point in points}) < 2:
        return list(points)
    source = points[0].source.freeing([name for point in points for name in point.source.free])
    return [p if p.source.layout == source.layout else p.moved_to(source) for p in points]
