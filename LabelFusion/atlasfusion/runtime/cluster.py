"""Work on a Dask cluster. If a worker dies, Dask gives its tasks to another."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeAlias

from .. import __version__
from ..errors import AtlasFusionError, InputError, bad_input
from .processes import ProcessPool
from .system import usable_cores, versions

Scheduler: TypeAlias = Any
"""A scheduler's address, a `distributed.Client`, or None for this computer alone."""

_MOST_WAITING = 64
_CONNECT_SECONDS = 10


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._futures = client, set[Any]()
        self.waiters = ThreadPoolExecutor(_MOST_WAITING)
        """Threads that only wait for the cluster."""

    def in_process(self, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """A function that waits while `function` runs in a process of its own beside some worker."""
        shared = self._share(functools.partial(_in_own_process, function))

        def run(item: Any) -> Any:
            outcome = self._outcome(self._submit(shared, item))
            if isinstance(outcome, AtlasFusionError):
                raise outcome
            return outcome

        return run

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
        """Items with their outcomes as they finish. Only a few wait in the workers' memory at any time."""
        from distributed import as_completed

        shared, coming, running = self._share(function), iter(items), dict[Any, Any]()
        finishing = as_completed(loop=self._client.loop)

        def top_up() -> None:
            room = 2 * sum(self._client.nthreads().values()) + 2 - len(running)
            for item in itertools.islice(coming, max(room, 0)):
                running[future := self._submit(shared, item)] = item
                finishing.add(future)

        top_up()
        for future in finishing:
            yield running.pop(future), self._outcome(future)
            top_up()

    def close(self) -> None:
        self.waiters.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(OSError):
            self._client.cancel(list(self._futures))

    def _share(self, function: Callable[[Any], Any]) -> Any:
        """As a task and not as scattered data, which would be lost with the worker that holds it.

        Tasks name only Python's own functions. A worker that lacks our package then reports that, and does not die.
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                pickle.loads, pickle.dumps(_Shared(pickle.dumps(function), versions())), pure=False
            )

    def _submit(self, shared: Any, item: Any) -> Any:
        # As bytes, since Dask would take an item's tuples and dataclasses apart.
        future = self._client.submit(operator.call, shared, pickle.dumps(item), pure=False)
        self._futures.add(future)
        return future

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            return AtlasFusionError("Several workers died on it, probably for lack of memory. Give them more.")
        except ImportError as error:  # on a worker that joined later
            raise _lacking("A worker of the cluster", error) from None
        except (CancelledError, OSError) as error:
            raise AtlasFusionError(f"The cluster was lost ({error}). Run the same command to carry on.") from None
        finally:
            self._futures.discard(future)


class _Shared:
    def __init__(self, function: bytes, wanted: dict[str, str]) -> None:
        self.function, self.wanted = function, wanted

    def __sizeof__(self) -> int:
        return len(self.function)

    def __call__(self, item: bytes) -> Any:
        found = versions()
        for name in sorted({*self.wanted, *found} - {"python"}):
            if found.get(name) != self.wanted.get(name):
                cause = f"it has {name} {found.get(name)}, and this computer has {self.wanted.get(name)}"
                raise bad_input("A worker of the cluster", cause, "Install the same versions, or results would differ")
        return pickle.loads(self.function)(pickle.loads(item))


@functools.cache
def _workers_pool() -> ProcessPool:
    return ProcessPool(usable_cores())


def _in_own_process(function: Callable[[Any], Any], item: Any) -> Any:
    return _workers_pool().call(function, item)


@contextlib.contextmanager
def open_cluster(scheduler: Scheduler) -> Iterator[Cluster | None]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        remedy = "Run 'pip install distributed', or in Slicer press Install optional packages, or give no scheduler"
        raise bad_input("The scheduler", f"Dask cannot be imported ({error})", remedy) from None

    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, str) and scheduler:
            try:
                scheduler = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError):
                raise bad_input(scheduler, "no Dask scheduler answers there", "Check the address") from None
        if not isinstance(scheduler, Client):
            raise bad_input("The scheduler", f"got {scheduler!r}", "Give its address, or a distributed.Client")
        _require_package(scheduler)
        yield stack.enter_context(contextlib.closing(Cluster(scheduler)))


def _require_package(client: Any) -> None:
    """Refuse a cluster that lacks the package before any work. Results pass through the scheduler, so it counts too."""
    if client.status != "running":
        raise bad_input("The scheduler", "its client is closed", "Connect again, or give its address")
    for who, run in (("The scheduler", client.run_on_scheduler), ("A worker of the cluster", client.run)):
        try:
            run(_import_package)
        except Exception as error:  # Dask passes on a worker's error as a bare Exception
            raise _lacking(who, error) from None


def _import_package() -> None:
    """Do nothing. Whoever is sent this function has to import its module."""


def _lacking(who: str, error: Exception) -> InputError:
    remedy = f"Install AtlasFusion {__version__} where the scheduler and each worker run, and start them again"
    return bad_input(who, f"it cannot import AtlasFusion or a package that it needs ({error})", remedy)
