"""Which scan to trace next."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..data.atlas import Atlas, Library
from ..data.table import Table
from ..errors import InputError, bad_input
from ..geometry.grid import Array, Volume
from ..io.inputs.library import LibrarySource
from ..io.inputs.scans import Scans, ScanSource, find_scans, read_scan
from ..io.outputs.opening import require_folder
from ..io.paths import PathLike
from ..options.declaration import Options
from ..pipeline.read import read_target
from ..pipeline.session import Session, open_session
from ..pipeline.thumbnails import thumbnails
from ..registration.similarity import likeness, rank_by_coverage
from ..registration.template import typical_first
from ..results import Results
from ..runtime.job import ProgressCallback


def suggest(
    scans: Scans,
    *,
    atlases: LibrarySource | None = None,
    output: PathLike | None = None,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Results:
    """Rank scans by how much tracing each would help: typical of many, and unlike the atlases so far.

    Args:
        scans: A folder, or a list of files or SimpleITK images. A bad scan is listed in `failures`.
        atlases: The library so far, if there is one. Scans are then compared around its labels.
        output: A folder for the table and a report.
        leave_out: Names of atlases not to use.
        structures: Use only these of the library's structures, by name or label value.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `threads`.

    Returns:
        Results without labels. `tables["suggestions"]` lists the scans, best first; each line assumes
        that those above it have been traced.
    """
    settings = Options.resolve(**options)
    require_folder(output)
    library = _first_as_library(find_scans(scans)) if atlases is None else atlases
    with open_session("suggest", settings, library, leave_out, structures, progress) as session:
        sources = session.find_scans(scans)
        if len(sources) < 2:
            raise bad_input(sources[0].origin, "it is the only scan", "Give a cohort to choose from")
        session.write_to(output, len(sources))
        sources = session.readable(sources, lambda source: read_target(source, session.library, registered=False))

        found = _thumbnails(session, sources)
        names = [source.name for source in session.not_failed(sources)]
        session.run.tables["suggestions"] = _ranking(names, likeness(list(found.values())), atlases is not None)
    return session.results()


def _thumbnails(session: Session, sources: Sequence[ScanSource]) -> dict[str, Array]:
    """Make the thumbnails of the scans and then of the atlases. A scan that cannot be aligned is noted as a failure."""
    library = session.library
    scans = {source.name: source for source in sources}
    atlases = {f"/{atlas.name}": atlas for atlas in library.atlases}  # no scan's name has a slash

    def load(name: str) -> Volume:
        if name in atlases:
            return atlases[name].image.channel(0)
        return read_target(scans[name], library, registered=False).image.channel(0)

    references = typical_first(library.atlases)[:3] or (_unlabelled(name, load(name)) for name in list(scans)[:3])
    for reference in references:  # another, if most scans do not fit this one
        step = session.job.step("Comparing scans", share=0.9)
        found, failed = thumbnails([*scans, *atlases], load, reference, step)
        if len(found) > len(failed):
            break
    for name, reason in failed.items():
        if name in scans:
            session.run.failures[name] = f"It could not be aligned: {reason}."
    return found


def _ranking(names: list[str], similarity: Array, has_atlases: bool) -> Table:
    """Rank the scans, given the similarity of every pair among the scans and then the atlases."""
    count = len(names)
    to_nearest_atlas = similarity[:count, count:].max(axis=1, initial=0)
    rows = [
        [rank, names[scan], gain, helped, to_nearest_atlas[scan] if has_atlases else None]
        for rank, (scan, gain, helped) in enumerate(rank_by_coverage(similarity[:count, :count], to_nearest_atlas), 1)
    ]
    return Table.of("Which scan to trace next", ["rank", "scan", "gain", "scans_helped", "likeness_to_atlases"], rows)


def _first_as_library(sources: Sequence[ScanSource]) -> Library:
    """Make a library without atlases, whose first readable scan says what kind of image the others must be."""
    for source in sources[:-1]:
        with contextlib.suppress(InputError):
            return Library.without_atlases([read_scan(source)])
    return Library.without_atlases([read_scan(sources[-1])])


def _unlabelled(name: str, image: Volume) -> Atlas:
    """Make a scan a reference for registration, by labelling all of it."""
    everything = Volume(np.ones(image.grid.shape, np.uint8), image.grid)
    return Atlas(name, Volume(image.array[None], image.grid), everything)
