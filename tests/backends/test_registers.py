"""Values survive spills, calls, and steps that overwrite what they read."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lanes import Evaluation
from numpy.testing import assert_array_equal

from jaxchain._backends.cpu import lowering
from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.program import one_member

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


def shuffle(seed):
    """Whole numbers stay small, so that every order of operations gives the same bits."""
    draws = np.random.default_rng(seed)
    a, b, c, places = (draws.permutation(SIZE) for _ in range(4))
    kept = draws.random(SIZE) < 0.4

    @jax.jit
    def mixed(y, fixed):
        total = y[a] * y[b] - 3 * y[c] + fixed
        return jnp.where(y > y[a], total, -total) - 7 * jnp.round(total / 7) * jnp.sign(y - y[a])

    def step(y, fixed):
        new = jnp.clip(mixed(jnp.clip(mixed(y, fixed), -9, 9), fixed) + y[b], -9, 9)
        return jnp.concatenate([y[kept], new[~kept]])[places]

    return step


@pytest.mark.parametrize(
    ("registers", "dtype"), [(1, np.float64), (2, np.float64), (2, np.float32)]
)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32))
def test_a_step_that_moves_more_values_than_there_are_registers(registers, dtype, seed):
    rows = np.random.default_rng(seed).integers(-9, 10, (19, SIZE)).astype(float)
    step, expected = shuffle(seed), rows
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lowering, "_registers", lambda *sizes: registers)
        kernel = Kernel(Iteration(step, np.dtype(dtype)), one_member(rows))
    batched = jax.jit(jax.vmap(step))
    for _ in range(STEPS):
        expected = batched(expected, rows)
    assert_array_equal(kernel(rows, np.zeros(1), 1, lambda share: None)[1], expected)
