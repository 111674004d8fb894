"""An equilibrium's linearisation, split into the directions that leave it and those that arrive."""

import numpy as np

_FLAT = 1e-9  # Of the fastest rate: a real part that counts as zero.


def leaving(values: np.ndarray, *, at_start: bool) -> int:
    """How many eigenvalues lead away. A connection may leave or arrive along a neutral one."""
    flat = _FLAT * abs(values).max()
    return int((values.real > (-flat if at_start else flat)).sum())


def gap(values: np.ndarray, count: int) -> np.ndarray:
    """The real parts on each side of the split after the first `count`, along the last axis."""
    far = 1 + abs(values).max(axis=-1, keepdims=True)
    parts = np.concatenate([far, -np.sort(-values.real), -far], axis=-1)
    return parts[..., count : count + 2]


class Split:
    """For a stack of Jacobians, each with `count` eigenvalues that lead away. All that it gives is
    smooth in them, even where eigenvalues collide."""

    def __init__(self, jacobians: np.ndarray, count: int) -> None:
        size, values = jacobians.shape[-1], np.linalg.eigvals(jacobians)
        above, below = gap(values, count).T
        self.is_neutral = bool(min(above[0], -below[0]) <= _FLAT * abs(values[0]).max())
        shift = (above + below)[:, None, None] / 2 * self.is_neutral
        shifted = sign = jacobians - shift * np.eye(size)
        for _ in range(100):  # Newton's iteration for the sign of a matrix.
            sign, before = (sign + np.linalg.inv(sign)) / 2, sign
            if abs(sign - before).max() < 1e-9 * abs(sign).max():
                break
        self.outward, self.inward = (np.eye(size) + sign) / 2, (np.eye(size) - sign) / 2

        # Lyapunov's form falls steadily along a spiral, where the plain distance does not.
        falling, eye = (-shifted @ sign).swapaxes(1, 2), np.eye(size)
        half = np.einsum("kab,cd->kacbd", falling, eye)
        operator = (half + half.transpose(0, 2, 1, 4, 3)).reshape(-1, size**2, size**2)
        self._form = np.linalg.solve(operator, -eye.reshape(1, -1, 1)).reshape(jacobians.shape)

    def distance(self, offsets: np.ndarray, projectors: np.ndarray) -> np.ndarray:
        """Of the offsets' parts on one side, in units that make it at most their length."""
        form = projectors.swapaxes(1, 2) @ self._form @ projectors
        squares = (offsets[:, None] @ form @ offsets[..., None])[:, 0, 0]
        return np.sqrt(abs(squares) / np.einsum("kii->k", form))


def quantities(values: np.ndarray) -> dict[str, float]:
    """From the eigenvalues nearest the axis on each side. Shilnikov's condition for chaos near a
    homoclinic orbit is that the nearer of the two is complex."""
    flat = _FLAT * abs(values).max()
    sides = values[values.real > -flat], values[values.real < -flat]
    if not (np.isfinite(values).all() and all(map(len, sides))):
        return dict.fromkeys(["saddle_quantity", "saddle_index", "shilnikov"], np.nan)
    out, into = (side[abs(side.real).argmin()] for side in sides)
    nearer = out if out.real < -into.real else into
    return {
        "saddle_quantity": float(out.real + into.real),
        "saddle_index": float(-into.real / out.real) if out.real > flat else np.inf,
        "shilnikov": float(nearer.imag != 0),
    }
