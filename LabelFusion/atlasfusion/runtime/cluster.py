"""An executor on a Dask cluster. If a worker dies, Dask gives its tasks to another."""

from __future__ import annotations

import contextlib
import functools
import operator
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeAlias

from .. import __version__
from ..errors import AtlasFusionError, InputError, bad_input
from .processes import WorkerDied
from .system import versions

Scheduler: TypeAlias = Any
"""A scheduler's address, a `distributed.Client`, or None for this computer alone."""

MOST_WAITING = 64
"""How many threads may wait for the cluster at once."""
_CONNECT_SECONDS = 10


class ClusterExecutor(Executor):
    """As `ProcessExecutor`, it sends a function once for all the calls that follow, and shutting down stops them."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._futures = set[Any]()
        self._waiters = ThreadPoolExecutor(MOST_WAITING)
        self._shared = functools.lru_cache(maxsize=1)(self._share)

    @property
    def max_workers(self) -> int:
        """How many calls can run at once. Workers may come and go."""
        return sum(self._client.nthreads().values())

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        # As bytes, since Dask would take tuples and dataclasses apart.
        future = self._client.submit(operator.call, self._shared(function), pickle.dumps(arguments), pure=False)
        self._futures.add(future)
        return self._waiters.submit(self._outcome, future)

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = True) -> None:
        self._waiters.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(OSError):
            self._client.cancel(list(self._futures))

    def _share(self, function: Callable[..., Any]) -> Any:
        """Send a function as a task. Scattered data would be lost with the worker that holds it.

        Tasks name only Python's own functions. A worker that lacks our package then reports that, and does not die.
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                pickle.loads, pickle.dumps(_Shared(pickle.dumps(function), versions())), pure=False
            )

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise WorkerDied("Several workers died on it, probably for lack of memory. Give them more.") from None
        except ImportError as error:  # on a worker that joined later
            raise _lacking("A worker of the cluster", error) from None
        except (CancelledError, OSError) as error:
            raise AtlasFusionError(f"The cluster was lost ({error}). Run the same command to carry on.") from None
        finally:
            self._futures.discard(future)


class _Shared:
    """A pickled function, which refuses to run with other versions of our packages."""

    def __init__(self, function: bytes, wanted: dict[str, str]) -> None:
        self.function, self.wanted = function, wanted

    def __sizeof__(self) -> int:
        return len(self.function)

    def __call__(self, arguments: bytes) -> Any:
        found = versions()
        for name in sorted({*self.wanted, *found} - {"python"}):
            if found.get(name) != self.wanted.get(name):
                cause = f"it has {name} {found.get(name)}, and this computer has {self.wanted.get(name)}"
                raise bad_input("A worker of the cluster", cause, "Install the same versions, or results would differ")
        return pickle.loads(self.function)(*pickle.loads(arguments))


@contextlib.contextmanager
def open_cluster(scheduler: Scheduler) -> Iterator[ClusterExecutor]:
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
        yield stack.enter_context(ClusterExecutor(scheduler))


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
