"""Finished registrations, kept in the output folder until their case is written, so that a run can resume."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ...errors import AtlasFusionError
from ...runtime.system import versions
from ..paths import remove_folder, written_whole

FORMAT_VERSION = 1
_HARMLESS = ("_frombuffer", "_reconstruct", "ndarray", "dtype", "scalar", "slice")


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


class FolderCheckpoints:
    """Each outcome is named after everything that went into it, so none can be stale."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def resuming(self, function: Callable[[Any], Any], run: Callable[[Any], Any]) -> Callable[[Any], Any]:
        common = _digest((FORMAT_VERSION, versions(), function))

        def resumed(item: Any) -> Any:
            path = self._folder / _digest((common, item))
            with contextlib.suppress(Exception), path.open("rb") as file:  # missing or damaged, in whatever way
                checksum = file.read(32)
                if hashlib.file_digest(file, "sha256").digest() == checksum and file.seek(32):
                    return _DataOnly(file).load()
            outcome = run(item)
            data = pickle.dumps(outcome, 5)
            with contextlib.suppress(AtlasFusionError, OSError):  # on a full disk the run may still finish
                self._folder.mkdir(mode=0o700, exist_ok=True)
                with written_whole(path) as draft, draft.open("wb") as target:
                    target.writelines([hashlib.sha256(data).digest(), data])
            return outcome

        return resumed

    def any(self) -> bool:
        return self._folder.is_dir() and any(self._folder.iterdir())

    def clear(self) -> None:
        remove_folder(self._folder)


def _digest(value: object) -> str:
    digest = hashlib.sha256()
    pickler = pickle.Pickler(SimpleNamespace(write=lambda data: digest.update(pickle.PickleBuffer(data).raw())), 5)
    pickler.fast = True  # equal values give equal bytes, whichever of them are the same object
    pickler.dump(value)
    return digest.hexdigest()
