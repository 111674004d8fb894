"""The data's span in segments, each run from a state of its own: its node."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.box import Box
from jaxchain._model.derivatives import in_tiles, value_and_jacobian
from jaxchain._model.field import Field
from jaxchain._sensitivity.inputs import Inputs
from jaxchain._sensitivity.invariants import Face
from jaxchain._sensitivity.programs import OWN_TIMES
from jaxchain._sensitivity.runs import RunSpec
from jaxchain._sensitivity.solve import solve

from .data import Data


class Linearised(NamedTuple):
    """As (start, segment, row, column), where the columns are the value, its gradient in the
    segment's node, and that in the shares of the box."""

    misses: np.ndarray  # The model less the data, for each time and series; 0 where there is none.
    gaps: np.ndarray  # The segment's end less the next node; 0 for the last.


class Segments:
    def __init__(
        self, run: RunSpec, x: Inputs, box: Box, face: Face, data: Data, count: int
    ) -> None:
        self.box, self.face, self.data = box, face, data
        self.least = np.where(run.system.orbit.positive & ~face.logs, 0, -np.inf)  # Of a node.
        self.starts, self.rows = _divided(data.times, count)
        self.lengths = np.diff(self.starts, append=data.times[-1])
        elapsed = np.where(self.rows < 0, np.inf, data.times[self.rows] - self.starts[:, None])
        self._elapsed = np.column_stack([elapsed, self.lengths]).clip(max=self.lengths[:, None])
        self._targets = np.where(self.rows[..., None] < 0, np.nan, data.scaled[self.rows])
        active = tuple(box.columns.tolist())
        self._tile = functools.partial(
            _linearised, run, data.quantities, active, x, face, data.logs
        )

    def __len__(self) -> int:
        return len(self.starts)

    def linearised(self, nodes: np.ndarray, shares: np.ndarray) -> Linearised:
        ran, series = self._ran(nodes, shares, self._elapsed), len(self.data.names)
        misses, gaps = ran[:, :, :-1, :series].copy(), ran[:, :, -1, series:].copy()
        misses[..., 0] -= self._targets
        misses[:, np.isnan(self._targets)] = 0
        gaps[:, :-1, :, 0] -= nodes[:, 1:]
        gaps[:, -1] = 0
        return Linearised(misses.reshape(*gaps.shape[:2], -1, gaps.shape[-1]), gaps)

    def by_row(self, misses: np.ndarray) -> np.ndarray:
        """Values (..., segment, row) in the shape of the data, with its gaps."""
        shaped = misses.reshape(*misses.shape[:-2], *self._targets.shape)
        return np.where(np.isnan(self._targets), np.nan, shaped)[..., self.rows >= 0, :]

    def orbit(self, nodes: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of one start: many times, with the series and the states at them; and the series at the
        data's times."""
        series, even = len(self.data.names), np.linspace(0, 1, self._elapsed.shape[1])
        elapsed = self.lengths[:, None] * even
        values = self._ran(nodes[None], shares[None], elapsed)[0, ..., 0]
        times = (self.starts[:, None] + elapsed)[:, :-1].ravel()
        times, first = np.unique(np.append(times, self.data.times[-1]), return_index=True)
        values = np.vstack([*values[:, :-1], values[-1, -1]])[first]
        fitted = self._ran(nodes[None], shares[None], self._elapsed)[0, :, :-1, :series, 0]
        states = self.face.states(values[:, series:])
        return times, values[:, :series], states, fitted[self.rows >= 0]

    def _ran(self, nodes: np.ndarray, shares: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """(start, segment, time, series and then coordinate, column)"""
        flat, free, count = nodes.reshape(-1, nodes.shape[-1]), self.box.at(shares), len(self)

        def tile(rows: np.ndarray) -> jax.Array:
            start, segment = np.divmod(rows, count)
            return self._tile(flat[rows], free[start], self.starts[segment], elapsed[segment])

        ran = in_tiles(tile, len(flat), 4 * count if count <= 256 else 1024)
        ran = ran.reshape(*nodes.shape[:2], *ran.shape[1:])
        ran[..., 1 + nodes.shape[-1] :] *= self.box.derivatives_at(shares)[:, None, None, None]
        return ran


def _divided(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's start, and its rows of the data with -1 after them. A long gap in the data
    gets segments too, or chaos would make it a wall."""
    length, starts, rows = (times[-1] - times[0]) / count, [times[0]], [list[int]()]
    for row, time in enumerate(times):
        since = time - starts[-1]
        pieces = int(since / length) if since > 2 * length else 1
        for new in starts[-1] + since * np.arange(1, pieces) / pieces:
            starts, rows = [*starts, new], [*rows, []]
        is_due = time - starts[-1] > 0.9 * length and time < times[-1]
        if is_due or len(rows[-1]) == OWN_TIMES - 1:
            starts, rows = [*starts, time], [*rows, []]
        rows[-1].append(row)
    width = max(7, *map(len, rows))
    return np.array(starts), np.array([own + [-1] * (width - len(own)) for own in rows])


def observed(run: RunSpec, quantities: Field, x: Inputs, times: jax.Array) -> tuple[Any, Any]:
    """The series and the states at these times since the start."""
    states, evaluate = solve(run, x, times)[:, 0], run.system.orbit.evaluate
    return jax.vmap(lambda t, state: evaluate(quantities, t, state, x))(times, states), states


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _linearised(
    run: RunSpec, quantities: Field, active: Any, x: Inputs, face: Face, logs: jax.Array, *rows: Any
) -> jax.Array:
    def one(node: jax.Array, free: jax.Array, start: jax.Array, elapsed: jax.Array) -> jax.Array:
        def measured(both: jax.Array) -> jax.Array:
            own = x.from_state(face.states(both[: len(node)])).replaced(active, both[len(node) :])
            own = own.replaced([len(x.scalars) - 1], [start])
            series, states = observed(run, quantities, own, elapsed)
            # A population that has sunk to zero is still only so far from the data.
            series = jnp.where(logs, jnp.log(jnp.where(logs, series, 1) + 1e-300), series)
            return jnp.hstack([series, face.coordinates(states + 1e-300 * face.logs)])

        value, jacobian = value_and_jacobian(measured, jnp.concatenate([node, free]))
        return jnp.concatenate([value[..., None], jacobian], axis=-1)

    return jax.vmap(one)(*rows)
