"""The leading normal-form coefficients, in JAX, as test functions for their zeros.

They run at every step, so they are written out; `homological.py` reaches any order, more slowly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.derivatives import along_path
from jaxchain._numerics.arclength.corrector import least_squares

Function = Callable[[jax.Array], jax.Array]

# Four phases of a half turn separate the harmonics of the second and third orders.
_PHASES = np.exp(1j * np.pi / 4 * np.arange(4))


def quadratic_term(f: Function, state: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ B(right, right), which is zero at a cusp."""
    return left @ along_path(f, [state, right, jnp.zeros_like(right)])[2]


def first_lyapunov(
    f: Function, state: jax.Array, jacobian: jax.Array, omega: jax.Array, vector: jax.Array
) -> jax.Array:
    """The first Lyapunov coefficient of a Hopf point, up to a positive factor.

    `vector` is the eigenvector of i omega.
    """
    circle, zero = 2 * (_PHASES[:, None] * vector).real, jnp.zeros_like(state)
    second = jax.vmap(lambda v: along_path(f, [state, v, zero])[2])(circle)

    # The shift of the centre, the second harmonic and the adjoint eigenvector, in one batch.
    eye, corner = jnp.eye(len(state)), jnp.ones((1, 1))

    def system(matrix: jax.Array, known: jax.Array) -> jax.Array:
        rows = jnp.column_stack([matrix, zero, known])
        return jnp.vstack([rows, jnp.concatenate([zero[None], corner, 0 * corner], axis=1)])

    adjoint = jnp.block(
        [
            [jacobian.T - 1j * omega * eye, vector.conj()[:, None], zero[:, None]],
            [vector[None], 0 * corner, corner],
        ]
    )
    systems = [
        system(-jacobian + 0j, second.mean(axis=0)),
        system(2j * omega * eye - jacobian, _PHASES**-2 @ second / len(_PHASES)),
        adjoint,
    ]
    shift, harmonic, left = jax.vmap(lambda rows: least_squares(rows, 1)[0][:-1, 0])(
        jnp.stack(systems)
    )

    second_order = (shift + 2 * _PHASES[:, None] ** 2 * harmonic).real
    third = jax.vmap(lambda v, w: along_path(f, [state, v, w, zero])[3])(circle, second_order)
    return (left @ (_PHASES.conj() @ third)).real / (6 * len(_PHASES))
