"""A job's run on the workers of a Dask cluster."""

import collections
import pickle
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._util.cache import Cache
from jaxchain._util.errors import InputError, held_warnings, warn

from .blocks import Blocks
from .job import Job, MembersDone, Part, all_solvers, check_one_engine

Work = Callable[[np.ndarray, Progress], Part]

# Enough tasks to even out the load, one waiting behind each that runs, and none too small to fill
# a kernel's lanes.
_TASKS_A_THREAD, _IN_FLIGHT_A_THREAD, _SMALLEST_TASK = 8, 2, 16
_POLL_SECONDS = 1.0
_jobs = Cache[Work](2)  # On a worker. A job can hold a large table of members.


def run_on(
    client: Any, job: Job, blocks: Blocks, missing: Sequence[int], members_done: MembersDone
) -> Generator[tuple[range, Part], None, None]:
    """Computes the `missing` blocks on a Dask client, and yields each as it finishes.

    Only a few tasks are out at once, so memory is bounded.
    """
    if not missing:
        return
    # A task, and not scattered data: Dask can make it again if the worker that holds it dies.
    packed = client.submit(bytes, _packed(job.work), pure=False)
    waiting = collections.deque((n, blocks.members(range(n, n + 1))) for n in missing)
    total, done, warned = sum(len(members) for _, members in waiting), 0, set[str]()
    running: dict[Any, tuple[int, range]] = {}
    partial_blocks: dict[int, list[tuple[int, Part]]] = collections.defaultdict(list)
    task_done = threading.Event()
    try:
        while waiting or running:
            threads = max(sum(_remote(client.nthreads).values()), 1)
            size = (
                total if job.coupled else max(total // (_TASKS_A_THREAD * threads), _SMALLEST_TASK)
            )
            while waiting and len(running) < _IN_FLIGHT_A_THREAD * threads:
                number, members = waiting.popleft()
                waiting.extendleft([(number, members[size:])] * (len(members) > size))
                task = _remote(client.submit, _compute, packed, members[:size], pure=False)
                task.add_done_callback(lambda _: task_done.set())
                running[task] = number, members[:size]
            for task in _finished(running, task_done):
                (number, members), (part, warnings) = running.pop(task), _remote(task.result)
                for text in sorted({*warnings} - warned):
                    warned.add(text)
                    warn(text)
                members_done(done := done + len(members))
                partial_blocks[number].append((members.start, part))
                run = range(number, number + 1)
                if sum(len(p.values["status"]) for _, p in partial_blocks[number]) == len(
                    blocks.members(run)
                ):
                    yield run, _joined(partial_blocks.pop(number))
    finally:
        if client.status == "running":
            client.cancel([*running, packed])


def _packed(work: Work) -> bytes:
    """The work as bytes, so that a worker has 64-bit mode on before it meets the model's arrays."""
    import cloudpickle

    try:
        return cloudpickle.dumps(work)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Let its function refer only to "
            "arrays, numbers and other functions."
        ) from error


def _finished(tasks: Any, task_done: threading.Event) -> list[Any]:
    """The tasks that are done. It returns now and then with none, so that new workers get work."""
    task_done.wait(_POLL_SECONDS)
    task_done.clear()
    return [task for task in tasks if task.done()]


def _remote(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """A call to the cluster, with its failures as `InputError`."""
    try:
        return function(*arguments, **keywords)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The cluster failed: {type(error).__name__}: {error} Check that it is up, and that "
            "its workers have enough memory and this version of jaxchain. With a store, the same "
            "call then goes on from here."
        ) from error


def _joined(parts: list[tuple[int, Part]]) -> Part:
    ordered = [part for _, part in sorted(parts, key=lambda pair: pair[0])]
    values = {n: np.concatenate([part.values[n] for part in ordered]) for n in ordered[0].values}
    engines = [part.engine for part in ordered]
    check_one_engine(min(engines), max(engines))
    return ordered[0]._replace(values=values, solver=all_solvers(part.solver for part in ordered))


def _compute(packed: bytes, members: range) -> tuple[Part, list[str]]:
    with held_warnings() as warnings:
        work = _jobs.get(packed, lambda: _unpacked(packed))
        return work(np.arange(members.start, members.stop), lambda fraction: None), warnings


def _unpacked(packed: bytes) -> Work:
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker lacks part of the model: {error}. Install that module on the workers, or "
            "send it with client.upload_file."
        ) from None
