"""The libraries that the panels keep in the user's own folder."""

from __future__ import annotations

import itertools
from pathlib import Path

from atlasfusion.io.paths import folded, safe_name, visible
from atlasfusion.io.public.catalogue import read_catalogue
from atlasfusion.runtime.system import home_folder


def saved_libraries() -> list[Path]:
    """Those that the user has built. The downloaded ones lie beside them."""
    public = read_catalogue()
    return [path for path in _folders() if path.name not in public]


def new_library(name: str) -> Path:
    """Where a new library of this name goes. A whole path is taken as it is."""
    return Path(name) if Path(name).is_absolute() else home_folder() / "libraries" / safe_name(name.strip())


def why_not_new(name: str) -> str:
    """Empty if a new library can have this name."""
    if not name.strip():
        return "Give the new library a name."
    folder = new_library(name)
    public = {folded(str(library.default_folder)) for library in read_catalogue().values()}
    if folded(str(folder)) in public or (folder.exists() and (folder.is_file() or visible(folder))):
        return f"The name {folder.name} is taken. Give the new library another."
    return ""


def free_name() -> str:
    names = itertools.chain(["My library"], (f"My library {number}" for number in itertools.count(2)))
    return next(name for name in names if not why_not_new(name))


def _folders() -> list[Path]:
    folder = home_folder() / "libraries"
    return [path for path in visible(folder) if path.is_dir()] if folder.is_dir() else []
