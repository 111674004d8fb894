"""What noise alone does to the state in a given time: a step of dy = G(y) dW, in Itô's sense.

Noises that do not commute act one after another, and in the opposite order in a step's second
half. That splitting keeps weak order 2 without any Lévy areas. Each takes Platen's explicit scheme
of that order (Kloeden and Platen, Numerical Solution of Stochastic Differential Equations, 15.1).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.field import Field
from jaxchain._model.structure.noises import NoiseGroup, Noises, noises_of

Amplitudes = Callable[[jax.Array], jax.Array]
"""G, as a function of the state."""


def after_noise(
    field: Field,
    amplitudes: Amplitudes,
    y: jax.Array,
    increments: jax.Array,
    h: jax.Array,
    least: jax.Array,
    *,
    backwards: bool,
) -> jax.Array:
    """The state after the Brownian `increments` of a time `h`. No component crosses `least`."""
    noises, least = noises_of(field), jnp.where(y < least, -jnp.inf, least)
    if noises.groups is None:
        return at_least(y + summed(noises, amplitudes(y), increments), least)
    for group in noises.groups[:: -1 if backwards else 1]:
        y = _after_group(noises, group, amplitudes, y, increments, h, least)
    return y


def summed(noises: Noises, amplitudes: jax.Array, increments: jax.Array) -> jax.Array:
    """G dW."""
    if amplitudes.ndim == 2:
        return amplitudes[:, noises.columns] @ increments
    return jnp.where(
        noises.moves.any(axis=1), amplitudes * increments[noises.moves.argmax(axis=1)], 0
    )


def _after_group(
    noises: Noises,
    group: NoiseGroup,
    amplitudes: Amplitudes,
    y: jax.Array,
    increments: jax.Array,
    h: jax.Array,
    least: jax.Array,
) -> jax.Array:
    moves = noises.moves[:, group.noises]
    is_moved, own = moves.any(axis=1), np.array(group.noises)[moves.argmax(axis=1)]

    def direction(y: jax.Array) -> jax.Array:
        found = amplitudes(y)
        return found if found.ndim == 1 else found[np.arange(len(y)), noises.columns[own]]

    def moved(change: jax.Array) -> jax.Array:
        return jnp.where(is_moved, at_least(y + change, least), y)

    g, w = direction(y), increments[own]
    change = g * w
    if not group.is_additive:
        root = jnp.sqrt(h)
        above, below = direction(moved(root * g)), direction(moved(-root * g))
        change = 0.25 * ((above + below + 2 * g) * w + (above - below) * ((w * w - h) * (1 / root)))
    if moves.sum(axis=0).max() > 1:  # A transfer stops when its source is empty, so totals hold.
        possible = jnp.where(y + change < least, (least - y) / change, 1)
        shares = jnp.min(jnp.where(moves, possible[:, None], 1), axis=0)
        change = change * shares[moves.argmax(axis=1)]
    return moved(change)


def at_least(y: jax.Array, least: jax.Array) -> jax.Array:
    return jnp.where(y < least, least, y)
