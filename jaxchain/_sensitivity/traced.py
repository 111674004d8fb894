"""Runs a program for one member inside a JAX computation, on any engine.

XLA runs it in line. A compiled kernel is called back, with all the members of any enclosing
`vmap` at once.
"""

import contextlib
import dataclasses
import functools
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxchain._backends.program import Runner, no_progress
from jaxchain._backends.xla.lockstep import run_interval
from jaxchain._integrate.engines import DIFFRAX_ON_HOST, Engine
from jaxchain._integrate.handover import (
    InLine,
    JudgingProgram,
    Paused,
    SwitchingRunner,
    to_end_of_interval,
)
from jaxchain._integrate.member import Ending, Member
from jaxchain._integrate.method import Method, ProgramWith
from jaxchain._integrate.settings import Settings
from jaxchain._integrate.solvers import RODAS, Solver
from jaxchain._util.errors import InputError
from jaxchain._util.pytrees import PyTree, take
from jaxchain._util.threads import result_unless_blocked, run_on_threads, started

from .host import called_back


def run_traced(
    settings: Settings,
    program_with: ProgramWith,
    member: Member,
    schedule: jax.Array,
    *,
    is_large: bool,
) -> tuple[PyTree, Ending]:
    """The rows (interval, ...), and an ending of which only `status` and `events` may be read.

    If the program `is_large`, its implicit solver is compiled at once. XLA runs all members if
    that is too much for a kernel, since a callback cannot hand the stiff ones to it.
    """
    method, spec = Method(settings), _as_spec(member)

    def compiled() -> Runner | None:
        kernel = method.kernel(program_with, spec, len(schedule))
        if not (is_large and isinstance(kernel, SwitchingRunner)) or method.required_engine:
            return kernel
        explicit = program_with(method.engine.stepper(method.solver, settings.rtol))
        paused = Paused(spec, _as_spec(jax.eval_shape(explicit.start, spec)), spec.t, spec.t)
        return kernel if kernel.resumer(True, paused, may_use_xla=False) else None

    [kernel] = run_on_threads([compiled])  # Outside the caller's trace.

    def in_line(solver: Solver) -> Any:
        return program_with(engine_in_line(settings).stepper(solver, settings.rtol))

    program = in_line(method.solver)
    if kernel is None:
        with contextlib.suppress(InputError):  # The field may lack a further derivative.
            if method.switches:
                return _in_line(program, in_line(RODAS), member, schedule)
        return _in_line(program, None, member, schedule)

    def one_row(member: Member) -> tuple[PyTree, Ending]:
        carry = program.start(member)
        return program.row(member, carry), program.summary(member, carry)

    row, end = jax.eval_shape(one_row, spec)
    rows = jax.tree.map(lambda r: jax.ShapeDtypeStruct((len(schedule), *r.shape), r.dtype), row)
    flat = jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(member)), schedule])
    call = functools.partial(_on_the_kernel, _for_callbacks(kernel), spec, settings.threads)
    return called_back(call, (rows, _brief(end)), flat)


def _as_spec(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, np.float64), tree)


def engine_in_line(settings: Settings) -> Engine:
    """The engine whose steps XLA takes where no kernel serves: the user's, if XLA can."""
    return settings.engine if settings.engine and settings.engine.is_traceable else DIFFRAX_ON_HOST


def _brief(end: Ending) -> Ending:
    return Ending._make([None] * len(end))._replace(status=end.status, events=end.events)


def _on_the_kernel(kernel: Runner, spec: Member, threads: int, flat: Any) -> tuple[PyTree, Ending]:
    """The callback. `flat` is (batch..., value): each member's fields, and then its schedule."""
    batch, flat = flat.shape[:-1], flat.reshape(-1, flat.shape[-1])
    leaves, structure = jax.tree.flatten(spec)
    *parts, schedules = np.split(flat, np.cumsum([leaf.size for leaf in leaves]), axis=1)
    shaped = (
        part.reshape(len(part), *leaf.shape) for part, leaf in zip(parts, leaves, strict=True)
    )
    members = jax.tree.unflatten(structure, shaped)

    def run(chosen: slice) -> tuple[PyTree, Ending]:
        rows, end = kernel(take(members, chosen), schedules[chosen][0], threads, no_progress)
        return rows, _brief(end)

    if (schedules == schedules[0]).all():
        results = run(slice(None))
    else:
        each = [run(slice(k, k + 1)) for k in range(len(flat))]
        results = jax.tree.map(lambda *leaves: np.concatenate(leaves), *each)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _for_callbacks(kernel: Runner) -> Runner:
    """The kernel, with what it needs for stiff members compiled on another thread.

    That happens within a callback, so that other models need not wait for it. But the translator
    asks JAX for some constants, and JAX may be waiting for the callback. Those members then fail.
    """
    if not isinstance(kernel, SwitchingRunner):
        return kernel
    futures = dict[bool, Future[Runner | None]]()

    def resumer(is_implicit: bool, spec: PyTree, *, may_use_xla: bool = False) -> Runner | None:
        if (future := futures.get(is_implicit)) is None:
            job = functools.partial(kernel.resumer, is_implicit, spec, may_use_xla=False)
            futures[is_implicit] = future = started(job)
            return result_unless_blocked(future)
        return future.result() if future.done() else None

    return dataclasses.replace(kernel, resumer=resumer)


def _in_line(
    program: Any, implicit: JudgingProgram | None, member: Member, schedule: jax.Array
) -> tuple[PyTree, Ending]:
    """The program as JAX loops, with an `implicit` one for its stiff phases if there is one. Of an
    open-ended program, only the last row is kept."""

    def interval(carry: InLine, entry: jax.Array) -> tuple[InLine, PyTree]:
        if implicit is None:
            own, row = run_interval(program, member, carry.own, entry)
            return carry._replace(own=own), row
        carry = carry._replace(own=program.begin_interval(member, carry.own, entry))
        carry = to_end_of_interval((program, implicit), member, carry)
        return carry, program.row(member, carry.own)

    carry = InLine.at_start(program.start(member))
    if program.open_ended:
        carry = lax.while_loop(
            lambda carry: ~program.is_over(carry.own),
            lambda carry: interval(carry, schedule[0])[0],
            carry._replace(own=program.begin_interval(member, carry.own, schedule[0])),
        )
        rows = jax.tree.map(lambda leaf: leaf[None], program.row(member, carry.own))
    else:
        carry, rows = lax.scan(interval, carry, schedule)
    return rows, program.summary(member, carry.own)
