"""`atlasfusion library list` and `atlasfusion library get`."""

from __future__ import annotations

import textwrap
from pathlib import Path

from ..errors import bad_input
from ..io.public.catalogue import read_catalogue
from .outcome import DONE, FAILED, say
from .terminal import terminal_progress


def show_libraries() -> int:
    for library in read_catalogue().values():
        print(f"{library.name}\n{textwrap.indent(library.offer, '  ')}\n")
    print("To download one: atlasfusion library get NAME FOLDER")
    return DONE


def get_library(name: str, folder: str, accept_terms: bool, quiet: bool) -> int:
    from ..methods.library.public import find_public, get, require_vacant

    library = find_public(name)
    if library.is_in(Path(folder)):
        print(f"The library is in {folder} already.")
        return DONE
    require_vacant(Path(folder))
    print(library.offer, flush=True)
    if not accept_terms and not _agrees(name):
        say("Nothing was downloaded.")
        return FAILED
    with terminal_progress(quiet) as progress:
        get(name, folder, accept_terms=True, progress=progress)
    print(f"The library is in {folder}. Give that folder as --atlases.")
    return DONE


def _agrees(name: str) -> bool:
    try:
        return input("Accept these terms and download? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        print()
        raise bad_input(name, "nobody is there to accept its terms", "In a script, add --accept-terms") from None
