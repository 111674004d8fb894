"""Quantities to build a loss from. Each takes `values` as `flow` does, and gives plain JAX arrays
on which jit, vmap, grad, jacfwd and hessian work."""

from ._invariants import cycle, equilibrium
from ._runs import averages, crossing, lyapunov

__all__ = ["averages", "crossing", "cycle", "equilibrium", "lyapunov"]
