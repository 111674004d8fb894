"""Runs a plain JAX function through the translator, one row of inputs in each lane."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.program import one_member


@dataclass(frozen=True)
class Evaluation:
    function: Any
    dtype: Any
    with_fixed: bool = False  # It also gets the row as values that a run cannot change.
    open_ended = False

    def start(self, member):
        return member.astype(self.dtype)

    def aim(self, member, carry, goal):
        return carry

    def busy(self, carry):
        return jnp.zeros((), bool)

    def advance(self, member, carry):
        return carry

    def row(self, member, carry):
        return carry[0]

    def summary(self, member, carry):
        return self.function(carry, member) if self.with_fixed else self.function(carry)


def fused(function, rows, dtype=float, target=None, with_fixed=False):
    kernel = Kernel(Evaluation(function, np.dtype(dtype), with_fixed), one_member(rows), target)
    return kernel(rows, np.zeros(1), 1, lambda share: None)[1]
