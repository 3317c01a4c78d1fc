"""Listing the public libraries, and downloading one."""

from __future__ import annotations

import functools
from pathlib import Path

from ...errors import AtlasFusionError, bad_input
from ...io.formats.label_names import write_color_table
from ...io.paths import PathLike, move, remove_folder, require_writable
from ...io.public.catalogue import Download, PublicLibrary, read_catalogue, size_text
from ...io.public.download import fetch, require_room, unpack, write_new
from ...runtime.job import ProgressCallback
from ...runtime.locks import locked

_DOWNLOAD_SHARE = 0.97


def list_public() -> list[PublicLibrary]:
    """List the libraries that `get` can download, with their size, terms and credit. It does not use the network."""
    return list(read_catalogue().values())


def find_public(name: str) -> PublicLibrary:
    catalogue = read_catalogue()
    if name not in catalogue:
        raise bad_input(name, "the catalogue has no such library", f"Choose from: {', '.join(catalogue)}")
    return catalogue[name]


def get(name: str, folder: PathLike, *, accept_terms: bool = False, progress: ProgressCallback | None = None) -> Path:
    """Download a public library into a new or empty folder, with its structures' names and colours.

    The folder appears whole or not at all. After a failure or a cancel, the same call carries on from what has
    arrived. If the library is there already, nothing is downloaded.

    Args:
        name: As `library.list` gives it.
        folder: A new or empty folder.
        accept_terms: Must be True. It says that you have read the library's terms, which `library.list` gives.
        progress: Called with the fraction done and the current step. Raise from it to cancel.

    Returns:
        The folder.
    """
    library, folder = find_public(name), Path(folder)
    if library.is_in(folder):
        return folder
    require_vacant(folder)
    if not accept_terms:
        cause = f"its terms have not been accepted ({library.terms.rstrip('.')})"
        raise bad_input(name, cause, "If you accept them, pass accept_terms=True")
    place = folder.resolve()
    # Beside the folder, so on its disk: the last step is then a renaming.
    arrivals = place.with_name(f".{place.name}.download")
    report = progress or (lambda fraction, step: None)
    try:
        arrivals.mkdir(parents=True, exist_ok=True)
        with locked(arrivals / "lock", folder):
            _download(library, arrivals, report)
            draft = _assemble(library, arrivals, report)
            if place.exists():
                place.rmdir()
            move(draft, place)
    except OSError as error:
        raise AtlasFusionError(
            f"{folder}: it could not be written ({error.strerror or error}). Check that the disk has room."
        ) from None
    remove_folder(arrivals)
    report(1.0, "Done")
    return folder


def require_vacant(folder: Path) -> None:
    require_writable(folder.resolve().parent, folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise bad_input(folder, "something else is there", "Name a new or empty folder")
    if folder.resolve() == Path.cwd().resolve():
        raise bad_input(folder, "the current folder cannot be replaced", "Name a new folder within it")


def _arrival(arrivals: Path, download: Download) -> Path:
    """Name a download by its checksum, so that it is never resumed from a part of another file."""
    return arrivals / download.checksum.partition(":")[2][:32]


def _download(library: PublicLibrary, arrivals: Path, progress: ProgressCallback) -> None:
    def report(before: int, size: int) -> None:
        done = min(before + size, library.size)
        progress(_DOWNLOAD_SHARE * (done / library.size), f"Downloading: {size_text(done)} of {library.size_text}")

    arrived = sum(path.stat().st_size for path in arrivals.iterdir() if path.is_file())
    require_room(arrivals.parent, 2 * library.size - arrived)  # the downloads, and the library made from them
    before = 0
    for download in library.downloads:
        fetch(download, _arrival(arrivals, download), functools.partial(report, before))
        before += download.size


def _assemble(library: PublicLibrary, arrivals: Path, progress: ProgressCallback) -> Path:
    draft = arrivals / "library"
    remove_folder(draft)  # of a run that was killed
    draft.mkdir()
    try:
        for download in library.downloads:
            if download.save_as is None:
                unpack(download, _arrival(arrivals, download), draft, lambda: progress(_DOWNLOAD_SHARE, "Unpacking"))
            else:
                with _arrival(arrivals, download).open("rb") as source:
                    write_new(source, draft / download.save_as, download.url)
        if library.structures:
            write_color_table(draft / "labels.ctbl", library.structures)
        library.write_receipt(draft)
    except BaseException:
        remove_folder(draft)
        raise
    return draft
