"""The Rosenbrock method for stiff problems.

The coefficients are those of Rodas5P: Steinebach, BIT Numerical Mathematics 63 (2023) 27. It has
order 5 with an estimate of order 4, and is L-stable and stiffly accurate. Each stage u solves

    (I / (GAMMA h) - J) u[i] = f(t + NODES[i] h, y + sum of A[i][j] u[j])
                               + sum of C[i][j] u[j] / h + OF_TIME[i] h df/dt

as in Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7. Each of the last
three stages corrects the one before. So the solution is the last stage's state plus its u, which is
also the error estimate.
"""

import operator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._backends.program import repeated
from jaxchain._model.diagnosis import derivative_needed

from .base import Levels, RightHandSide, Solution, weighted_sum
from .linear_systems import LinearAlgebra, shifted_system, sparse

GAMMA = 0.21193756319429014
NODES = 0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1
OF_TIME = (
    *(GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069),
    *(0, 0, 0),
)


def _strictly_lower(*rows: tuple[float, ...]) -> np.ndarray:
    return np.array([np.pad(row, (0, len(NODES) - len(row))) for row in ((), *rows)])


# fmt: off
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946)
A = _strictly_lower(
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1),
    (*_SIXTH, 1, 1),
)
C = _strictly_lower(
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
QUARTIC = (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
           -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722)
"""The stages' weights in the last term of the method's interpolant, s**3 (1 - s)."""
# fmt: on


@dataclass(frozen=True)
class RosenbrockStepper:
    """Rodas5P, with the exact Jacobian. It has no Newton iteration, so a step is straight-line
    code with one factorisation."""

    algebra: LinearAlgebra
    implicit = True
    error_order = 5.0

    def attempt(
        self,
        rhs: RightHandSide,
        t: jax.Array,
        h: jax.Array,
        y: jax.Array,
        tolerance: jax.Array,
        levels: Levels,
    ) -> Solution:
        step, rhs = h.astype(y.dtype), jax.jit(rhs)
        per_step = 1 / step
        with derivative_needed("Steps of the rodas solver"):
            shift = per_step * (1 / GAMMA)
            system = shifted_system(self.algebra, lambda y: rhs(t, y), y, shift, levels)
            _, in_time = jax.jvp(lambda t: rhs(t, y), (t,), (jnp.ones_like(t),))
        in_time, rhs = self.algebra.pruned(in_time), repeated(rhs)

        def stage(found: tuple[jax.Array, jax.Array], row: Any) -> tuple[Any, None]:
            stages, (number, node, of_time, of_states, of_rates) = jnp.unstack(found[0]), row
            state = y + sum(map(operator.mul, jnp.unstack(of_states), stages))
            earlier = sum(map(operator.mul, jnp.unstack(of_rates), stages))
            side = rhs(t + node * h, state) + per_step * earlier + (of_time * step) * in_time
            return (
                lax.dynamic_update_index_in_dim(found[0], system.solve(side), number, 0),
                state,
            ), None

        # The translator unrolls this loop, and XLA compiles its body once.
        tables = (sparse(np.array(table, y.dtype)) for table in (OF_TIME, A, C))
        rows = np.arange(len(NODES)), sparse(np.array(NODES, h.dtype)), *tables
        (stages, state), _ = lax.scan(stage, (jnp.zeros((len(NODES), *y.shape), y.dtype), y), rows)
        error = jnp.where(system.is_accurate, stages[-1], jnp.inf)
        return Solution(
            state + stages[-1],
            error,
            stiffness=step * fastest_rate(system.jacobian),
            jacobian=system.jacobian,
            error_within=weighted_sum(1 / 16, QUARTIC, jnp.unstack(stages[:, 0])),
        )


def fastest_rate(jacobian: jax.Array) -> jax.Array:
    """An estimate of the spectral radius that has no units but time's: from the diagonal of the
    square of |J|."""
    return jnp.sqrt(jnp.max(jnp.sum(abs(jacobian * jacobian.T), axis=1)))
