"""The equilibrium nearest a state. Newton's method from that state need not find it."""

import numpy as np

from jaxchain._model.derivatives import linearise
from jaxchain._model.equations import Equations, sizes

from .newton import NewtonStarts, find_roots
from .search import random_multiples

_SCARCE = 0.05  # Populations below this fraction of the largest are compared by difference.
# A root this near, that Newton's first step all but reached, is taken as the nearest.
_SHORT = 0.25
# Of the ball of starts. With no root inside it, starts are spread over decades instead.
_MAX_RADIUS = 3.0
_STARTS_ON_A_FACE = 3
# Of the distance to the root. A first step this accurate shows a nearly linear field.
_STRAIGHT = 0.1
# Distances that differ by less are equal, so that rounding does not choose between roots.
_SAME_DISTANCE = 1e-6


class NearestSearch:
    """A multi-start search for the equilibrium nearest each row of `states`, at its `params`.

    No row's result depends on another's.
    """

    def __init__(
        self, equations: Equations, states: np.ndarray, params: np.ndarray, tile: int
    ) -> None:
        self._field, self._positive, self._tile = equations.field, equations.model.positive, tile
        self._start, self._params, self._size = states, params, sizes(states)
        self._unit = self._size.max(axis=1, keepdims=True)
        self.state, self._distance = np.full_like(states, np.nan), np.full(len(states), np.inf)
        self._seen_uninvadable = np.zeros(len(states), bool)

    def search(self, faces: np.ndarray, n_starts: int) -> np.ndarray:
        """The nearest equilibria (row, component), with NaN where none is found.

        It tries `n_starts` starts within the distance of the best so far, and every face there.
        """
        rows, count = np.arange(len(self._start)), self._start.shape[1]
        first_step = self._try(rows, self._start[:, None], faces[0], deflate=False)
        with np.errstate(invalid="ignore"):
            displacement = self.state - self._start
            straight = abs(first_step - displacement).max(axis=1) <= _STRAIGHT * abs(
                displacement
            ).max(axis=1)
        # A short, straight path leaves no room for a nearer root. One to a face says nothing,
        # as the field is linear in a species that is dying out.
        to_a_face = ((self.state == 0) & (self._start != 0)).any(axis=1)
        straight &= (self._distance < _SHORT) & ~to_a_face
        offsets = np.random.default_rng(0).standard_normal((n_starts, count))
        lengths = np.linspace(0, 1, n_starts)[:, None]
        offsets *= lengths / np.linalg.norm(offsets, axis=1, keepdims=True)

        chosen = rows[~straight & (self._distance > _SAME_DISTANCE)]
        self._try(chosen, self._starts_around(chosen, offsets), faces[0], deflate=self._positive)
        few = offsets[:: max(1, n_starts // _STARTS_ON_A_FACE)] if n_starts < 64 else offsets[::8]
        for face in faces[1:]:
            closest_on_it = np.where(face, 0, self._start)
            chosen = rows[self._distances(rows, closest_on_it[:, None])[:, 0] < self._distance]
            self._try(chosen, self._starts_around(chosen, few), face, deflate=self._positive)

        far = random_multiples(np.random.default_rng(0), 4 * n_starts, count, self._positive)
        chosen = rows[self._distance >= _MAX_RADIUS]
        for multiples in np.split(far, [n_starts]):
            starts = self._size[chosen, None] * multiples
            self._try(chosen, starts, faces[0], deflate=self._positive)
            # Bounded populations have an equilibrium that no absent species can invade.
            chosen = chosen[~self._seen_uninvadable[chosen]]
        return self.state

    def _coordinates(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Coordinates in which distance is Euclidean: log(x + c) for populations."""
        scaled = states / self._unit[rows, None]
        return np.log(scaled + _SCARCE) if self._positive else scaled

    def _distances(self, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The distance (row, start) of states (row, start, component) from each row's own."""
        apart = self._coordinates(rows, states) - self._coordinates(rows, self._start[rows, None])
        return np.nan_to_num(np.linalg.norm(apart, axis=2), nan=np.inf, posinf=np.inf)

    def _starts_around(self, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Starts at these offsets, in units of the distance to the best root so far."""
        radius = np.minimum(self._distance[rows], _MAX_RADIUS)[:, None, None]
        moved = self._coordinates(rows, self._start[rows, None]) + radius * offsets
        if not self._positive:
            return moved * self._unit[rows, None]
        populations = (np.exp(moved) - _SCARCE) * self._unit[rows, None]
        return np.maximum(populations, 0.02 * self._size[rows, None])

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
        starts = NewtonStarts(
            flat, self._params[owner], self._size[owner], absent, ~absent & deflate
        )
        roots = find_roots(self._field, starts, positive=self._positive, tile=self._tile)
        found = roots.state.reshape(states.shape)
        self._seen_uninvadable[owner[self._uninvadable(roots.state, starts.params)]] = True
        distances = self._distances(rows, found)
        best = np.arange(len(rows)), distances.argmin(axis=1)
        better = distances[best] < self._distance[rows] * (1 - _SAME_DISTANCE)
        self.state[rows[better]] = found[best][better]
        self._distance[rows[better]] = distances[best][better]
        return roots.first_step

    def _uninvadable(self, roots: np.ndarray, params: np.ndarray) -> np.ndarray:
        """A mask of the roots that were found, and have no absent species that would grow."""
        holds, absent = np.isfinite(roots[:, 0]), roots == 0
        if (on_a_face := absent.any(axis=1)).any():
            _, jacobians = linearise(self._field, roots[on_a_face], params[on_a_face], self._tile)
            grows = jacobians.diagonal(axis1=1, axis2=2) > 0
            holds[on_a_face] = ~(absent[on_a_face] & grows).any(axis=1)
        return holds
