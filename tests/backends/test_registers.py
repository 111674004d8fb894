"""Values survive spills, calls, and steps that overwrite what they read."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from lanes import Evaluation
from numpy.testing import assert_array_equal

from jaxchain._backends.cpu import lowering
from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.program import no_progress, one_member, repeated

SIZE, STEPS = 40, 3


@dataclass(frozen=True)
class Iteration(Evaluation):
    def start(self, member):
        return member.astype(self.dtype), jnp.zeros((), int)

    def busy(self, carry):
        return carry[1] < STEPS

    def advance(self, member, carry):
        is_busy = self.busy(carry)
        return self.function(carry[0], member.astype(self.dtype)), carry[1] + is_busy

    def row(self, member, carry):
        return carry[1]

    def summary(self, member, carry):
        return carry[0]


def shuffle(seed, xp, as_routine):
    """Whole numbers stay small, so that every order of operations gives the same bits."""
    draws = np.random.default_rng(seed)
    a, b, c, places = (draws.permutation(SIZE) for _ in range(4))
    kept = draws.random(SIZE) < 0.4

    def mixed(y, invariant):
        total = y[a] * y[b] - 3 * y[c] + invariant
        return xp.where(y > y[a], total, -total) - 7 * xp.round(total / 7) * xp.sign(y - y[a])

    def step(y, invariant):
        inner = xp.clip(as_routine(mixed)(y, invariant), -9, 9)
        new = xp.clip(mixed(inner, invariant) + y[b], -9, 9)
        return xp.where(kept, y.T, new.T).T[places]

    return step


@pytest.mark.parametrize(
    ("seed", "interleave", "dtype"), [(0, 1, np.float64), (1, 2, np.float64), (2, 2, np.float32)]
)
def test_a_step_that_moves_more_values_than_there_are_registers(
    monkeypatch, seed, interleave, dtype
):
    rows = np.random.default_rng(seed).integers(-9, 10, (19, SIZE)).astype(float)
    monkeypatch.setattr(lowering, "_interleave_count", lambda *sizes: interleave)
    kernel = Kernel(Iteration(shuffle(seed, jnp, repeated), np.dtype(dtype)), one_member(rows))
    step, expected = shuffle(seed, np, lambda function: function), rows.T
    for _ in range(STEPS):
        expected = step(expected, rows.T)
    assert_array_equal(kernel(rows, np.zeros(1), 1, no_progress)[1], expected.T)
