"""The job runner."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from ..errors import AtlasFusionError
from .cluster import Cluster, Scheduler, open_cluster
from .processes import ProcessPool
from .spill import release_pages, streamed
from .system import free_memory, usable_cores

Item = TypeVar("Item")
Value = TypeVar("Value")
ProgressCallback = Callable[[float, str], object]
"""Called with the fraction done and the current step. An exception from it cancels the job."""

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Maps a function over items, perhaps in threads."""

_MOST_READERS = 3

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

    executor: ThreadPoolExecutor
    processes: ProcessPool
    cluster: Cluster | None
    memory: float | None
    """The bytes that were free at the start, if the system tells."""
    checkpoints: Checkpoints | None = None


@dataclass
class Job:
    """A stretch of one run's progress bar, with that run's threads, worker processes and cluster.

    A function divides the job that it is given into steps, in the order in which it does them:

        register(scan, job.step("Registering", share=0.9))
        fuse(scan, job.step("Fusing"))
    """

    threads: int
    resources: Resources
    _callback: ProgressCallback | None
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
        return self._map(self.resources.executor, function, items)

    def reading(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """As `in_threads`, but only a few at once, since each holds whole files of unknown size in memory."""
        turns = threading.Semaphore(_MOST_READERS)

        def in_turn(item: Item) -> Value:
            with turns:
                return function(item)

        return self.in_threads(in_turn, items)

    def in_processes(
        self,
        function: Callable[[Item], Any],
        items: Sequence[Item],
        then: Callable[[Any], Any] = lambda value: value,
        threads_suffice: bool = False,
    ) -> list[Any]:
        """Map a module-level function in single-threaded processes, here or on the cluster, resuming if it can.

        `then` gets each outcome as it arrives. If `threads_suffice`, because the function releases the GIL and keeps no
        global state, it is spared the start of the processes and the copying.
        """
        cluster, checkpoints = self.resources.cluster, self.resources.checkpoints
        call = self.resources.processes.call_here if threads_suffice else self.resources.processes.call
        run: Callable[[Item], Any] = cluster.in_process(function) if cluster else functools.partial(call, function)
        if checkpoints:
            run = checkpoints.resuming(function, run)
        return self._map(cluster.waiters if cluster else self.resources.executor, lambda item: then(run(item)), items)

    def resumed(self, function: Callable[..., Value], *arguments: object) -> Value:
        """`function(*arguments, job)` for a module-level function, unless its outcome was kept from an earlier run."""
        if checkpoints := self.resources.checkpoints:
            return checkpoints.resuming(function, lambda _: function(*arguments, self))(arguments)
        return function(*arguments, self)

    def cases(
        self, work: Callable[[Item, Job], Value], items: Sequence[Item], title: Callable[[Item], str]
    ) -> Iterator[tuple[Item, Value | Failure]]:
        """Whole cases: here one after another with all threads, or on the cluster side by side, as they finish."""
        if cluster := self.resources.cluster:
            for done, finished in enumerate(cluster.map(functools.partial(_on_a_worker, work), items), 1):
                self.step(f"{done} of {len(items)} done on the cluster", share=1 / (len(items) - done + 1)).report(1)
                yield finished
            return
        for item, step in self.over(items, title):
            yield item, attempt(work, item, step)

    def _map(
        self, executor: ThreadPoolExecutor, function: Callable[[Item], Value], items: Sequence[Item]
    ) -> list[Value]:
        def one(item: Item) -> Value:
            value = function(item)
            release_pages()
            return value

        self.report(0.0)
        futures = [executor.submit(one, item) for item in items]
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
    """A case's outcome, or why it has none."""
    try:
        return work(item, job)
    except (AtlasFusionError, MemoryError) as error:
        return error.with_traceback(None)


def _on_a_worker(work: Callable[[Item, Job], Value], item: Item) -> Value | Failure:
    """Dask runs one task on each of a worker's threads."""
    with start_job(1) as job:
        return attempt(work, item, job)


@contextlib.contextmanager
def start_job(threads: int = 0, progress: ProgressCallback | None = None, scheduler: Scheduler = None) -> Iterator[Job]:
    """Run a job. However the block ends, no thread or worker process outlives it."""
    threads = threads or usable_cores()
    with open_cluster(scheduler) as cluster:
        resources = Resources(ThreadPoolExecutor(threads), ProcessPool(threads), cluster, free_memory())
        try:
            job = Job(threads, resources, progress)
            yield job
            job.step("Done").report(1.0)
        finally:
            resources.processes.close()
            resources.executor.shutdown(cancel_futures=True)
