"""Bringing the atlases onto the scan, each in full or all through a prepared template."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence

from ..data.atlas import Atlas, Library, Template
from ..data.run import Run
from ..errors import AtlasFusionError
from ..io.preparations import load_preparation, preparation_path, save_preparation
from ..options.pipeline import SegmentOptions
from ..registration.alignment import Alignment, register, take_as_registered
from ..registration.steering import Hint
from ..registration.template import (
    build_template,
    register_through,
    typical_first,
)
from ..runtime.job import Job
from .read import Target

_MOST_GUIDES = 10


class Aligner:
    """Aligns a library to one scan after another, in the way that the options ask for."""

    def __init__(self, library: Library, options: SegmentOptions) -> None:
        self._library = library
        self._options = options
        self._template: Template | None = None

    @property
    def time_share(self) -> float:
        """About how much of a scan's time goes into aligning."""
        if self._options.registered:
            return 0.0
        return 0.6 if self._template else 0.72

    def prepare(self, run: Run, job: Job, scans: int) -> None:
        """Load or make the library's template, if the options ask for one and there are scans to use it on."""
        if self._options.registered or self._options.prepared == "no" or not scans:
            return
        path = preparation_path(self._library.atlases)
        self._template = load_preparation(path)
        if self._template:
            return
        if os.access(path, os.F_OK):
            run.note("The library's preparation in the cache was damaged, and was made again.")
        atlases = len(self._library.atlases)
        self._template = new_template(self._library, job.step(share=atlases / (atlases + 2 * scans)))
        try:
            save_preparation(path, self._template)
        except AtlasFusionError:
            run.note(f"The preparation could not be kept in {path.parent}. Set ATLASFUSION_CACHE to a writable folder.")

    def align(self, target: Target, job: Job, without: str | None = None, hints: Sequence[Hint] = ()) -> Alignment:
        """Bring the atlases onto the target's grid. `without` names one to leave out, when that is the target."""
        options = self._options
        label_count = self._library.label_count
        atlases = [atlas for atlas in self._library.atlases if atlas.name != without]
        if options.registered:
            return take_as_registered(target.image, atlases, target.mask, label_count, options, options.fused_image)
        if self._template and not hints:
            guides = self._guides(self._template, target)
            found = register_through(
                target.image, atlases, guides, self._template, target.mask, label_count, options, job
            )
            if found:
                return found
        alignment = register(target.image, atlases, target.mask, label_count, options, options.fused_image, job, hints)
        if self._template and not hints:
            alignment.notes.append("It does not fit the library's template, so each atlas was registered in full.")
        return alignment

    def _guides(self, template: Template, target: Target) -> list[Atlas]:
        """Choose a few typical atlases to show where the template lies. The target's own would be no test."""
        usable = [atlas for atlas in self._typical_first if atlas.name in template.warps]
        itself = {scan.name for scan in self._library.scans if scan.hash == target.scan.hash}
        return [atlas for atlas in usable if atlas.name not in itself][:_MOST_GUIDES] or usable

    @functools.cached_property
    def _typical_first(self) -> list[Atlas]:
        return typical_first(self._library.atlases)


def new_template(library: Library, job: Job) -> Template:
    """Build a library's template, at one effort for every preset, so that one preparation serves them all."""
    return build_template(library.atlases, {}, "medium", job.step("Preparing the library"))
