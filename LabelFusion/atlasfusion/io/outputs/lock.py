"""Keeping two runs out of one folder."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ...errors import bad_input
from ...runtime.locks import try_lock


@contextlib.contextmanager
def locked(path: Path, output: Path) -> Iterator[None]:
    with path.open("ab") as file:
        if not try_lock(file):
            raise bad_input(output, "another run is writing there", "Wait for it, or choose another output")
        yield
