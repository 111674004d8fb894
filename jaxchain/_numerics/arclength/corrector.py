"""The compiled corrector: Gauss-Newton on a hyperplane across the curve, with exact Jacobians."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._util.cache import cached
from jaxchain._util.jit import on_host, quick_jit

TOLERANCE = 1e-9  # On the last step, which leaves an error of about its square.
_ON_AN_OFFSET = 2e-12  # Of an unknown's magnitude. Near a singular point, rounding allows no less.
_RESIDUAL_ROUNDING = 5e-16  # Of an equation's terms.
# In scaled units: the finite-difference step along the tangent that gives a test function's slope.
SLOPE_STEP = 1e-6
# Relative, and a little more than rounding. What it changes in a test function is noise.
_PERTURBATION = 1e-12
_ROUNDING = 2e-15  # On an offset the perturbation is of the scale, but at least this of the value.


class DefiningSystem(Hashable, Protocol):
    """Equations F(u) = 0 whose solutions form a curve.

    There may be more equations than that takes, if they agree. They may refer to `anchor`, the
    guess, to fix a phase or a basis. Whatever may change without a new compilation is in `data`.
    """

    def residual(self, u: jax.Array, anchor: jax.Array, data: Any) -> jax.Array: ...
    def jacobian(self, u: jax.Array, anchor: jax.Array, data: Any) -> jax.Array: ...
    def measure(self, u: jax.Array, data: Any) -> jax.Array:
        """A vector of what the test functions need from JAX."""


class Solution(NamedTuple):
    """A corrected point, with what the test functions need there.

    The three probes are the solution, a point `SLOPE_STEP` along the tangent, and one perturbed by
    a little more than rounding. They give each test function its value, its slope and its noise.
    """

    probes: np.ndarray  # (3, unknown)
    measured: Any  # What the curve's `measure` gave for them.
    tangent: np.ndarray  # Of length 1 in scaled units.


class Corrector:
    """Solves F(u) = 0 on the hyperplane normal @ (u - guess) / scale = 0, or returns None.

    Lengths and directions are measured in units of `scale`, one for each unknown.
    """

    def __init__(self, system: DefiningSystem, data: Any) -> None:
        self._solve = _compiled(system)
        with on_host():
            self._data = jax.device_put(data)

    def __call__(
        self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, iterations: int = 8
    ) -> Solution | None:
        out, size = np.asarray(self._run(guess, normal, scale, iterations)[0]), len(guess)
        if not (out[3, -1] <= 1 and np.isfinite(out[3]).all()):
            return None
        return Solution(out[:3, :size], out[:3, size:-1], out[3, :size])

    def linearised(self, u: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual at `u`, and its Jacobian in scaled unknowns."""
        both = np.asarray(self._run(u, u, scale, 1)[1])
        return -both[:, -1], both[:, :-1]

    def _run(self, guess: np.ndarray, normal: np.ndarray, scale: np.ndarray, limit: int) -> Any:
        # One call a step, with one array each way: a call costs more than its arithmetic.
        inputs = np.array([guess, normal, scale, np.full_like(scale, limit)])
        with on_host():
            return self._solve(inputs, self._data)


def least_squares(rows: jax.Array, knowns: int) -> tuple[jax.Array, jax.Array]:
    """The least-squares x of A x = B by QR, and the residual that no x can remove.

    `rows` is [A B], with `knowns` columns in B.
    """
    upper, size = jnp.linalg.qr(rows, mode="r"), rows.shape[1] - knowns
    solution = jax.scipy.linalg.solve_triangular(upper[:size, :size], upper[:size, size:])
    return solution, upper[size:, size:]


class _Iterate(NamedTuple):
    """The state of the Gauss-Newton loop. `error` is in tolerances, and `linearised` is
    [Jacobian, -residual], scaled."""

    u: jax.Array
    tangent: jax.Array
    error: jax.Array
    iterations: jax.Array
    linearised: jax.Array


@cached
def _compiled(system: DefiningSystem) -> Callable[..., Any]:
    """The whole iteration as one compiled function of the packed inputs and the system's data."""

    def solve(inputs: jax.Array, data: Any) -> tuple[jax.Array, jax.Array]:
        guess, normal, scale, limit = inputs
        size, residual = len(guess), jax.jit(system.residual)
        tolerance = jnp.maximum(TOLERANCE, _ON_AN_OFFSET * abs(guess / scale).max())

        def iterate(at: _Iterate) -> _Iterate:
            matrix = system.jacobian(at.u, guess, data) * scale
            linearised = jnp.column_stack([matrix, -residual(at.u, guess, data)])
            # Steps stay in the plane, and the tangent crosses it: one factorisation gives both.
            plane = jnp.concatenate([normal, jnp.array([0.0, 1.0])])
            both, rest = least_squares(jnp.vstack([plane, jnp.pad(linearised, (0, 1))]), 2)
            step, tangent = both.T
            error = jnp.maximum(jnp.linalg.norm(step), abs(rest[0, 0])) / tolerance
            # Where slow rates are added to fast ones, a step may be long and yet only rounding.
            rounding = _RESIDUAL_ROUNDING * abs(matrix) @ abs(at.u / scale)
            is_noise = (error > 1) & (abs(linearised[:, -1]) <= rounding).all()
            step, error = jnp.where(is_noise, 0, step), jnp.where(is_noise, 0, error)
            return _Iterate(at.u + scale * step, tangent, error, at.iterations + 1, linearised)

        def unfinished(at: _Iterate) -> jax.Array:
            return (at.error > 1) & (at.iterations < limit[0])

        blank = jnp.zeros((len(residual.eval_shape(guess, guess, data)), size + 1))
        first = _Iterate(guess, normal, jnp.float64(np.inf), jnp.float64(0), blank)
        last = lax.while_loop(unfinished, iterate, first)

        tangent = last.tangent * scale / jnp.linalg.norm(last.tangent)
        rng = np.random.default_rng(0)
        change = _PERTURBATION * rng.uniform(0.3, 1, size) * rng.choice([-1, 1], size)
        change *= jnp.clip(scale / abs(last.u), _ROUNDING / _PERTURBATION, 1)
        probes = jnp.stack([last.u, last.u + SLOPE_STEP * tangent, last.u * (1 + change)])
        measured = jax.vmap(system.measure, (0, None))(probes, data)
        out = jnp.pad(jnp.column_stack([probes, measured]), (0, 1))
        return out.at[3, :size].set(tangent).at[3, -1].set(last.error), last.linearised

    return quick_jit(solve)
