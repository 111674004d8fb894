"""The splitting of an equilibrium's linearisation into its unstable and stable subspaces."""

import numpy as np

from jaxchain._backends.cpu.loops.native import Stack, native
from jaxchain._bifurcation.equilibria.newton import NewtonStarts, find_roots
from jaxchain._model.equations import Equations
from jaxchain._numerics.elimination import solve_by_elimination
from jaxchain._numerics.francis import quick_eigenvalues

_NEUTRAL = 1e-9  # Of the fastest rate: a real part that counts as zero.
# On the last step of the sign iteration, which leaves an error of about its square.
_SIGN_TOLERANCE = 1e-9


def roots_from(equations: Equations, starts: NewtonStarts, tile: int) -> np.ndarray:
    """The equilibria, of either sign, that have the model's totals; NaN where there is none."""
    constraints, origin = (
        equations.constraints(starts.params),
        equations.frame_at(equations.state).origin,
    )
    return find_roots(
        equations.field, starts, positive=False, tile=tile, constraints=constraints, origin=origin
    ).state


def unstable_dimension(values: np.ndarray, *, at_start: bool) -> int:
    """How many eigenvalues are unstable. A connection may leave or arrive along a neutral one."""
    neutral = _NEUTRAL * abs(values).max()
    return int((values.real > (-neutral if at_start else neutral)).sum())


def gap(values: np.ndarray, count: int) -> np.ndarray:
    """The real parts on each side of the split after the `count` greatest, along the last axis."""
    far = 1e-300 + 2 * abs(values).max(axis=-1, keepdims=True)
    parts = np.concatenate([far, -np.sort(-values.real), -far], axis=-1)
    return parts[..., count : count + 2]


class SpectralSplitting:
    """The projectors onto the `unstable` and `stable` subspaces of Jacobians (matrix, n, n).

    Each has `count` unstable eigenvalues. They come from the matrix sign function, so all that this
    gives is smooth in the Jacobians, even where eigenvalues collide.
    """

    def __init__(self, jacobians: np.ndarray, count: int) -> None:
        size, values = jacobians.shape[-1], quick_eigenvalues(jacobians)
        above, below = gap(values, count).T
        self.is_neutral = bool(min(above[0], -below[0]) <= _NEUTRAL * abs(values[0]).max())
        shift = (above + below)[:, None, None] / 2 * self.is_neutral
        shifted = jacobians - shift * np.eye(size)
        _iterate_to_sign(sign := shifted.copy())
        if not np.isfinite(sign).all():
            raise np.linalg.LinAlgError
        self.unstable, self.stable = (np.eye(size) + sign) / 2, (np.eye(size) - sign) / 2

        # Lyapunov's form falls steadily along a spiral, where the plain distance does not.
        decaying, eye = (-shifted @ sign).swapaxes(1, 2), np.eye(size)
        half = np.einsum("kab,cd->kacbd", decaying, eye)
        operator = (half + half.transpose(0, 2, 1, 4, 3)).reshape(-1, size**2, size**2)
        self._form = np.linalg.solve(operator, -eye.reshape(1, -1, 1)).reshape(jacobians.shape)

    def distance(self, offsets: np.ndarray, projectors: np.ndarray) -> np.ndarray:
        """The Lyapunov norm of each offset's projection, scaled to be at most its length."""
        form = projectors.swapaxes(1, 2) @ self._form @ projectors
        squares = (offsets[:, None] @ form @ offsets[..., None])[:, 0, 0]
        return np.sqrt(abs(squares) / np.einsum("kii->k", form))


@native
def _iterate_to_sign(matrices: Stack) -> None:
    """Overwrites each matrix with its sign, by Newton's iteration."""
    n = matrices.shape[1]
    rows = np.empty((n, 2 * n))
    for index in range(len(matrices)):
        sign = matrices[index]
        for _ in range(100):
            for i in range(n):
                for j in range(n):
                    rows[i, j], rows[i, n + j] = sign[i, j], 1.0 if i == j else 0.0
            solve_by_elimination(rows, n, 2 * n)
            change, largest = 0.0, 0.0
            for i in range(n):
                for j in range(n):
                    change = max(abs(rows[i, n + j] - sign[i, j]) / 2, change)
                    sign[i, j] = (sign[i, j] + rows[i, n + j]) / 2
                    largest = max(abs(sign[i, j]), largest)
            if change < _SIGN_TOLERANCE * largest:
                break


def saddle_quantities(values: np.ndarray) -> dict[str, float]:
    """The saddle quantity and index, from the leading eigenvalues on each side of the axis.

    Shilnikov's condition for chaos near a homoclinic orbit is that the nearer of the two is
    complex.
    """
    neutral = _NEUTRAL * abs(values).max()
    sides = values[values.real > -neutral], values[values.real < -neutral]
    if not (np.isfinite(values).all() and all(map(len, sides))):
        return dict.fromkeys(["saddle_quantity", "saddle_index", "shilnikov"], np.nan)
    unstable, stable = (side[abs(side.real).argmin()] for side in sides)
    nearer = unstable if unstable.real < -stable.real else stable
    return {
        "saddle_quantity": float(unstable.real + stable.real),
        "saddle_index": float(-stable.real / unstable.real) if unstable.real > neutral else np.inf,
        "shilnikov": float(nearer.imag != 0),
    }
