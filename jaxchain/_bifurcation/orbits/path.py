"""A curve whose points are orbits: what cycles and connections have in common."""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np

from jaxchain._bifurcation.equilibria.locus import RUNAWAY
from jaxchain._numerics.arclength.corrector import AHEAD, Solution
from jaxchain._numerics.arclength.curve import Grain, Sample, sample, unit
from jaxchain._numerics.arclength.walk import NUDGE, Node, Stop, Walk, node_at, walk
from jaxchain._numerics.collocation.mesh import MOST_INTERVALS, Mesh
from jaxchain._numerics.collocation.problem import UNFIT, WORN, Problem, Solved

from .chart import Chart, Disturbances

_FLOOR = 4e-3
_DURATION_SCALE = 1.5


class Departure(NamedTuple):
    locus: "Path"
    first: Sample

    @property
    def kind(self) -> str:
        return self.locus.kind


class Path(Problem):
    """As a `Curve`, its first limits are the box's margins, the size of the state, and then each
    of its `lengths`. At a zero of those the curve would turn round and retrace itself, through a
    singular point. So it stops at a floor just short of it."""

    grain = Grain(
        longest=0.0785398,
        steps=3000,
        turn=0.16,
        stencil=3e-3,
        accuracy=2e-9,
        touching=1e-4,
        zero=1e-4,
    )
    kind: str
    limits: int
    floors: np.ndarray
    _before: np.ndarray | None = None  # Where the step began.

    def __init__(self, chart: Chart, mesh: Mesh, extras: int = 0) -> None:
        self.chart, self.mesh, self.box = chart, mesh, chart.region.box
        self.carried, self.scalars = Disturbances(), chart.free.stop + 1 + extras
        self.coordinates = chart.free.stop
        self.first_length = 2 * len(self.box.names) + 1
        self._far = RUNAWAY * max(chart.size.max(), 1, *abs(self.box.low), *abs(self.box.high))

    @abc.abstractmethod
    def lengths(self, u: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """One is negative if it has passed through zero since the unknowns `before`."""

    @abc.abstractmethod
    def measure(self, solved: Solved, ahead: np.ndarray) -> Any:
        """What `own_tests` needs, at the solution and just ahead; None if it cannot be had."""

    @abc.abstractmethod
    def own_tests(self, solution: Solution) -> np.ndarray:
        """Those after the lengths, at each probe."""

    def derivatives(self, scalars: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.chart.derivatives(scalars, points, self.carried)

    def scale(self, u: np.ndarray) -> np.ndarray:
        chart, (scalars, profile) = self.chart, self.split(u)
        own = np.maximum(abs(scalars), 4)
        own[: chart.count] = np.maximum(abs(scalars[: chart.count]), chart.size)
        own[chart.free] = self.box.scale(scalars[chart.free], chart.first_free)
        own[chart.free.stop] = _DURATION_SCALE
        sizes = np.maximum(1, 2 * self.mesh.rms(profile))
        sizes[chart.count :] = 4 * sizes[chart.count :].max(initial=0)
        weights = np.append(self.mesh.weights[1], self.mesh.weights[1:])
        return np.append(own, sizes / np.sqrt(weights)[:, None])

    def roughness(self, u: np.ndarray) -> np.ndarray:
        profile, count = self.split(u)[1], self.chart.count
        extents = (profile.max(axis=0) - profile.min(axis=0)) / 2
        extents[:count] = np.maximum(extents[:count], max(1e-3 * extents[:count].max(), 1e-7))
        # An error in a logarithm is a relative one already.
        extents[:count] = np.where(self.chart.logs, np.minimum(extents[:count], 2), extents[:count])
        extents[count:] = abs(profile[:, count:]).max(initial=0)
        return self.mesh.demand(profile / extents)

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        solved = self.newton(guess, normal, scale, iterations)
        if solved is None or self.roughness(solved.u).max() > UNFIT:
            return None
        return self.solution_of(solved)

    def solution_of(self, solved: Solved) -> Solution | None:
        ahead = solved.last.u + AHEAD * solved.tangent
        if (measured := self.measure(solved, ahead)) is None:
            return None
        return Solution(
            np.array([solved.u, solved.u + AHEAD * solved.tangent, solved.u]),
            measured,
            solved.tangent,
        )

    def tests(self, solution: Solution) -> np.ndarray:
        probes, chart = solution.probes, self.chart
        here, ahead = (self.lengths(u, self._before) - self.floors for u in probes[:2])
        sizes = [abs(chart.states(*self.split(u))).max() / self._far for u in probes[:2]]
        shared = [self.box.margins(probes[:, chart.free]), 1 - np.array(sizes)[[0, 1, 0], None]]
        return np.concatenate([*shared, [here, ahead, here], self.own_tests(solution)], axis=1)

    def renewed(self, here: Sample) -> tuple[Self, Sample]:
        demand, again = self.demand(here.u), None
        floors = np.where(self.lengths(here.u) > 2 * _FLOOR, _FLOOR, self.floors)
        is_worn = demand.max() > WORN or len(self.mesh) > 2 * demand.sum() + 16
        if is_worn and demand.sum() < MOST_INTERVALS:
            moved, vectors = self.on(self.mesh.adapted(demand), here.u, here.tangent)
            again = moved.with_floors(floors, *vectors)
        elif (floors != self.floors).any():
            again = self.with_floors(floors, here.u, here.tangent)
        if again is not None:
            return again
        path = copy.copy(self)
        path._before = here.u
        return path, here

    def with_floors(
        self, floors: np.ndarray, u: np.ndarray, tangent: np.ndarray
    ) -> tuple[Self, Sample] | None:
        path, scale = copy.copy(self), self.scale(u)
        path.floors, path._before = floors, u
        again = sample(path, u, unit(tangent / scale), scale, 12)
        return None if again is None else (path, again)

    def walk(self, first: Sample, until: Callable[[list[Node]], bool] | None = None) -> Walk:
        """A length may dip below its floor with its zero far off. The floor then gives way."""
        path, nodes = self, list[Node]()
        while True:
            walked = walk(path, first, until and (lambda more: until(nodes + more)))
            nodes.extend(walked.nodes)
            if walked.stop is Stop.STALLED:  # Rounding may stop it short of a floor.
                last = nodes[-1] if nodes else node_at(path, first)
                lengths = cast(Self, last.curve).lengths(last.u)
                if lengths.min() < 10 * _FLOOR:
                    limit = self.first_length + int(lengths.argmin())
                    return Walk(nodes, Stop.LIMIT, limit, walked.unlocated)
            length = -1 if walked.limit is None else walked.limit - self.first_length
            if not (walked.nodes and 0 <= length < len(self.floors)):
                break
            last = walked.nodes[-1]
            path = cast(Self, last.curve)
            shift = path._to_the_zero(last, length) / path.scale(last.u)
            floors = path.floors / np.where(np.arange(len(self.floors)) == length, 4, 1)
            is_near = abs(shift[: self.coordinates]).max() < 1e-4 or floors[length] < 1e-6
            if is_near or not (again := path.with_floors(floors, last.u, last.tangent)):
                break
            path, first = again
        return walked._replace(nodes=nodes)

    def spread(self, nodes: list[Node], growth: float) -> float:
        """Of the free parameters, while the duration has last grown by this factor."""
        free, last = self.chart.free, nodes[-1].u
        low = high = last[free]
        for node in nodes[-2::-1]:
            low, high = np.minimum(low, node.u[free]), np.maximum(high, node.u[free])
            if abs(shorter := last[free.stop] - node.u[free.stop]) > np.log(growth):
                scale = self.box.scale(high, self.chart.first_free)
                return float(((high - low) / scale).max()) if shorter > 0 else np.inf
        return np.inf

    def _to_the_zero(self, node: Node, length: int) -> np.ndarray:
        """The coordinates are even functions of a length, which gives them where it vanishes."""
        here, ahead = (self.lengths(node.u + step * node.tangent)[length] for step in (0, AHEAD))
        return -node.tangent * here * AHEAD / (2 * (ahead - here))

    def set_floors(self, u: np.ndarray) -> None:
        self.floors = np.minimum(_FLOOR, self.lengths(u) / 2)

    def departure(self, guess: np.ndarray, direction: np.ndarray | None = None) -> Departure | None:
        """A sample just beside a solution and inside the limits, so that the walk back finds the
        solution again if it is special, or on a bound. With no `direction`, the guess is as good
        as a solution, which may be singular."""
        if direction is None:
            path, u, direction = self, guess, self.tangent_at(guess)
        elif found := self.refined(guess, direction):
            path, (u, direction, _) = found
        else:
            return None
        if direction is None:
            return None
        path.set_floors(u)
        scale = path.scale(u)
        heading = unit(direction / scale)
        for side in (1, -1):
            nudged = u + side * NUDGE * heading * scale
            if (found := path.refined(nudged, direction)) is None:
                continue
            (beside, solved), own = found, found[0].scale(found[1].u)
            first = sample(beside, solved.u, solved.tangent / own, own)
            if first is not None and (first.value[: self.limits] > 0).all():
                return Departure(beside, first)
        return None

    def tangent_at(self, u: np.ndarray) -> np.ndarray | None:
        normal = 0.1 * np.cos(np.arange(len(u)) ** 2)  # Not even a fold lies in this plane.
        normal[self.chart.free] += 1
        if (here := self.linearised(u)) is None:
            return None
        conditions = self.conditions(u, u).joined(self.plane(normal / self.scale(u)))
        try:
            return here.linear.solve(conditions, tangent=True)[1]
        except np.linalg.LinAlgError:
            return None

    def where(self, u: np.ndarray) -> str:
        return self.box.where(self.chart.params(u))

    def where_it_vanishes(self, node: Node, limit: int) -> str:
        free = (node.u + self._to_the_zero(node, limit - self.first_length))[self.chart.free]
        step = 10 ** np.floor(np.log10(1e-7 * self.box.scale(free, self.chart.first_free)))
        return self.box.where(
            self.chart.params(
                np.append(node.u[: self.chart.count], np.round(free / step) * step + 0.0)
            )
        )

    def settled(self, node: Node) -> np.ndarray:
        """The node's unknowns, exactly on any bound that it has reached."""
        u = node.u.copy()
        if node.event and node.event.crossing:
            self.box.snap(u[self.chart.free], node.event.causes)
        return u
