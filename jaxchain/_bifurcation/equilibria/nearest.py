"""The equilibrium nearest a state. Newton's method from that state need not find it."""

import numpy as np

from jaxchain._model.constraints import Constraints
from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import Equations
from jaxchain._model.frame import Frame
from jaxchain._model.structure.linear_response import linear_response

from .continua import on_a_continuum, singular_roots
from .newton import NewtonStarts, find_roots
from .ranges import member_ranges
from .residuals import RootEquations, term_sizes
from .search import pivot_preference, random_multiples

_SCARCE = 0.05  # Of its size. A population below this is compared by difference.
# Populations this near, that Newton's first step all but reached, are taken as the nearest.
_SHORT = 0.25
# Of the ball of starts. With no root inside it, starts are spread over decades instead.
_MAX_RADIUS = 3.0
_STARTS_ON_A_FACE = 3
# Of the distance to the root, and of the Jacobian's terms. A first step this accurate, to a
# Jacobian that has changed so little, shows a nearly linear field.
_STRAIGHT, _UNCHANGED = 0.1, 0.25
# Distances that differ by less are equal, so that rounding does not choose between roots.
_SAME_DISTANCE = 1e-6


class NearestSearch:
    """A multi-start search for the equilibrium nearest each row of `states`, at its `params`.

    Populations are compared by their ratios. Other components are measured against the ranges
    of their motion, which are found only where the choice is open. Counters do not count.

    No row's result depends on another's.
    """

    def __init__(
        self,
        equations: Equations,
        states: np.ndarray,
        params: np.ndarray,
        constraints: Constraints | None,
        tile: int,
    ) -> None:
        self._system = RootEquations(equations.field, params, constraints, tile)
        self._positive, self._declared = equations.model.positive, equations.declared_ranges
        self._start, self._counted = states, ~equations.conserved.counters
        rhs, jacobians = linearise(equations.field, states, params, tile)
        self._unit = np.maximum(linear_response(states, rhs, jacobians)[0], states * self._positive)
        self.state, self._distance = np.full_like(states, np.nan), np.full(len(states), np.inf)
        self._seen_uninvadable = np.zeros(len(states), bool)

    @property
    def frame(self) -> Frame:
        """Each row's origin and units."""
        return Frame(self._start * (not self._positive), self._unit)

    def search(self, faces: np.ndarray, n_starts: int) -> np.ndarray:
        """The nearest equilibria (row, component), with NaN where none is found.

        It tries `n_starts` starts within the distance of the best so far, and every face there.
        """
        if constraints := self._system.constraints:
            constraints = constraints._replace(preference=pivot_preference(faces))
            self._system = self._system._replace(constraints=constraints)
        rows, count = np.arange(len(self._start)), self._start.shape[1]
        first_step = self._try(rows, self._start[:, None], faces[0], deflate=False)
        chosen = rows[~self._is_straight(first_step) & (self._distance > _SAME_DISTANCE)]
        rows = rows if self._positive else chosen
        if len(rows) and not self._positive:
            ranges = member_ranges(self._system.take(rows), self._start[rows], ~self._counted)
            self._unit[rows] = np.where(np.isnan(self._declared), ranges, self._declared)
            self._distance[rows] = self._distances(rows, self.state[rows, None])[:, 0]

        offsets = np.random.default_rng(0).standard_normal((n_starts, count))
        lengths = np.linspace(0, 1, n_starts)[:, None]
        offsets *= lengths / np.linalg.norm(offsets, axis=1, keepdims=True)
        self._try(chosen, self._starts_around(chosen, offsets), faces[0], deflate=self._positive)
        few = offsets[:: max(1, n_starts // _STARTS_ON_A_FACE)] if n_starts < 64 else offsets[::8]
        for face in faces[1:]:
            closest_on_it = np.where(face, 0, self._start[rows])
            chosen = rows[
                self._distances(rows, closest_on_it[:, None])[:, 0] < self._distance[rows]
            ]
            self._try(chosen, self._starts_around(chosen, few), face, deflate=self._positive)

        far = random_multiples(np.random.default_rng(0), 4 * n_starts, count, self._positive)
        chosen = rows[self._distance[rows] >= _MAX_RADIUS]
        for multiples in np.split(far, [n_starts]):
            starts = self.frame.origin[chosen, None] + self._unit[chosen, None] * multiples
            self._try(chosen, starts, faces[0], deflate=self._positive)
            # Bounded populations have an equilibrium that no absent species can invade.
            chosen = chosen[~self._seen_uninvadable[chosen]]
        # Newton's method misses a continuum, or slides along it.
        if len(rows := np.flatnonzero(np.isnan(self.state[:, 0]) | self.not_isolated())):
            self._project(rows, self._start[rows])
        return self.state

    def also_from(self, state: np.ndarray) -> np.ndarray:
        """The nearest equilibria, with any that lie beside this state among the choices."""
        rows, states = np.arange(len(self._start)), np.broadcast_to(state, self._start.shape)
        self._try(rows, states[:, None], np.zeros(len(state), bool), deflate=False)
        self._project(rows, states)
        return self.state

    def not_isolated(self) -> np.ndarray:
        """A mask of the rows whose equilibrium lies on a line or a surface of them."""
        found, rows = np.zeros(len(self.state), bool), np.flatnonzero(np.isfinite(self.state[:, 0]))
        found[rows] = on_a_continuum(
            self._system.take(rows), self.state[rows], self.frame.take(rows)
        )
        return found

    def _project(self, rows: np.ndarray, states: np.ndarray) -> None:
        """Keeps the point of a continuum beside each row's state, if it is the nearest."""
        found = singular_roots(
            self._system.take(rows), states, self.frame.take(rows), self._positive
        )
        self._keep(rows, found[:, None])

    @np.errstate(all="ignore")
    def _is_straight(self, first_step: np.ndarray) -> np.ndarray:
        """A mask of the rows whose path to their root leaves no room for a nearer one."""
        path = self.state - self._start
        missed, length = (
            abs(x / self._unit * self._counted).max(1) for x in (first_step - path, path)
        )
        straight = missed <= _STRAIGHT * length
        if self._positive:
            # A path to a face says nothing, as the field is linear in a species that is dying out.
            to_a_face = ((self.state == 0) & (self._start != 0)).any(axis=1)
            return straight & (self._distance < _SHORT) & ~to_a_face
        rows = np.flatnonzero(straight)
        if len(rows):
            system = self._system.take(rows)._replace(constraints=None)
            before, after = (system.at(states[rows])[1] for states in (self._start, self.state))
            change, terms = (term_sizes(x, path[rows]) for x in (after - before, before))
            straight[rows] = (change <= _UNCHANGED * terms)[:, self._counted].all(axis=1)
        return straight

    def _coordinates(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Coordinates in which distance is Euclidean: log(x + c) for populations."""
        scaled = states / self._unit[rows, None]
        return np.log(scaled + _SCARCE) if self._positive else scaled

    def _distances(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The distance (row, start) of states (row, start, component) from each row's own."""
        apart = self._coordinates(rows, states) - self._coordinates(rows, self._start[rows, None])
        distances = np.linalg.norm(apart[..., self._counted], axis=2)
        return np.nan_to_num(distances, nan=np.inf, posinf=np.inf)

    def _starts_around(self, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Starts at these offsets, in units of the distance to the best root so far."""
        radius = np.minimum(self._distance[rows], _MAX_RADIUS)[:, None, None]
        moved = self._coordinates(rows, self._start[rows, None]) + radius * offsets
        if not self._positive:
            return moved * self._unit[rows, None]
        return np.maximum(np.exp(moved) - _SCARCE, 0.02) * self._unit[rows, None]

    def _try(
        self, rows: np.ndarray, states: np.ndarray, face: np.ndarray, *, deflate: bool
    ) -> np.ndarray:
        """Runs Newton's method from `states` (row, start, component), and keeps any nearer root.

        Returns the first Newton step of each.
        """
        flat = states.reshape(-1, states.shape[2])
        if not len(rows):
            return flat
        owner, absent = np.repeat(rows, states.shape[1]), np.broadcast_to(face, flat.shape)
        system, (origin, unit) = self._system.take(owner), self.frame.take(owner)
        roots = find_roots(
            system.field,
            NewtonStarts(flat, system.params, unit, absent, ~absent & deflate),
            positive=self._positive,
            tile=system.tile,
            constraints=system.constraints,
            origin=origin,
        )
        self._seen_uninvadable[owner[self._uninvadable(roots.state, system.params)]] = True
        self._keep(rows, roots.state.reshape(states.shape))
        return roots.first_step

    def _keep(self, rows: np.ndarray, found: np.ndarray) -> None:
        """Keeps the nearest of each row's roots (row, start, component), if it is the best yet."""
        distances = self._distances(rows, found)
        best = np.arange(len(rows)), distances.argmin(axis=1)
        better = distances[best] < self._distance[rows] * (1 - _SAME_DISTANCE)
        self.state[rows[better]] = found[best][better]
        self._distance[rows[better]] = distances[best][better]

    def _uninvadable(self, roots: np.ndarray, params: np.ndarray) -> np.ndarray:
        """A mask of the roots that were found, and have no absent species that would grow."""
        holds, absent = np.isfinite(roots[:, 0]), roots == 0
        if (on_a_face := absent.any(axis=1)).any():
            field, tile = self._system.field, self._system.tile
            _, jacobians = linearise(field, roots[on_a_face], params[on_a_face], tile)
            grows = jacobians.diagonal(axis1=1, axis2=2) > 0
            holds[on_a_face] = ~(absent[on_a_face] & grows).any(axis=1)
        return holds
