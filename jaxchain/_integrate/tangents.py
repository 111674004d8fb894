"""The variational equations: tangent vectors carried along the orbit and kept orthonormal.

A bundle has the state in row 0 and a tangent vector in each row below. A full set does without
its last vector, whose fast decay would set the step: volume grows at the rate of the Jacobian's
trace (Liouville), and the last vector's share is what the others leave. In its place, the last
row's first entry is the logarithm of the volume.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxchain._backends.program import SPARSE
from jaxchain._model.diagnosis import derivative_needed


def _is_full(augmented: jax.Array) -> bool:
    return len(augmented) == 1 + augmented.shape[1]


def augmented_rhs(field: Callable[[jax.Array], jax.Array], augmented: jax.Array) -> jax.Array:
    if len(augmented) == 1:
        return field(augmented[0])[None]
    dimension = augmented.shape[1]
    axes = checkpoint_name(jnp.eye(dimension, dtype=augmented.dtype), SPARSE)
    with derivative_needed("Exponents"):
        slope, linear = jax.linearize(field, augmented[0])
        images = jax.vmap(linear)(axes if _is_full(augmented) else augmented[1:])
    if not _is_full(augmented):
        return jnp.concatenate([slope[None], images])
    tangents = sum(augmented[1:-1, index, None] * image for index, image in enumerate(images))
    volume = sum(images[index, index] for index in range(dimension)) * axes[:1]
    return jnp.concatenate([slope[None], tangents, volume])


def renormalise(augmented: jax.Array, error: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """After a step: the rows below the state made orthonormal by modified Gram-Schmidt, the
    logarithm of each one's growth, and the worst relative error of the step among them."""
    rows, growth, errors = [], [], []
    waiting = augmented[1 : len(augmented) - _is_full(augmented)]
    for index in range(1, 1 + len(waiting)):
        length = jnp.sqrt(jnp.sum(waiting[0] * waiting[0]))
        unit, waiting = waiting[0] * (1 / length), waiting[1:]
        waiting = waiting - jnp.sum(waiting * unit, axis=1, keepdims=True) * unit
        rows.append(unit)
        growth.append(jnp.log(length))
        # Against what is left of the vector, so that no step is long enough to lose it.
        errors.append(jnp.max(abs(error[index])) * (1 / length))
    if _is_full(augmented):
        rows.append(jnp.zeros_like(augmented[0]))
        growth.append(augmented[-1, 0] - sum(growth))
        errors.append(abs(error[-1, 0]) / (1 + abs(augmented[-1, 0])))
    return jnp.stack(rows), jnp.stack(growth), jnp.max(jnp.stack(errors))


def generic_frame(dimension: int) -> np.ndarray:
    """Orthonormal rows in general position."""
    return np.linalg.qr(_directions(dimension))[0].T


def _directions(dimension: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((dimension, dimension))


def initial_augmented_states(states: np.ndarray, count: int) -> np.ndarray:
    """Each state, above `count` orthonormal tangent vectors.

    The vectors are in general position: a coordinate axis can lie in an invariant face for ever,
    and miss the largest exponent. A full set can miss nothing, so its first vectors are put in
    the face where the state's zeros are. They then tell the motion within that face apart from
    invasion by the absent species.
    """
    members, dimension = states.shape
    augmented_states = np.empty((members, 1 + count, dimension))
    augmented_states[:, 0] = states
    if count:
        augmented_states[:, 1:] = generic_frame(dimension)[:count]
    if count == dimension:
        directions = _directions(dimension)
        for absent in np.unique(states[(states == 0).any(axis=1)] == 0, axis=0):
            frame, size = np.zeros_like(directions), np.sum(~absent)
            frame[:size, ~absent] = np.linalg.qr(directions[:size, :size])[0].T
            frame[size:, absent] = np.linalg.qr(directions[size:, size:])[0].T
            augmented_states[((states == 0) == absent).all(axis=1), 1:] = frame
        augmented_states[:, -1] = 0
    return augmented_states
