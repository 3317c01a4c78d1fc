"""The job runner."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

from ..system import usable_cores
from .processes import ProcessPool

Item = TypeVar("Item")
Value = TypeVar("Value")

ProgressCallback = Callable[[float, str], object]
"""Called with the fraction done and the current step. An exception from it cancels the job."""


@dataclass(frozen=True)
class Job:
    """A share of one run's progress bar, with that run's threads and worker processes."""

    threads: int
    _executor: ThreadPoolExecutor
    _processes: ProcessPool
    _callback: ProgressCallback | None
    _step: str = ""
    _start: float = 0.0
    _stop: float = 1.0

    def part(self, start: float, stop: float, step: str = "") -> Job:
        """The stretch of this job between two fractions."""
        length = self._stop - self._start
        return replace(
            self,
            _step=": ".join(filter(None, [self._step, step])),
            _start=self._start + start * length,
            _stop=self._start + stop * length,
        )

    def each(self, names: Sequence[str]) -> list[Job]:
        """Equal parts, one for each name."""
        return [self.part(i / len(names), (i + 1) / len(names), name) for i, name in enumerate(names)]

    def report(self, fraction: float) -> None:
        if self._callback:
            self._callback(self._start + fraction * (self._stop - self._start), self._step)

    def in_threads(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Map a function that releases the GIL. Results come in the items' order."""
        self.report(0.0)
        futures = [self._executor.submit(function, item) for item in items]
        results = []
        try:
            for future in futures:
                results.append(future.result())
                self.report(len(results) / len(items))
        finally:
            for future in futures:
                future.cancel()
        return results

    def in_processes(self, function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """Map a module-level function in single-threaded worker processes."""
        return self.in_threads(lambda item: self._processes.call(function, item), items)


@contextlib.contextmanager
def start_job(threads: int = 0, progress: ProgressCallback | None = None) -> Iterator[Job]:
    """Run a job. However the block ends, no thread or worker process outlives it."""
    threads = threads or usable_cores()
    executor, processes = ThreadPoolExecutor(threads), ProcessPool()
    try:
        job = Job(threads, executor, processes, progress)
        yield job
        job.part(0, 1, "Done").report(1.0)
    finally:
        processes.close()
        executor.shutdown(cancel_futures=True)
