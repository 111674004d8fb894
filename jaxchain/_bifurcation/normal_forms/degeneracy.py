"""The leading normal-form coefficients, in JAX, as test functions for their zeros.

They run at every step, so they are written out; `homological.py` reaches any order, more slowly.
They use real numbers only, and leave their linear systems to the caller, so that they translate to
the scalar graph. A complex array has a last axis for its real and imaginary parts.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchain._model.derivatives import along_path

Function = Callable[[jax.Array], jax.Array]

# Four phases of a half turn separate the harmonics of the second and third orders.
_PHASES = np.exp(1j * np.pi / 4 * np.arange(4))


def quadratic_term(f: Function, state: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ B(right, right), which is zero at a cusp."""
    return left @ along_path(f, [state, right, jnp.zeros_like(right)])[2]


def lyapunov_systems(
    f: Function, state: jax.Array, jacobian: jax.Array, omega: jax.Array, vector: jax.Array
) -> jax.Array:
    """The complex systems [A b] for the shift of the centre, the second harmonic and the adjoint
    eigenvector of a Hopf point, each with one more unknown.

    `vector` is the eigenvector of i omega.
    """
    zero, n = jnp.zeros_like(state), len(state)
    second = jax.vmap(lambda v: along_path(f, [state, v, zero])[2])(_circle(vector))
    harmonic, turning = _parts(_PHASES**-2).T @ second / len(_PHASES), jnp.diag(zero + omega)
    (real, imaginary), still = vector.T, jnp.zeros((n, n))

    def system(matrix: jax.Array, column: jax.Array, known: jax.Array, *last: Any) -> jax.Array:
        rows = jnp.concatenate([matrix, column[:, None], known[:, None]], axis=1)
        return jnp.concatenate([rows, jnp.concatenate([last[0], np.array(last[1:], float)])[None]])

    parts = [
        system(-jacobian, zero, second.mean(axis=0), zero, 1, 0),
        system(still, zero, zero, zero, 0, 0),
        system(-jacobian, zero, harmonic[0], zero, 1, 0),
        system(2 * turning, zero, harmonic[1], zero, 0, 0),
        system(jacobian.T, real, zero, real, 0, 1),
        system(-turning, -imaginary, zero, imaginary, 0, 0),
    ]
    return jnp.moveaxis(jnp.stack(parts).reshape(3, 2, n + 1, n + 2), 1, 3)


def first_lyapunov(
    f: Function, state: jax.Array, vector: jax.Array, solved: jax.Array
) -> jax.Array:
    """The first Lyapunov coefficient, up to a positive factor, from the solutions of those."""
    shift, harmonic, left = jnp.unstack(solved.reshape(3, -1, 2)[:, :-1])
    second_order, zero = shift[:, 0] + 2 * _parts(_PHASES**-2) @ harmonic.T, jnp.zeros_like(state)
    third = jax.vmap(lambda v, w: along_path(f, [state, v, w, zero])[3])(
        _circle(vector), second_order
    )
    return (left.T * (_parts(_PHASES).T @ third)).sum() / (6 * len(_PHASES))


def _circle(vector: jax.Array) -> jax.Array:
    """Twice the real part of a complex vector, turned by each phase."""
    return 2 * _parts(_PHASES.conj()) @ vector.T


def _parts(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values.real, values.imag])
