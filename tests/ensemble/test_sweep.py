from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from problems import decay

from jaxchain._ensemble.sweep import Sweep


@dataclass(frozen=True)
class LogisticMap:
    """A program that is no ODE's. Its carry is the state, the iterates done, and those wanted."""

    dtype = np.dtype(float)
    open_ended = False

    def start(self, member):
        return member, jnp.zeros(()), jnp.zeros(())

    def begin_interval(self, member, carry, entry):
        return carry[0], carry[1], entry

    def busy(self, carry):
        return carry[1] < carry[2]

    def advance(self, member, carry):
        x, done, wanted = carry
        return 4 * x * (1 - x), done + 1, wanted

    def row(self, member, carry):
        return carry[0]

    def summary(self, member, carry):
        return carry[1]


def test_a_sweep_runs_any_program(engine):
    angles, iterates = np.linspace(0.1, 1.4, 21), np.array([0.0, 1, 5, 12])
    sweep = Sweep("iterate", decay(), None, {"engine": engine}, 1e-6)
    rows, done = sweep.run(lambda stepper: LogisticMap(), np.sin(angles) ** 2, iterates)
    assert_allclose(rows, np.sin(angles[:, None] * 2**iterates) ** 2, atol=1e-10)
    assert (done == 12).all()
