"""Arrays that are streamed from disk, so that memory does not grow with the number of atlases."""

from __future__ import annotations

import mmap
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import AtlasFusionError

Item = TypeVar("Item")
ALLOWANCE = 100_000_000
"""Bytes that each `Spill` leaves in memory."""
_FILE_BYTES = 1 << 28
_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_maps_lock = threading.Lock()
_writing_lock = threading.Lock()  # apart from the other, so that a long write holds up no thread that only reads


class Spill:
    """Its files are private and have no name, so they vanish however the process ends."""

    def __init__(self) -> None:
        self._kept, self._used = 0, 0
        self._open: tuple[IO[bytes], mmap.mmap] | None = None

    def keep(self, array: NDArray[Any]) -> NDArray[Any]:
        """The array itself while the allowance lasts, and after that a read-only view of a copy on disk."""
        with _writing_lock:
            self._kept += array.nbytes
            if self._kept <= ALLOWANCE or not array.size:
                return array
            try:
                file, view = self._room(array.nbytes)
                file.seek(self._used)
                file.write(np.ascontiguousarray(array).data)  # a full disk would crash a write through the map
                file.flush()
            except OSError as error:
                raise AtlasFusionError(
                    f"{tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with more room."
                ) from None
            start, self._used = self._used, self._used + -(-array.nbytes // 64) * 64
            return np.frombuffer(view, array.dtype, array.size, start).reshape(array.shape)

    def _room(self, size: int) -> tuple[IO[bytes], mmap.mmap]:
        if not self._open or self._used + size > len(self._open[1]):
            file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, file.close)
            file.truncate(max(size, _FILE_BYTES))
            self._open, self._used = (file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)), 0
            with _maps_lock:
                _maps.add(self._open[1])
        return self._open


def release_pages() -> None:
    """Hand back the memory of what was read from disk. Windows does that by itself when it needs to."""
    if hasattr(mmap, "MADV_DONTNEED"):
        with _maps_lock:
            for view in list(_maps):
                view.madvise(mmap.MADV_DONTNEED)


def streamed(items: Iterable[Item]) -> Iterator[Item]:
    """For a loop that reads through one spilled array after another."""
    for item in items:
        yield item
        release_pages()
