"""A job's run on the workers of a Dask cluster."""

import collections
import functools
import pickle
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from jaxchain._backends.program import Progress
from jaxchain._util.errors import InputError, held_warnings, warn

from .blocks import Blocks
from .job import Advance, Job, Part

Work = Callable[[np.ndarray, Progress], Part]

_TASKS_A_THREAD, _IN_FLIGHT_A_THREAD, _SMALLEST_TASK = 8, 2, 16
_POLL_SECONDS = 1.0
_unpacking = threading.Lock()


def run_on(
    client: Any, job: Job, blocks: Blocks, missing: Sequence[int], advance: Advance
) -> Generator[tuple[range, Part], None, None]:
    """Blocks come back as they finish. Only a few tasks are out at once, so memory is bounded."""
    if not missing:
        return
    # A task, and not scattered data: Dask can make it again if the worker that holds it dies.
    packed = client.submit(bytes, _packed(job.work), pure=False)
    waiting = collections.deque((n, blocks.members(range(n, n + 1))) for n in missing)
    total, done, said = sum(len(members) for _, members in waiting), 0, set[str]()
    out: dict[Any, tuple[int, range]] = {}
    begun: dict[int, list[tuple[int, Part]]] = collections.defaultdict(list)
    news = threading.Event()
    try:
        while waiting or out:
            threads = max(sum(_asked(client.nthreads).values()), 1)
            size = (
                total if job.joined else max(total // (_TASKS_A_THREAD * threads), _SMALLEST_TASK)
            )
            while waiting and len(out) < _IN_FLIGHT_A_THREAD * threads:
                number, members = waiting.popleft()
                waiting.extendleft([(number, members[size:])] * (len(members) > size))
                task = _asked(client.submit, _compute, packed, members[:size], pure=False)
                task.add_done_callback(lambda _: news.set())
                out[task] = number, members[:size]
            for task in _finished(out, news):
                (number, members), (part, warnings) = out.pop(task), _asked(task.result)
                for text in sorted({*warnings} - said):
                    said.add(text)
                    warn(text)
                advance(done := done + len(members))
                begun[number].append((members.start, part))
                run = range(number, number + 1)
                if sum(len(p.values["status"]) for _, p in begun[number]) == len(
                    blocks.members(run)
                ):
                    yield run, _joined(begun.pop(number))
    finally:
        if client.status == "running":
            client.cancel([*out, packed])


def _packed(work: Work) -> bytes:
    """As bytes, so that a worker has 64-bit mode on before it meets the model's arrays."""
    import cloudpickle

    try:
        return cloudpickle.dumps(work)
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. Let its function refer only to "
            "arrays, numbers and other functions."
        ) from error


def _finished(tasks: Any, news: threading.Event) -> list[Any]:
    """It returns now and then with none, so that workers that have joined get work."""
    news.wait(_POLL_SECONDS)
    news.clear()
    return [task for task in tasks if task.done()]


def _asked(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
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
    return Part(values, " and ".join(sorted({part.engine for part in ordered})))


def _compute(packed: bytes, members: range) -> tuple[Part, list[str]]:
    with held_warnings() as warnings:
        with _unpacking:
            work = _unpacked(packed)
        return work(np.arange(members.start, members.stop), lambda share: None), warnings


@functools.lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Work:
    try:
        return pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker lacks part of the model: {error}. Install that module on the workers, or "
            "send it with client.upload_file."
        ) from None
