"""Many cases on one computer, several at a time: one in this process, and the others in workers.

Threads within one case share Python's lock and wait for its serial steps. Whole cases side by side do neither.
"""

from __future__ import annotations

import contextlib
import pickle
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..errors import AtlasFusionError
from .job import Job, attempt, start_job
from .processes import ProcessPool

Work = Callable[[Any, Job], Any]
_POLL_SECONDS = 0.2


class _Stopped(BaseException):
    """Ends the case that this process is working on."""


def side_by_side(work: Work, items: Sequence[Any], places: int, job: Job) -> Iterator[tuple[Any, Any]]:
    """As `Job.cases`, in so many places at once. Each place takes the next item when it is free."""
    threads = job.threads // places
    waiting = iter(items)
    finished: queue.SimpleQueue[tuple[Any, Any] | BaseException] = queue.SimpleQueue()
    stopping, taking = threading.Event(), threading.Lock()
    pools = [ProcessPool(1) for _ in range(places - 1)]
    sent = pickle.dumps(work, pickle.HIGHEST_PROTOCOL)  # before this process's own work changes it

    def taken() -> Iterator[Any]:
        while not stopping.is_set():
            with taking:
                item = next(waiting, None)
            if item is None:
                return
            yield item

    def stop_if_asked(*_: object) -> None:
        if stopping.is_set():
            raise _Stopped

    def here() -> None:
        with start_job(job.threads - threads * len(pools), stop_if_asked) as own:
            for item in taken():
                finished.put((item, attempt(work, item, own)))

    def in_worker(pool: ProcessPool) -> None:
        # If the worker dies, as when memory runs out, its place is given up, and its case is done here at the end.
        with contextlib.suppress(AtlasFusionError):
            pool.call(_settle, (sent, threads))
            for item in taken():
                try:
                    finished.put((item, pool.call(_do, item)))
                except AtlasFusionError:
                    finished.put((item, None))
                    return

    def guarded(function: Callable[..., None], *arguments: object) -> None:
        try:
            function(*arguments)
        except BaseException as error:
            finished.put(error)

    runners = [threading.Thread(target=guarded, args=(here,))]
    runners += [threading.Thread(target=guarded, args=(in_worker, pool)) for pool in pools]
    again: list[Any] = []
    try:
        for runner in runners:
            runner.start()
        for done in range(len(items)):
            step = job.step(f"{done} of {len(items)} done", share=1 / (len(items) - done + len(again)))
            item, outcome = _next(finished, step)
            if outcome is None:
                again.append(item)
            else:
                yield item, outcome
    finally:
        stopping.set()
        for pool in pools:
            pool.close()
        for runner in filter(threading.Thread.is_alive, runners):
            runner.join()
    yield from job.cases(work, again, lambda _: "")


def _next(finished: queue.SimpleQueue[tuple[Any, Any] | BaseException], step: Job) -> tuple[Any, Any]:
    """Progress is reported meanwhile, since that is where the user cancels."""
    while True:
        step.report(0)
        with contextlib.suppress(queue.Empty):
            outcome = finished.get(timeout=_POLL_SECONDS)
            if isinstance(outcome, BaseException):
                raise outcome
            return outcome


_resident: list[tuple[Work, Job]] = []
_for_life = contextlib.ExitStack()


def _settle(given: tuple[bytes, int]) -> None:
    """In a worker: keep the work, with its library, for all the cases to come."""
    sent, threads = given
    _resident.append((pickle.loads(sent), _for_life.enter_context(start_job(threads))))


def _do(item: object) -> Any:
    ((work, job),) = _resident
    return attempt(work, item, job)
