"""Both paths to a GPU: what can be counted anywhere, and their times where there is one."""

import os
from typing import Any
from unittest import mock

import numpy as np

import jaxchain as jc
from jaxchain._backends.cpu.kernel import Kernel
from jaxchain._backends.cuda.syntax import Subnormals
from jaxchain._backends.devices.sharing import FEWEST_MEMBERS
from jaxchain._integrate.handover import Paused

from . import cuda_counts, ptxas
from .cases import CASES, END_STATES, SPECTRA
from .cuda_counts import ARCHITECTURE
from .peers import figure, in_new_processes, print_table
from .race import OURS, OURS_IN_CUDA, OURS_IN_XLA, race, time_at

_ERRORS = 1e-6, 1e-8
_ATLAS = {"d1": (0.1, 1.1), "d2": (0.002, 0.024)}  # Those of the README.


def counts() -> None:
    from . import xla_counts

    rows, kernels = [], [(t, d) for t in cuda_counts.TASKS for d in ("float64", "float32")]
    for task, dtype, subnormals in [
        *[(*kernel, Subnormals.WATCHED) for kernel in kernels],
        *[(task, "float64", Subnormals.FLUSHED) for task in cuda_counts.TASKS],
    ]:
        ptx = cuda_counts.ptx_of(task, dtype, subnormals)
        needs = ptxas.assemble(ptx, ARCHITECTURE)
        step, end = cuda_counts.step_counts(ptx, ARCHITECTURE)
        name = f"{task}, {dtype}" + ", near underflow" * (subnormals is Subnormals.FLUSHED)
        found = needs.registers, needs.spill_store_bytes, *step, end.instructions, end.float64
        rows.append([name, *(f"{n:,}" for n in found)])
    print(f"\nThe cuda engine's kernels for {ARCHITECTURE}.\n")
    of_a_step = "instructions a step", "memory", "float64"
    print_table(["", "registers", "spilled bytes", *of_a_step, "interval's end", "float64"], rows)

    if lack := xla_counts.missing():
        print(f"The diffrax engine's kernels cannot be counted: {lack}.")
    else:
        print("One step of the diffrax engine.\n")
        found = xla_counts.step_counts().items()
        rows = [[", ".join(key), *(f"{n:,}" for n in each)] for key, each in found]
        print_table(["", *xla_counts.Counts._fields], rows)

    calls, operations = _steps_of_the_atlas()
    large = [steps for steps in calls if len(steps) >= FEWEST_MEMBERS]
    found_for = {
        "auto": cuda_counts.launches_and_lanes(large, operations),
        "cuda": cuda_counts.launches_and_lanes(calls, operations),
        "diffrax": xla_counts.syncs_and_lanes(calls),
    }
    print("The README's atlas.\n")
    rows = [[engine, f"{waits:,}", f"{lanes:.0%}"] for engine, (waits, lanes) in found_for.items()]
    print_table(["engine", "waits for a kernel", "lanes at work"], rows)


def _steps_of_the_atlas() -> tuple[list[np.ndarray], int]:
    """The members' steps in each call of the engine, and the operations in a step."""
    calls, operations, run = [], [], Kernel.__call__

    def noted(kernel: Kernel, members: Any, *arguments: Any) -> Any:
        rows, end = run(kernel, members, *arguments)
        earlier = members.carry.guards.steps if isinstance(members, Paused) else 0
        calls.append((end.ending.steps - earlier).astype(int))
        operations.append(kernel.lowered.operations.total())
        return rows, end

    with mock.patch.object(Kernel, "__call__", noted):
        jc.atlas(jc.load("hastings-powell"), _ATLAS, engine="fused", progress=False)
    return calls, operations[0]


def _lack() -> str | None:
    import jax

    from jaxchain._backends.devices.machine import MACHINE
    from jaxchain._util.errors import InputError

    try:
        MACHINE.required()
    except InputError as error:
        return str(error)
    return None if jax.default_backend() == "gpu" else "JAX has no GPU. Install jax[cuda13]."


def times() -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The engines share the card.
    if lack := in_new_processes(_lack, [()])[0]:
        print(f"\nNo GPU is timed. {lack}")
        return
    tools = [OURS_IN_CUDA, OURS_IN_XLA, OURS]
    for task in (END_STATES, SPECTRA):
        rows = []
        for name in CASES:  # One at a time, so that each has the card to itself.
            [found] = in_new_processes(race, [(task, name, None, True)])
            for error in _ERRORS:
                of = {tool: time_at(error, curves) for tool, curves in found["curves"].items()}
                ratios = (figure(of["vmap"] / of[tool]) for tool in tools)
                rows.append([name, f"{error:.0e}", f"{1e6 * of['vmap']:.3g}", *ratios])
        print(f"\n{task} on {found['device']}: microseconds a member for jit(vmap(diffeqsolve)),")
        print(f"and that time over each engine's. {OURS} is one core of the CPU.\n")
        print_table(["model", "error", "vmap", *tools], rows)
