"""Multiple shooting: the data's span in segments, each run from a state of its own, its node.

`nodes` are (start, segment, component), in the coordinates of a `Face`. `fractions` are
(start, free): the free parameters, as fractions of their box.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.rows import in_tiles
from jaxchain._model.box import Box
from jaxchain._model.derivatives import value_and_jacobian
from jaxchain._model.field import Field
from jaxchain._numerics.log_coordinates import to_logs
from jaxchain._sensitivity.inputs import Inputs
from jaxchain._sensitivity.invariants import Face
from jaxchain._sensitivity.programs import OWN_TIMES
from jaxchain._sensitivity.runs import RunSpec
from jaxchain._sensitivity.solve import solve

from .data import Observations

# In segments' lengths. A row this long after a node is the next node. At 1, rounding could make
# evenly spaced data skip a row.
_FULL = 0.9
_LONG_GAP = 2  # In the same. A longer gap in the data gets nodes of its own.
_TINY = 1e-300  # Added under a logarithm: a population that has underflowed has a finite residual.


class SegmentResiduals(NamedTuple):
    """The residuals of the data and of the matching conditions, with their Jacobians.

    Each is (start, segment, row, column). The columns are the value, its gradient in the segment's
    node, and its gradient in the fractions of the box.
    """

    residuals: np.ndarray  # The model less the data, by time and series; 0 where one is missing.
    gaps: np.ndarray  # The segment's end less the next node; 0 for the last.


class Segments:
    """The shooting grid for some data, in about `count` segments, and the runs along it.

    `starts` and `lengths` are the segments' times. `rows` (segment, slot) has the numbers of each
    one's rows of data, padded with -1. `lower_bounds` are those of every node.
    """

    def __init__(
        self, run: RunSpec, x: Inputs, box: Box, face: Face, data: Observations, count: int
    ) -> None:
        self.box, self.face, self.data = box, face, data
        is_bounded = run.system.orbit.positive & ~face.logs
        self.lower_bounds = np.where(is_bounded, -face.origin / face.size, -np.inf)
        self.starts, self.rows = _partition(data.times, count)
        self.lengths = np.diff(self.starts, append=data.times[-1])
        elapsed = np.where(self.rows < 0, np.inf, data.times[self.rows] - self.starts[:, None])
        self._elapsed = np.column_stack([elapsed, self.lengths]).clip(max=self.lengths[:, None])
        self._targets = np.where(self.rows[..., None] < 0, np.nan, data.scaled[self.rows])
        active = tuple(box.columns.tolist())
        self._tile = functools.partial(_linearise, run, data.quantities, active, x, face, data.logs)

    def __len__(self) -> int:
        return len(self.starts)

    def linearise(self, nodes: np.ndarray, fractions: np.ndarray) -> SegmentResiduals:
        """Runs every segment of every start, with its sensitivities."""
        outputs, series = self._integrate(nodes, fractions, self._elapsed), len(self.data.names)
        residuals, gaps = outputs[:, :, :-1, :series].copy(), outputs[:, :, -1, series:].copy()
        residuals[..., 0] -= self._targets
        residuals[:, np.isnan(self._targets)] = 0
        gaps[:, :-1, :, 0] -= nodes[:, 1:]
        gaps[:, -1] = 0
        return SegmentResiduals(residuals.reshape(*gaps.shape[:2], -1, gaps.shape[-1]), gaps)

    def by_row(self, residuals: np.ndarray) -> np.ndarray:
        """Residuals (..., segment, row) as (..., time, series), with NaN where data are missing."""
        shaped = residuals.reshape(*residuals.shape[:-2], *self._targets.shape)
        return np.where(np.isnan(self._targets), np.nan, shaped)[..., self.rows >= 0, :]

    def orbit(self, nodes: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, ...]:
        """One start's orbit: a fine grid of times, with the series and the states on it, and then
        the series at the data's times."""
        series, even = len(self.data.names), np.linspace(0, 1, self._elapsed.shape[1])
        elapsed = self.lengths[:, None] * even
        values = self._integrate(nodes[None], fractions[None], elapsed)[0, ..., 0]
        times = (self.starts[:, None] + elapsed)[:, :-1].ravel()
        times, first = np.unique(np.append(times, self.data.times[-1]), return_index=True)
        values = np.vstack([*values[:, :-1], values[-1, -1]])[first]
        fitted = self._integrate(nodes[None], fractions[None], self._elapsed)[0, :, :-1, :series, 0]
        states = self.face.states(values[:, series:])
        return times, values[:, :series], states, fitted[self.rows >= 0]

    def _integrate(
        self, nodes: np.ndarray, fractions: np.ndarray, elapsed: np.ndarray
    ) -> np.ndarray:
        """The series and the state's coordinates at the times `elapsed` (segment, time).

        The result is (start, segment, time, output, column), with `SegmentResiduals`' columns.
        """
        flat, free, count = nodes.reshape(-1, nodes.shape[-1]), self.box.at(fractions), len(self)

        def tile(rows: np.ndarray) -> jax.Array:
            start, segment = np.divmod(rows, count)
            return self._tile(flat[rows], free[start], self.starts[segment], elapsed[segment])

        outputs = in_tiles(tile, len(flat), 4 * count if count <= 256 else 1024)
        outputs = outputs.reshape(*nodes.shape[:2], *outputs.shape[1:])
        by_fraction = self.box.derivatives_at(fractions)[:, None, None, None]
        outputs[..., 1 + nodes.shape[-1] :] *= by_fraction
        return outputs


def _partition(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's first time, and its rows of the data, padded with -1.

    A long gap in the data is divided too, or in chaos no step could match the run across it.
    """
    length, starts, rows = (times[-1] - times[0]) / count, [times[0]], [list[int]()]
    for row, time in enumerate(times):
        since = time - starts[-1]
        pieces = int(since / length) if since > _LONG_GAP * length else 1
        for new in starts[-1] + since * np.arange(1, pieces) / pieces:
            starts, rows = [*starts, new], [*rows, []]
        is_full = time - starts[-1] > _FULL * length and time < times[-1]
        if is_full or len(rows[-1]) == OWN_TIMES - 1:
            starts, rows = [*starts, time], [*rows, []]
        rows[-1].append(row)
    width = max(7, *map(len, rows))
    return np.array(starts), np.array([own + [-1] * (width - len(own)) for own in rows])


def observed(run: RunSpec, quantities: Field, x: Inputs, times: jax.Array) -> tuple[Any, Any]:
    """The series and the states at these times since the start."""
    states, evaluate = solve(run, x, times)[:, 0], run.system.orbit.evaluate
    return jax.vmap(lambda t, state: evaluate(quantities, t, state, x))(times, states), states


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _linearise(
    run: RunSpec, quantities: Field, active: Any, x: Inputs, face: Face, logs: jax.Array, *rows: Any
) -> jax.Array:
    """`Segments._integrate` for rows of (node, free parameters, first time, elapsed times)."""

    def one(node: jax.Array, free: jax.Array, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        def outputs(variables: jax.Array) -> jax.Array:
            own = x.from_state(face.states(variables[: len(node)]))
            own = own.replaced(active, variables[len(node) :])
            own = own.from_time(start)
            series, states = observed(run, quantities, own, elapsed)
            series = to_logs(jnp.where(logs, series + _TINY, series), logs)
            return jnp.hstack([series, face.coordinates(states + _TINY * face.logs)])

        value, jacobian = value_and_jacobian(outputs, jnp.concatenate([node, free]))
        return jnp.concatenate([value[..., None], jacobian], axis=-1)

    return jax.vmap(one)(*rows)
