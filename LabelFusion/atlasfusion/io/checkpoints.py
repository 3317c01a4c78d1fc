"""Finished work, kept so that it need not be done again: a run's registrations, and what is derived from an atlas."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ..errors import AtlasFusionError
from ..geometry.grid import Volume
from ..runtime.kernels import kernels_in_use
from ..runtime.system import cache_folder, versions
from .paths import remove, remove_folder, written_whole

FORMAT_VERSION = 1
_HARMLESS = ("_frombuffer", "_reconstruct", "ndarray", "dtype", "scalar", "slice")
_MOST_CACHED_BYTES = 1e9


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """A folder of outcomes, which several processes may share.

    Each is named after everything that went into it, so none can be stale.
    """

    folder: Path
    most_bytes: float | None = None
    """With a limit, outcomes stay after their case is done, and those unused for longest make room for new ones."""
    prefix: str = ""

    def of_case(self, scan_hash: str) -> Checkpoints:
        """Give the part of the folder that can be cleared when this scan is done."""
        return dataclasses.replace(self, folder=self.folder.absolute(), prefix=scan_hash[:16])

    def resuming(self, function: Callable[..., Any], run: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap `run`, which computes `function`, so that it keeps its outcomes and takes those that were kept."""
        common = _digest((FORMAT_VERSION, versions(), kernels_in_use(), function))

        def resumed(item: Any) -> Any:
            path = self.folder / (self.prefix + _digest((common, item))[:32])
            with contextlib.suppress(Exception):  # missing or damaged, in whatever way
                return self._load(path)
            outcome = run(item)
            with contextlib.suppress(AtlasFusionError, OSError):  # on a full disk the run may still finish
                self._save(path, pickle.dumps(outcome, 5))
            return outcome

        return resumed

    def clear(self) -> None:
        """Remove what is no longer needed, now that the work is done."""
        if self.most_bytes:
            return
        if not self.prefix:
            remove_folder(self.folder)
            return
        with contextlib.suppress(AtlasFusionError):  # what is left goes at the end of the run
            for path in self.folder.glob(f"{self.prefix}*"):
                remove(path)

    def _load(self, path: Path) -> Any:
        with path.open("rb") as file:
            checksum = file.read(32)
            if hashlib.file_digest(file, "sha256").digest() != checksum:
                raise pickle.UnpicklingError(path.name)
            file.seek(32)
            outcome = _DataOnly(file).load()
        os.utime(path)
        return outcome

    def _save(self, path: Path, pickled: bytes) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        with written_whole(path) as draft, draft.open("wb") as file:
            file.writelines([hashlib.sha256(pickled).digest(), pickled])
        if self.most_bytes:
            _trim(self.folder, self.most_bytes)


def _trim(folder: Path, most_bytes: float) -> None:
    """Remove the outcomes that were unused for longest, until the rest fit."""
    files = {path: path.stat() for path in folder.glob("[0-9a-f]*")}
    total = 0
    for path in sorted(files, key=lambda path: -files[path].st_mtime_ns):
        total += files[path].st_size
        if total > most_bytes:
            remove(path)


def cache_of(*content: object) -> Checkpoints:
    """Give the part of the user's cache for what is derived from some content of an atlas."""
    return Checkpoints(_atlas_cache(), prefix=_digest((_source_stamp(), content))[:32])


def make_room_in_cache() -> None:
    """Have the cache ready for a library's atlases. It only saves time, so a failure does not matter."""
    with contextlib.suppress(AtlasFusionError, OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        _trim(_atlas_cache(), _MOST_CACHED_BYTES)


def _atlas_cache() -> Path:
    return cache_folder().absolute() / "atlases"


@functools.cache
def _source_stamp() -> int:
    """Tell apart two states of the code that bear one version, as a clone's do."""
    return max(path.stat().st_mtime_ns for path in Path(__file__).parents[1].glob("*/*.py"))


class _DataOnly(pickle.Unpickler):
    """Others may be able to write in an output folder, so nothing in it may run code."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package in ("numpy", "builtins") and name in _HARMLESS:
            return super().find_class(module, name)
        ours = package == "atlasfusion" and "__" not in module and name.isidentifier()
        if ours and _is_record(found := super().find_class(module, name)):
            return found
        raise pickle.UnpicklingError(name)


def _is_record(kind: object) -> bool:
    """A dataclass or a named tuple."""
    is_named_tuple = isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")
    return is_named_tuple or dataclasses.is_dataclass(kind)


class _Digesting(pickle.Pickler):
    def persistent_id(self, value: object) -> str | None:
        """A library's volumes are named after their content already, so their voxels are not gone through again."""
        return value.cache.prefix if isinstance(value, Volume) and isinstance(value.cache, Checkpoints) else None


def _digest(value: object) -> str:
    digest = hashlib.sha256()
    pickler = _Digesting(SimpleNamespace(write=lambda data: digest.update(pickle.PickleBuffer(data).raw())), 5)
    pickler.fast = True  # equal values give equal bytes, whichever of them are the same object
    pickler.dump(value)
    return digest.hexdigest()
