"""Work in progress kept on disk, so that memory does not grow with the cohort."""

from __future__ import annotations

import contextlib
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Generic, TypeVar

from ..errors import AtlasFusionError

Value = TypeVar("Value")


class OnDisk(Generic[Value]):
    """Values by name, as in a dictionary. Each is read from its file again whenever it is asked for."""

    def __init__(self, scratch: Path) -> None:
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        self._files: dict[str, Path] = {}

    def __setitem__(self, name: str, value: Value) -> None:
        path = self._files.setdefault(name, self._folder / str(len(self._files)))
        try:
            with path.open("wb") as file:
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            remedy = "Set TMPDIR to a folder with more room"
            raise AtlasFusionError(f"{self._folder}: {error.strerror}. {remedy}.") from None

    def __getitem__(self, name: str) -> Value:
        with self._files[name].open("rb") as file:
            return pickle.load(file)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a folder that only this user can read, and that is removed however the block ends."""
    # On Windows a virus scanner may still hold one of its files, which must not fail finished work.
    with tempfile.TemporaryDirectory(prefix="atlasfusion-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)
