"""Work in progress kept on disk, so that memory does not grow with the cohort."""

from __future__ import annotations

import contextlib
import pickle
import tempfile
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

from ..errors import AtlasFusionError


class Shelf:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[Hashable, Path] = {}

    def __setitem__(self, key: Hashable, value: object) -> None:
        try:
            with self._files.setdefault(key, self._folder / str(len(self._files))).open("wb") as file:
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise AtlasFusionError(
                f"{self._folder}: {error.strerror}. Set TMPDIR to a folder with more room."
            ) from None

    def __getitem__(self, key: Hashable) -> Any:
        with self._files[key].open("rb") as file:
            return pickle.load(file)


@contextlib.contextmanager
def open_shelf() -> Iterator[Shelf]:
    """In a folder that only this user can read, and that is removed however the block ends."""
    with tempfile.TemporaryDirectory(prefix="atlasfusion-") as folder:
        yield Shelf(Path(folder))
