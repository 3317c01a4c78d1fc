"""Finished registrations, kept so that they need not be done again: to resume a run, or to fuse in another way."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import hashlib
import pickle
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...data.atlas import Atlas
from ...errors import AtlasFusionError
from ...geometry.grid import Array
from ...runtime.spill import Spill
from ...runtime.system import versions
from ..paths import remove_folder, written_whole

FORMAT_VERSION = 1
MOST_KEPT_BYTES = 2_000_000_000
_HARMLESS = ("_frombuffer", "_reconstruct", "ndarray", "dtype", "scalar", "slice")


class _Checkpoints(abc.ABC):
    """Each outcome is named after everything that went into it, so none can be stale."""

    @abc.abstractmethod
    def _load(self, name: str) -> Any:
        """Raises if it is missing or damaged."""

    @abc.abstractmethod
    def _save(self, name: str, pickled: bytes) -> None: ...

    def resuming(self, function: Callable[..., Any], run: Callable[[Any], Any]) -> Callable[[Any], Any]:
        common = _digest((FORMAT_VERSION, versions(), function))

        def resumed(item: Any) -> Any:
            name = _digest((common, item))
            with contextlib.suppress(Exception):  # missing or damaged, in whatever way
                return self._load(name)
            outcome = run(item)
            with contextlib.suppress(AtlasFusionError, OSError):  # on a full disk the run may still finish
                self._save(name, pickle.dumps(outcome, 5))
            return outcome

        return resumed


class FolderCheckpoints(_Checkpoints):
    """In the output folder, until their case is written."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def _load(self, name: str) -> Any:
        with (self._folder / name).open("rb") as file:
            checksum = file.read(32)
            if hashlib.file_digest(file, "sha256").digest() != checksum:
                raise pickle.UnpicklingError(name)
            file.seek(32)
            return _DataOnly(file).load()

    def _save(self, name: str, pickled: bytes) -> None:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        with written_whole(self._folder / name) as draft, draft.open("wb") as file:
            file.writelines([hashlib.sha256(pickled).digest(), pickled])

    def any(self) -> bool:
        return self._folder.is_dir() and any(self._folder.iterdir())

    def clear(self) -> None:
        remove_folder(self._folder)


class ProcessCheckpoints(_Checkpoints):
    """Those of this process's last run, for its next. They are in a `Spill`, so none outlasts the process."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._spill = Spill()
        self._earlier: dict[str, Array] = {}
        self._of_this_run: dict[str, Array] = {}

    def start_run(self) -> None:
        """Drop what the last run did not use, unless it registered nothing."""
        if self._of_this_run:
            self._earlier, self._of_this_run, self._spill = self._of_this_run, {}, Spill()

    def _load(self, name: str) -> Any:
        with self._lock:
            if name in self._earlier:
                self._of_this_run[name] = self._earlier.pop(name)
        return pickle.loads(self._of_this_run[name].data)

    def _save(self, name: str, pickled: bytes) -> None:
        with self._lock:
            room = MOST_KEPT_BYTES - len(pickled) - sum(map(len, self._of_this_run.values()))
            if room < sum(map(len, self._earlier.values())):
                self._earlier.clear()
            if room >= 0:
                self._of_this_run[name] = self._spill.keep(np.frombuffer(pickled, np.uint8))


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


_atlas_digests: weakref.WeakKeyDictionary[Atlas, str] = weakref.WeakKeyDictionary()


class _Digesting(pickle.Pickler):
    def persistent_id(self, value: object) -> str | None:
        """An atlas never changes, so its voxels are gone through once, rather than for every scan."""
        if not isinstance(value, Atlas):
            return None
        if value not in _atlas_digests:
            _atlas_digests[value] = _digest([getattr(value, field.name) for field in dataclasses.fields(value)])
        return _atlas_digests[value]


def _digest(value: object) -> str:
    digest = hashlib.sha256()
    pickler = _Digesting(SimpleNamespace(write=lambda data: digest.update(pickle.PickleBuffer(data).raw())), 5)
    pickler.fast = True  # equal values give equal bytes, whichever of them are the same object
    pickler.dump(value)
    return digest.hexdigest()
