"""Any model, copied over the patches of a network and coupled by dispersal."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxchain import InputError, Model

from ._arguments import matrix
from ._types import Params, State
from ._upca import holling


def patches(
    model: Model,
    network: int | ArrayLike,
    *,
    dispersal: float = 0.01,
    moving: Sequence[str] | None = None,
    local: Mapping[str, ArrayLike] | None = None,
) -> Model:
    """A model in each patch of a network, with dispersal along its links.

    `network[i,j]` is the weight of the link from patch j to patch i, and a whole number stands for
    a ring of so many. The components that are `moving`, by default all, leave along each link at
    the rate `D` times its weight; `dispersal` is the default of `D`. `local` gives parameters and
    initial values that differ, with a value for each patch.

    Each component becomes an array, whose first axis is the patch.

    >>> logistic = Model(lambda t, y, p: p["r"] * y * (1 - y), {"x": 0.1}, {"r": 1.0})
    >>> patches(logistic, 3, local={"r": [1, 2, 3]})
    <Model <lambda> on 3 patches: state x=[0.1, 0.1, 0.1]; params r=[1, 2, 3], D=0.01>
    """
    if not isinstance(model, Model):
        raise InputError(f"patches needs a Model, such as load('upca-holling'), not {model!r}.")
    count, targets, sources, weights = _links(network)
    movers = (
        [moving] if isinstance(moving, str) else list(model.state if moving is None else moving)
    )
    for name in [name for name in movers if name not in list(model.state)]:
        raise InputError(f"{name!r} cannot move. Choose from: {', '.join(model.state)}.")
    own = _local_values(model, local or {}, count)
    rate = "dispersal" if "D" in model.params or "D" in model.state else "D"
    has_arrays = any(map(np.ndim, model.state.values()))

    def in_one(t: Array, y: State, p: Params) -> State:
        if has_arrays:
            return dict(model.field(t, y, p))
        rates = model.field(t, jnp.stack([y[name] for name in model.state]), p)
        rates = rates if isinstance(rates, tuple | list) else jnp.atleast_1d(rates)
        return dict(zip(model.state, rates, strict=True))

    def net_inflow(x: Array) -> Array:
        shape = -1, *[1] * (x.ndim - 1)
        arriving = jax.ops.segment_sum(weights.reshape(shape) * x[sources], targets, count)
        return arriving - np.bincount(sources, weights, count).reshape(shape) * x

    def field(t: Array, y: State, p: Params) -> State:
        axes = {name: 0 if name in own else None for name in model.params}
        rates = jax.vmap(in_one, (None, 0, axes))(t, y, {name: p[name] for name in axes})
        return {**rates, **{name: rates[name] + p[rate] * net_inflow(y[name]) for name in movers}}

    def period(p: Params) -> Any:
        return model.period({name: p[name] for name in model.params})  # type: ignore[misc, operator]

    shared = {name: np.full((count, *np.shape(x)), x) for name, x in model.state.items()}
    return Model(
        field,
        state={name: own.get(name, value) for name, value in shared.items()},
        params={name: own.get(name, x) for name, x in model.params.items()} | {rate: dispersal},
        positive=model.positive,
        name=f"{model.name} on {count} patches",
        description=f"{model.description}\nin each of {count} patches, with dispersal of "
        f"{', '.join(movers) or 'nothing'} at the rate {rate}".lstrip(),
        time=model.time,
        dt_max=model.dt_max,
        period=period if callable(model.period) else model.period,
        scales={_in_patch(n, k): x for n, x in model.scales.items() for k in range(count)},
        angles=model.angles and [_in_patch(n, k) for n in model.angles for k in range(count)],
    )


def upca_ring() -> Model:
    rng = np.random.default_rng(0)
    local = {"b": rng.uniform(0.95, 1.05, 12).round(3), "x": rng.uniform(5, 15, 12).round(1)}
    model = patches(holling(), 12, moving=["y", "z"], local=local)
    model.name = "upca-ring"
    model.description += "\njaxchain.models.patches couples any model over any network."
    return model


def _links(network: Any) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The number of patches; and each link's target, source and weight."""
    if isinstance(network, int | np.integer):
        if network < 2:
            raise InputError(f"A ring needs 2 patches or more, not {network}.")
        every = np.arange(count := int(network))
        neighbours = np.append(every - 1, every + 1) % count
        targets, sources = np.unique([np.tile(every, 2), neighbours], axis=1)
        return count, targets, sources, np.ones(len(targets))
    weights = matrix("network", network, is_square=True)
    np.fill_diagonal(weights, 0)
    if (weights < 0).any():
        raise InputError("network has negative weights. Give the links, and not a Laplacian.")
    targets, sources = np.nonzero(weights)
    return len(weights), targets, sources, weights[targets, sources]


def _local_values(model: Model, local: Mapping[str, Any], count: int) -> dict[str, Any]:
    known = {**model.params, **model.state}
    for name, values in local.items():
        if name not in known:
            raise InputError(f"local has {name!r}. Choose from: {', '.join(known)}.")
        if np.shape(values) != (shape := (count, *np.shape(known[name]))):
            raise InputError(
                f"local[{name!r}] has shape {np.shape(values)}. Give it a value for each patch: "
                f"shape {shape}."
            )
    return dict(local)


def _in_patch(component: str, patch: int) -> str:
    """The name in one patch of a component such as x or N[3]."""
    array, _, index = component.partition("[")
    return f"{array}[{patch},{index}" if index else f"{array}[{patch}]"
