"""The derivative of Hastings-Powell's z at t = 200 in b1, for 1,024 members."""

import functools
from functools import partial
from typing import Any

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np

import jaxchain as jc

from .cases import CASES
from .measures import best_times, use_one_core
from .race import time_at
from .with_diffrax import solve
from .with_heyoka import system_of
from .with_jaxchain import model_of

_CASE, _SPAN, _ERROR = CASES["hastings-powell"], 200.0, 2e-8
_B1 = _CASE.values(1024)


def _with_jaxchain(tolerance: float) -> Any:
    model, options = model_of(_CASE), {"rtol": tolerance, "atol": tolerance, "threads": 1}
    gradients = jax.jit(
        jax.vmap(jax.grad(lambda b1: jc.flow(model, _SPAN, {"p": b1}, **options)[2]))
    )
    return lambda: np.asarray(gradients(_B1))


@functools.cache
def _vmapped(reverse: bool) -> Any:
    def last(b1: Any, tolerance: Any) -> Any:
        adjoint = diffrax.RecursiveCheckpointAdjoint(256) if reverse else None
        field = partial(_CASE.field, b1=b1, m=jnp)
        return solve(field, _CASE.start, _SPAN, tolerance, "Dopri8", adjoint)[2]

    return jax.jit(jax.vmap((jax.grad if reverse else jax.jacfwd)(last), in_axes=(0, None)))


def _with_diffrax(tolerance: float, reverse: bool) -> Any:
    return lambda: np.asarray(_vmapped(reverse)(_B1, tolerance))


def _with_heyoka(tolerance: float, batch: int) -> Any:
    system = heyoka.var_ode_sys(system_of(_CASE), [heyoka.par[0]])
    taylor = heyoka.taylor_adaptive_batch(
        system, np.ones((3, batch)), tol=tolerance, compact_mode=False, fast_math=True
    )
    state, pars = taylor.state, taylor.pars

    def work() -> np.ndarray:
        gradients = []
        for b1 in _B1.reshape(-1, batch):
            taylor.set_time(0.0)
            state[:3], state[3:], pars[0] = _CASE.start[:, None], 0, b1
            taylor.propagate_until(_SPAN)
            gradients.append(state[5].copy())
        return np.concatenate(gradients)

    return work


def compare() -> None:
    use_one_core()
    makers = {
        ("jaxchain", None): _with_jaxchain,
        **{("heyoka", batch): partial(_with_heyoka, batch=batch) for batch in (4, 8)},
        ("vmap of grad", None): partial(_with_diffrax, reverse=True),
        ("vmap of jacfwd", None): partial(_with_diffrax, reverse=False),
    }
    true, tolerances = _with_heyoka(2.3e-16, 4)(), 10.0 ** -np.arange(6, 13)
    works = {(*key, tol): make(tol) for key, make in makers.items() for tol in tolerances}
    errors = {key: np.median(abs(work() - true)) for key, work in works.items()}
    curves: dict[str, dict[Any, list]] = {}
    for key, taken in best_times(works).items():
        curves.setdefault(key[0], {}).setdefault(key[1], []).append((errors[key], taken))
    ours = time_at(_ERROR, curves.pop("jaxchain"))
    print(f"\nGradients at an error of {_ERROR:g}: {ours:.3f} s")
    for peer, theirs in curves.items():
        print(f"  {time_at(_ERROR, theirs) / ours:.1f} times as fast as {peer}")
