"""The tasks as `jit(vmap(diffeqsolve))`. It cannot record events, so it has no orbit diagram."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .cases import END_STATES, MOST_STEPS, Case, Run

jax.config.update("jax_enable_x64", True)


def solve(
    field: Callable[[Any], Any], y: Any, span: Any, tolerance: Any, solver: str, adjoint: Any = None
) -> Any:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.asarray(field(y))),
        getattr(diffrax, solver)(),
        0.0,
        span,
        None,
        y,
        stepsize_controller=diffrax.PIDController(
            tolerance, tolerance, dtmin=1e-7, force_dtmin=False
        ),
        adjoint=adjoint or diffrax.ForwardMode(),
        max_steps=MOST_STEPS,
        throw=False,
    )
    return solution.ys[0]


def make(task: str, case: Case, solver: str) -> Run:
    def member(value: Any, span: Any, intervals: Any, tolerance: Any) -> Any:
        def field(y: Any) -> Any:
            return jnp.asarray(case.field(y, value, jnp))

        def with_tangents(columns: Any) -> Any:
            rhs, linear = jax.linearize(field, columns[:, 0])
            return jnp.column_stack([rhs, jax.vmap(linear, 1, 1)(columns[:, 1:])])

        def one_interval(_: Any, carry: Any) -> Any:
            columns = solve(with_tangents, carry[0], case.interval, tolerance, solver)
            q, r = jnp.linalg.qr(columns[:, 1:])
            return columns.at[:, 1:].set(q), carry[1] + jnp.log(abs(jnp.diag(r)))

        if task == END_STATES:
            return solve(field, case.start, span, tolerance, solver)
        first = jnp.column_stack([case.start, case.frame]), jnp.zeros(case.size)
        return jax.lax.fori_loop(0, intervals, one_interval, first)[1] / span

    compiled = jax.jit(jax.vmap(member, in_axes=(0, None, None, None)))
    return lambda values, span, tolerance: np.asarray(
        compiled(values, float(span), case.intervals(span), tolerance)
    )
