"""Writing into a folder where people also save files, without ever replacing one of theirs."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..paths import (
    DETACHED_SUFFIXES,
    draft_folder,
    explaining_failure,
    file_hash,
    image_suffix,
    move,
    parts_of,
    remove,
    withhold,
)

KEPT = "kept"


class Ledger:
    """A list of every file that we wrote, by its name and content. Only those are replaced or removed.

    Any other file that is in the way moves to `kept/`. So a damaged ledger loses nothing, and only keeps too much.
    Names are relative to the folder. The list holds hashes, one a line, so it gives no name away.
    """

    def __init__(self, folder: Path, file: Path, private_bits: int) -> None:
        self._folder = folder
        self._file = file
        self._private_bits = private_bits
        self._entries = set(file.read_bytes().split()) if file.is_file() else set()
        self.kept: dict[str, str] = {}
        """Where each file that was in the way has gone."""

    def is_ours(self, name: str) -> bool:
        """Tell whether we wrote this file as it is now, or there is no such file."""
        parts = parts_of(self._folder / name)
        return all(part.is_file() and self._entry(part, self._folder) in self._entries for part in parts)

    def vouch(self, names: Iterable[str]) -> None:
        """Enter files that are known by other means to be ours."""
        parts = [part for name in names for part in parts_of(self._folder / name) if part.is_file()]
        self._enter(parts, self._folder)

    @contextlib.contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield an empty stand-in for the folder. When the block ends well, what was written there moves in."""
        with explaining_failure(self._folder), draft_folder(self._folder) as draft:
            yield draft
            files = [path for path in draft.rglob("*") if path.is_file()]
            headers = [path for path in files if image_suffix(path) in DETACHED_SUFFIXES]
            others = [path for path in files if path not in headers]
            for path in headers + others:  # a header takes its voxels along
                self._keep_if_theirs(path.relative_to(draft).as_posix())
            self._enter(files, draft)
            for path in others + headers:
                self._move_in(path, self._folder / path.relative_to(draft))

    def remove(self, names: Iterable[str]) -> None:
        """Remove our files, and move others to `kept/`. A name that leads out of the folder is ignored."""
        for name in names:
            path = self._folder / name
            if path.parent.resolve().is_relative_to(self._folder.resolve()) and not path.is_dir():
                with explaining_failure(path):
                    self._keep_if_theirs(name)
                for part in parts_of(path):
                    remove(part)
                if path.parent.parent != self._folder and path.parent != self._folder:
                    with contextlib.suppress(OSError):  # a scan's own folder of masks or maps, once it is empty
                        path.parent.rmdir()

    def _keep_if_theirs(self, name: str) -> None:
        if self.is_ours(name):
            return
        places = (f"{KEPT}/{number}/{name}" for number in itertools.count(1))
        self.kept[name] = place = next(place for place in places if not parts_of(self._folder / place))
        for part in parts_of(self._folder / name):
            self._move_in(part, (self._folder / place).with_name(part.name))

    def _move_in(self, source: Path, target: Path) -> None:
        for folder in reversed(target.parents):
            if not folder.exists():
                folder.mkdir(0o777 & ~self._private_bits)
        withhold(source, self._private_bits)
        with explaining_failure(target):
            move(source, target)

    def _enter(self, files: Iterable[Path], root: Path) -> None:
        """Add files to the list. Each entry starts a line, so that it is whole even after one that was cut short."""
        entries = {self._entry(file, root) for file in files} - self._entries
        with explaining_failure(self._file), self._file.open("ab") as ledger:
            ledger.write(b"".join(b"\n" + entry for entry in sorted(entries)))
        self._entries |= entries

    @staticmethod
    def _entry(file: Path, root: Path) -> bytes:
        described = f"{file.relative_to(root).as_posix()} {file_hash(file)}"
        return b"1:" + hashlib.sha256(described.encode()).hexdigest()[:32].encode()  # the format's version comes first
