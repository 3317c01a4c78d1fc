"""A run's progress, and its two ways to work in parallel: threads within a scan, and an executor across scans."""

from __future__ import annotations

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from ..errors import AtlasFusionError
from .cluster import MOST_WAITING, ClusterExecutor, Scheduler, open_cluster
from .kernels import with_same_kernels
from .processes import ProcessExecutor, WorkerDied, lasting_executor
from .spill import release_pages, streamed
from .system import free_memory, usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")
ProgressCallback = Callable[[float, str], object]
"""Called with the fraction done and the current step. An exception from it cancels the job."""

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Maps a function over items, perhaps in threads."""

_MOST_READERS = 3
_POLL_SECONDS = 0.2

Failure = AtlasFusionError | MemoryError


def one_by_one(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """The `Mapper` without threads."""
    return [function(item) for item in streamed(items)]


class Checkpoints(Protocol):
    def resuming(self, function: Callable[..., Any], run: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """`run`, which computes `function`, but with its outcomes kept for a later run and taken from an earlier."""


@dataclass
class Resources:
    """What all parts of one job share."""

    threads: ThreadPoolExecutor
    executor: ProcessExecutor | ClusterExecutor
    waiters: ThreadPoolExecutor
    """Threads that only wait for the executor."""
    memory: float | None
    """The bytes that were free at the start, if the system tells."""
    most_at_once: int
    """How many registrations, or calls in other processes, fit into that memory."""

    @property
    def is_cluster(self) -> bool:
        return isinstance(self.executor, ClusterExecutor)


@dataclass
class Job:
    """A stretch of one run's progress bar, with that run's threads and executor.

    A function divides the job that it is given into steps, in the order in which it does them:

        register(scan, job.step("Registering", share=0.9))
        fuse(scan, job.step("Fusing"))
    """

    threads: int
    resources: Resources
    _callback: ProgressCallback | None
    checkpoints: Checkpoints | None = None
    """Where finished work is kept, so that a later run can resume."""
    _title: str = ""
    _start: float = 0.0
    _stop: float = 1.0

    def step(self, title: str = "", share: float = 1.0) -> Job:
        """The next step, which takes this share of the time that the job has left."""
        stop = self._start + share * (self._stop - self._start)
        step = replace(self, _title=": ".join(filter(None, [self._title, title])), _stop=stop)
        self._start = stop
        return step

    def over(self, items: Collection[Item], title: Callable[[Item], str] = lambda _: "") -> Iterator[tuple[Item, Job]]:
        """Each item with a step of its own. The steps are of equal length."""
        for done, item in enumerate(items):
            yield item, self.step(title(item), share=1 / (len(items) - done))

    def rounds(self, count: int, word: str = "Round") -> Iterator[Job]:
        """Steps of equal length, titled "Round 1", "Round 2" and so on."""
        for _, step in self.over(range(1, count + 1), lambda number: f"{word} {number}"):
            yield step

    def announce(self, title: str = "") -> None:
        """Show what is happening, for work that is too short for a step. The user can cancel here."""
        self.step(title, share=0).report(0)

    def report(self, fraction: float) -> None:
        """Say how much is done of what the job has left."""
        if self._callback:
            self._callback(self._start + fraction * (self._stop - self._start), self._title)

    def in_threads(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Map a function that releases the GIL. Results come in the items' order."""
        return self._map(self.resources.threads, function, items, self.threads)

    def reading(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """As `in_threads`, but only a few at once, since each holds whole files of unknown size in memory."""
        return self._map(self.resources.threads, function, items, min(self.threads, _MOST_READERS))

    def resumable(
        self, function: Callable[[Item], Any], items: Sequence[Item], then: Callable[[Any], Any] = lambda value: value
    ) -> list[Any]:
        """Map long work, such as registration, in threads or on the cluster. `then` gets each outcome as it arrives.

        Outcomes that an earlier run kept are not computed again. The function must pickle.
        """
        return self._resume(function, function if self.resources.is_cluster else None, items, then)

    def in_processes(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """As `resumable`, for libraries with global state and threads of their own: torch and scikit-learn."""
        sent = functools.partial(_in_own_process, function) if self.resources.is_cluster else function
        return self._resume(function, sent, items, lambda value: value)

    def resumed(self, function: Callable[..., Value], *arguments: object) -> Value:
        """Give `function(*arguments, job)` for a module-level function, or the outcome that an earlier run kept."""
        if self.checkpoints:
            return self.checkpoints.resuming(function, lambda _: function(*arguments, self))(arguments)
        return function(*arguments, self)

    def cases(
        self, work: Callable[[Item, Job], Value], items: Sequence[Item], title: Callable[[Item], str], at_once: int = 1
    ) -> Generator[tuple[Item, Value | Failure]]:
        """Give each case with its outcome as it finishes: on the cluster, or so many at once on this computer.

        Threads within one case share Python's lock and wait for its serial steps. Cases in processes do neither.
        """
        if self.resources.is_cluster:
            yield from self._on_executor(self.resources.executor, functools.partial(_on_a_worker, work, 1), items)
            return
        if at_once > 1:
            threads = self.threads // at_once
            here = replace(self, threads=self.threads - threads * (at_once - 1))
            on_a_worker, again = functools.partial(_on_a_worker, work, threads), []
            with ProcessExecutor(at_once - 1) as executor:
                for item, outcome in here._on_executor(
                    executor, on_a_worker, items, lambda item, step: attempt(work, item, step.step(title(item)))
                ):
                    if isinstance(outcome, WorkerDied):  # as when memory runs out; alone, it may fit
                        again.append(item)
                    else:
                        yield item, outcome
            items, self._start = again, here._start
        for item, step in self.over(items, title):
            yield item, attempt(work, item, step)

    def _on_executor(
        self,
        executor: ProcessExecutor | ClusterExecutor,
        function: Callable[[Item], Any],
        items: Sequence[Item],
        do_here: Callable[[Item, Job], Any] | None = None,
    ) -> Iterator[tuple[Item, Any]]:
        """Give items with their outcomes as they finish. Only a few are submitted ahead, so few wait in memory.

        With `do_here`, this process does not wait, but takes back an item that no worker has begun.
        """
        coming = iter(items)
        submitted: dict[Future[Any], Item] = {}
        for done in range(len(items)):
            for item in itertools.islice(coming, max(0, 2 * executor.max_workers + 2 - len(submitted))):
                submitted[executor.submit(with_same_kernels(function), item)] = item
            step = self.step(share=1 / (len(items) - done))
            future = next((future for future in submitted if future.done()), None)
            if do_here and not future and (future := next((f for f in reversed(submitted) if f.cancel()), None)):
                item = submitted.pop(future)
                yield item, do_here(item, step)
                continue
            while not future:
                step.announce(f"{done} of {len(items)} done")  # the user cancels here
                future = next(iter(wait(submitted, _POLL_SECONDS, FIRST_COMPLETED).done), None)
            error = future.exception()
            yield submitted.pop(future), error if isinstance(error, WorkerDied) else future.result()

    def _resume(
        self,
        function: Callable[[Item], Any],
        sent: Callable[[Item], Any] | None,
        items: Sequence[Item],
        then: Callable[[Any], Any],
    ) -> list[Any]:
        """Map `function` in threads, or if something is `sent`, let the executor run that in its place."""
        resources = self.resources
        run = (lambda item: resources.executor.submit(with_same_kernels(sent), item).result()) if sent else function
        if self.checkpoints:
            run = self.checkpoints.resuming(function, run)
        at_once = MOST_WAITING if resources.is_cluster else min(self.threads, resources.most_at_once)
        return self._map(resources.waiters if sent else resources.threads, lambda item: then(run(item)), items, at_once)

    def _map(
        self, pool: ThreadPoolExecutor, function: Callable[[Item], Value], items: Sequence[Item], at_once: int
    ) -> list[Value]:
        turns = threading.Semaphore(at_once)

        def in_turn(item: Item) -> Value:
            with turns:
                value = function(item)
            release_pages()
            return value

        self.report(0.0)
        futures = [pool.submit(with_same_kernels(in_turn), item) for item in items]
        results = []
        try:
            for future in futures:
                results.append(future.result())
                self.report(len(results) / len(items))
        finally:
            for future in futures:
                future.cancel()
        return results


def attempt(work: Callable[[Item, Job], Value], item: Item, job: Job) -> Value | Failure:
    """Do a case, and return an expected error in place of raising it."""
    try:
        return work(item, job)
    except (AtlasFusionError, MemoryError) as error:
        return error.with_traceback(None)


def _on_a_worker(work: Callable[[Item, Job], Value], threads: int, item: Item) -> Value | Failure:
    """Do a case in a job of its own. With the lasting executor, torch is imported once for all of a worker's cases."""
    with start_job(threads) as job:
        job.resources.executor = lasting_executor()
        return attempt(work, item, job)


def _in_own_process(function: Callable[[Item], Value], item: Item) -> Value:
    """Run in a process beside a cluster's worker, whose threads share their globals."""
    return lasting_executor().submit(with_same_kernels(function), item).result()


@contextlib.contextmanager
def start_job(threads: int = 0, progress: ProgressCallback | None = None, scheduler: Scheduler = None) -> Iterator[Job]:
    """Run a job. However the block ends, none of its threads or worker processes outlives it."""
    threads = threads or usable_cores()
    pool, waiters = ThreadPoolExecutor(threads), ThreadPoolExecutor(MOST_WAITING if scheduler else threads)
    try:
        with ProcessExecutor(threads) if scheduler is None else open_cluster(scheduler) as executor:
            job = Job(threads, Resources(pool, executor, waiters, free_memory(), threads), progress)
            yield job
            job.step("Done").report(1.0)
    finally:
        waiters.shutdown(wait=False, cancel_futures=True)
        pool.shutdown(cancel_futures=True)
