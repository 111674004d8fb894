"""Initial guesses for the nodes of multiple shooting."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._backends.rows import in_tiles
from jaxchain._model.derivatives import SMALL_TILE
from jaxchain._model.field import Field
from jaxchain._numerics.log_coordinates import to_logs
from jaxchain._sensitivity.inputs import Inputs
from jaxchain._sensitivity.runs import RunSpec

from .segments import Segments, observed

_SAMPLES, _SPANS = 8192, 5  # Of a reference run: its samples, and its length in the data's spans.
# The starts take turns. A long window pins the hidden state down better, but finds no close match.
_WINDOW_COUNTS = (8, 16, 32)
_MAX_COMPARED = 64  # Rows of a window, which bounds the cost of trying every offset.


def initial_nodes(shooting: Segments, run: RunSpec, x: Inputs, fractions: np.ndarray) -> np.ndarray:
    """Guesses (start, segment, component) of the nodes, for starts at these fractions of the box.

    Half the starts put the nodes on the data, and hold hidden components constant. The others take
    them from the windows of a reference run that look most like the data: a slow component alone
    says little about fast ones, which would not be found from a constant.
    """
    data, state = shooting.data, x.vector[: run.system.orbit.dimension]
    nodes = _interpolated_nodes(shooting, state, len(fractions))
    matched = np.arange(1, len(fractions), 2)
    if set(range(nodes.shape[2])) <= set(data.components) or not len(matched):
        return nodes
    times = np.linspace(0, _SPANS * np.ptp(data.times), _SAMPLES)
    free, active = shooting.box.at(fractions[matched]), tuple(shooting.box.columns.tolist())
    x = x.from_time(data.times[0])
    runs = in_tiles(
        lambda rows: _reference_runs(run, data.quantities, active, x, times, free[rows]),
        len(free),
        SMALL_TILE,
    )
    for number, (start, reference) in enumerate(zip(matched, runs, strict=True)):
        n_windows = _WINDOW_COUNTS[number % len(_WINDOW_COUNTS)]
        with np.errstate(all="ignore"):
            found = _matched_nodes(shooting, reference, times[1], n_windows)
        nodes[start] = np.where(np.isfinite(found).all(axis=1, keepdims=True), found, nodes[start])
    return nodes


def _interpolated_nodes(shooting: Segments, state: np.ndarray, count: int) -> np.ndarray:
    """Nodes for `count` starts, with the observed components interpolated from the data.

    Hidden components are at the model's value, or for every fourth start scattered about it.
    """
    data, face = shooting.data, shooting.face
    shifts = np.random.default_rng(0).standard_normal((count, 1, len(state)))
    shifts[np.arange(count) % 4 != 2] = 0
    nodes = face.coordinates(state) + shifts + np.zeros((len(shooting), 1))
    for column, component in zip(data.values.T, data.components, strict=True):
        if component is not None:
            is_observed = np.isfinite(column)
            values = np.interp(shooting.starts, data.times[is_observed], column[is_observed])
            values = (values - face.origin[component]) / face.size[component]
            floor = np.min(column[column > 0] / face.size[component], initial=1e-2)
            nodes[..., component] = to_logs(values, face.logs[component], floor=floor)
    return np.maximum(nodes, shooting.lower_bounds)


def _matched_nodes(
    shooting: Segments, reference: np.ndarray, step: float, n_windows: int
) -> np.ndarray:
    """Nodes (segment, component) from the best match, in a reference run, to each window of data.

    `reference` is (sample, series and then state), with samples `step` apart. Means are left out of
    the comparison, since they move with the parameters.
    """
    data, series = shooting.data, len(shooting.data.names)
    curves = to_logs(reference[:, :series], data.logs)
    edges = np.linspace(data.times[0], data.times[-1], n_windows + 1)
    of_row, of_node = (
        np.searchsorted(edges[1:-1], at, "right") for at in (data.times, shooting.starts)
    )
    offsets = np.arange(_SAMPLES - _SAMPLES // _SPANS)
    nodes = np.full((len(shooting), len(shooting.face.size)), np.nan)
    curves, targets = (
        a - np.nanmean(a, axis=0) for a in (np.nan_to_num(curves, nan=1e9), data.scaled)
    )
    for window, edge in enumerate(edges[:-1]):
        rows = np.flatnonzero(of_row == window)
        rows = rows[:: 1 + len(rows) // _MAX_COMPARED]
        samples = offsets[:, None] + np.round((data.times[rows] - edge) / step).astype(int)
        misfits = ((curves[samples] - targets[rows]) / data.spreads) ** 2
        best = np.nansum(misfits, axis=(1, 2)).argmin()
        own = best + np.round((shooting.starts[of_node == window] - edge) / step).astype(int)
        nodes[of_node == window] = shooting.face.coordinates(reference[own, series:])
    return nodes


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _reference_runs(
    run: RunSpec, quantities: Field, active: Any, x: Inputs, times: Any, free: Any
) -> jax.Array:
    """The series and the state (row, time, output) of a run at each row of free parameters."""

    def one(values: jax.Array) -> jax.Array:
        return jnp.hstack(observed(run, quantities, x.replaced(active, values), times))

    return jax.vmap(one)(free)
