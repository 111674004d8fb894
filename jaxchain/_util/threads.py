"""Running native code on threads, so that the main thread stays free to answer Ctrl-C."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import TypeVar

from .jit import on_host

T = TypeVar("T")

_POLL_SECONDS = 0.1
_PATIENT_SECONDS, _IDLE = 3.0, 0.01  # The second is a share of one core.


def started(job: Callable[[], T]) -> Future[T]:
    """The future result of a job, which now runs on a thread of its own."""
    future = Future[T]()

    def work() -> None:
        try:
            with on_host():  # A thread inherits none of JAX's contexts.
                future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


def run_on_threads(
    jobs: Sequence[Callable[[], T]], poll: Callable[[], None] = lambda: None
) -> list[T]:
    """Run each job on a thread of its own, calling `poll` now and then until all are done.

    The threads are daemons, unlike a pool's: a job that cannot be interrupted must not keep
    the interpreter from exiting. Whoever owns the jobs tells them to stop.
    """

    futures = [*map(started, jobs)]
    while True:
        done, pending = wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)
        results = {future: future.result() for future in done}
        if not pending:
            return [results[future] for future in futures]
        poll()


def result_unless_blocked(future: Future[T]) -> T | None:
    """Its result, or None once this process has been idle for a while: the job then waits for
    something that its caller is holding up."""
    used = -math.inf
    while not future.done() and time.process_time() > used + _IDLE * _PATIENT_SECONDS:
        used = time.process_time()
        wait([future], _PATIENT_SECONDS)
    return future.result() if future.done() else None


@contextlib.contextmanager
def meanwhile(jobs: Sequence[Callable[[], None]], *, has_room: bool = True) -> Iterator[None]:
    """A context that ends when the jobs are done. They run in order, on a thread beside its body
    if it `has_room`, and otherwise after it. If the body raises, no further job starts."""
    is_cancelled = threading.Event()

    def work() -> None:
        for job in jobs:
            if not is_cancelled.is_set():
                job()

    futures = [started(work)] if has_room else []
    try:
        yield
        futures[0].result() if futures else work()
    except Exception:
        is_cancelled.set()
        wait(futures)  # XLA may crash if the interpreter exits under it. Ctrl-C does not wait.
        raise
    finally:
        is_cancelled.set()
