"""Running native code on threads, so that the main thread stays free to answer Ctrl-C."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.1


def run_on_threads(
    jobs: Sequence[Callable[[], T]], poll: Callable[[], None] = lambda: None
) -> list[T]:
    """Run each job on a thread of its own, calling `poll` now and then until all are done.

    The threads are daemons, unlike a pool's: a job that cannot be interrupted must not keep
    the interpreter from exiting. Whoever owns the jobs tells them to stop.
    """

    def work(job: Callable[[], T], future: Future[T]) -> None:
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    futures: list[Future[T]] = [Future() for _ in jobs]
    for job, future in zip(jobs, futures, strict=True):
        threading.Thread(target=work, args=(job, future), daemon=True).start()
    while True:
        done, pending = wait(futures, _POLL_SECONDS, FIRST_EXCEPTION)
        results = {future: future.result() for future in done}
        if not pending:
            return [results[future] for future in futures]
        poll()
