"""The nodes that each start begins with."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.derivatives import SMALL_TILE, in_tiles
from jaxchain._model.field import Field
from jaxchain._sensitivity.inputs import Inputs
from jaxchain._sensitivity.runs import RunSpec

from .segments import Segments, observed

_SAMPLES, _SPANS = 8192, 5  # Of a run to borrow from: its samples, and its length in the data's.
_STRETCHES = (8, 16, 32)
_COMPARED = 64  # The most rows of a stretch.


def first_nodes(cut: Segments, run: RunSpec, x: Inputs, shares: np.ndarray) -> np.ndarray:
    """Half the starts put the nodes on the data, and hold hidden components constant. The others
    borrow the stretches of a run that look most like the data: a slow component alone says
    little about fast ones, which would not be found from a constant."""
    nodes, data = (
        _on_the_data(cut, np.array(x.scalars[: len(cut.face.size)]), len(shares)),
        cut.data,
    )
    borrowers = np.arange(1, len(shares), 2)
    if set(range(nodes.shape[2])) <= set(data.components) or not len(borrowers):
        return nodes
    times = np.linspace(0, _SPANS * np.ptp(data.times), _SAMPLES)
    free, active = cut.box.at(shares[borrowers]), tuple(cut.box.columns.tolist())
    x = x.replaced([len(x.scalars) - 1], data.times[:1])
    runs = in_tiles(
        lambda rows: _runs(run, data.quantities, active, x, times, free[rows]),
        len(free),
        SMALL_TILE,
    )
    for number, (start, ran) in enumerate(zip(borrowers, runs, strict=True)):
        with np.errstate(all="ignore"):
            found = _borrowed(cut, ran, times[1], _STRETCHES[number % len(_STRETCHES)])
        nodes[start] = np.where(np.isfinite(found).all(axis=1, keepdims=True), found, nodes[start])
    return nodes


def _on_the_data(cut: Segments, state: np.ndarray, count: int) -> np.ndarray:
    """Hidden components are at the model's value, or for every fourth start scattered about it."""
    data, face = cut.data, cut.face
    shifts = np.random.default_rng(0).standard_normal((count, 1, len(state)))
    shifts[np.arange(count) % 4 != 2] = 0
    nodes = face.coordinates(state) + shifts + np.zeros((len(cut), 1))
    for column, place in zip(data.values.T, data.components, strict=True):
        if place is not None:
            seen = np.isfinite(column)
            values = np.interp(cut.starts, data.times[seen], column[seen]) / face.size[place]
            if face.logs[place]:
                least = np.min(column[column > 0] / face.size[place], initial=1e-2)
                values = np.log(np.maximum(values, least))
            nodes[..., place] = values
    return np.maximum(nodes, cut.least)


def _borrowed(cut: Segments, ran: np.ndarray, step: float, stretches: int) -> np.ndarray:
    """`ran` has the series and then the state. Levels are left out of the comparison, since they
    move with the parameters."""
    data, series = cut.data, len(cut.data.names)
    curves = np.where(data.logs, np.log(ran[:, :series]), ran[:, :series])
    edges = np.linspace(data.times[0], data.times[-1], stretches + 1)
    of_row, of_node = (np.searchsorted(edges[1:-1], at, "right") for at in (data.times, cut.starts))
    offsets, nodes = (
        np.arange(_SAMPLES - _SAMPLES // _SPANS),
        np.full((len(cut), len(cut.face.size)), np.nan),
    )
    curves, targets = (
        a - np.nanmean(a, axis=0) for a in (np.nan_to_num(curves, nan=1e9), data.scaled)
    )
    for stretch, edge in enumerate(edges[:-1]):
        rows = np.flatnonzero(of_row == stretch)
        rows = rows[:: 1 + len(rows) // _COMPARED]
        places = offsets[:, None] + np.round((data.times[rows] - edge) / step).astype(int)
        best = np.nansum(
            ((curves[places] - targets[rows]) / data.spreads) ** 2, axis=(1, 2)
        ).argmin()
        own = best + np.round((cut.starts[of_node == stretch] - edge) / step).astype(int)
        nodes[of_node == stretch] = cut.face.coordinates(ran[own, series:])
    return nodes


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _runs(
    run: RunSpec, quantities: Field, active: Any, x: Inputs, times: Any, free: Any
) -> jax.Array:
    def one(values: jax.Array) -> jax.Array:
        return jnp.hstack(observed(run, quantities, x.replaced(active, values), times))

    return jax.vmap(one)(free)
