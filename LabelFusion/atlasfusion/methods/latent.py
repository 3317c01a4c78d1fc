"""Segmenting a cohort with a latent atlas."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
import SimpleITK as sitk

from ..data.atlas import Atlas, Library, Scan
from ..data.case import Case, CaseRecord
from ..data.structure import Structure, default_structure
from ..data.table import convergence_plot, listed
from ..errors import bad_input
from ..geometry.frame import image_on
from ..geometry.grid import Array, Grid, Volume, pasted, transform_points, union, whole
from ..geometry.labels import voxel_counts
from ..geometry.resample import Warp, index_field, inside, sample
from ..io.inputs.library import LibrarySource
from ..io.inputs.scans import Scans, ScanSource, find_scans, read_scan
from ..io.outputs.opening import require_folder
from ..io.paths import PathLike
from ..levelsets import Ensemble
from ..measures.field_of_view import Landing, Shapes
from ..options.methods import LatentOptions
from ..pipeline.abstain import abstain
from ..pipeline.assess import assess_without_atlases
from ..pipeline.finish import scan_case
from ..pipeline.memory import require_memory_for_latent
from ..pipeline.read import Reader, Target
from ..pipeline.session import Session, open_session
from ..pipeline.traced import tracing_of, with_tracing
from ..registration.alignment import Alignment, landed
from ..registration.pair import footprint
from ..registration.template import build_template
from ..results import Results
from ..runtime.job import Job, ProgressCallback

_MOST_STRUCTURES = 20
_SETTLED = 0.5  # of the most voxels that changed in any iteration
_MOST_ITERATIONS = 50
_MOST_VOLUME_RATIO = 2  # to the example's, after registration has matched the scans' sizes


def latent(
    scans: Scans,
    *,
    atlases: LibrarySource | None = None,
    sphere: Sequence[float] | None = None,
    output: PathLike | None = None,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    export: Collection[str] = (),
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Results:
    """Segment a cohort by level sets, with an atlas that is learned from it (Riklin Raviv et al., MICCAI 2009).

    Each scan's outline follows its own intensities, is kept smooth, and is drawn to the mean of all
    the outlines, which is the latent atlas. It suits structures of even intensity.

    Args:
        scans: A folder, or a list of files or SimpleITK images. A bad scan is listed in `failures`.
        atlases: The labelled example to start from: a library, usually of one.
        sphere: Instead of `atlases`: (x, y, z, radius) on the first scan, in RAS millimetres as Slicer shows them.
        output: A folder for the results and the report.
        leave_out: Names of atlases not to use.
        structures: Use only these of the library's structures, by name or label value.
        export: Further forms of each result, in the output folder: "rtstruct", "seg", "masks" or "stl".
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `fixed_atlas`, `iterations` and the others in docs/reference.md.

    Returns:
        Results whose `images` hold the learned atlas: "atlas/template", and "atlas/<label value>" probabilities.
    """
    settings = LatentOptions.resolve(**options)
    if (atlases is None) == (sphere is None):
        raise bad_input("The start", "got both or neither of atlases and a sphere", "Give one of them")
    require_folder(output)
    start = _sphere_as_library(read_scan(find_scans(scans)[0]), list(sphere or ())) if atlases is None else atlases
    with open_session("latent", settings, start, leave_out, structures, progress) as session:
        library = session.library
        if len(library.structures) > _MOST_STRUCTURES:
            cause = f"they have {len(library.structures)} structures; a latent atlas takes up to {_MOST_STRUCTURES}"
            raise bad_input("The atlases", cause, "Use groupwise fusion")
        sources = session.find_scans(scans)
        session.run.cite("latent")
        session.run.options["sphere"] = None if sphere is None else [float(number) for number in sphere]
        session.run.note(*_notes(library, len(sources), settings))
        session.write_to(output, len(sources), export)

        reader = Reader(library, settings)
        hashes, decided = session.cohort(sources, lambda source: reader.check(source).hash)
        sources = [source for source in hashes if source not in decided or decided[source].counts]
        key = session.case_key(*(hashes[source] for source in sources))
        if not session.output.reuse([source.name for source in sources], key):
            _segment(session, reader.read, settings, sources, key, from_sphere=sphere is not None)
    return session.results()


def _segment(
    session: Session,
    read: Callable[[ScanSource], Target],
    settings: LatentOptions,
    sources: Sequence[ScanSource],
    key: str,
    from_sphere: bool,
) -> None:
    """Learn the atlas from all these scans, and write their results. The study keeps decided ones as they are."""
    library = session.library
    require_memory_for_latent(read(sources[0]).scan, len(sources), library, session.job)
    images = {source.name: read(source).image.channel(0) for source in sources}
    space = CommonSpace(library, images, settings, session.job.step(share=0 if settings.registered else 0.8))
    for name, reason in space.failed.items():
        if name in images:
            session.run.failures[name] = f"It could not be registered: {reason}."
    sources = session.not_failed(sources)

    aligned = [space.resampled(source.name, images.pop(source.name)) for source in sources]
    example = space.example()
    ensemble = Ensemble(
        aligned,
        example,
        space.grid,
        settings.intensity_weight,
        settings.length_weight,
        learn=not settings.fixed_atlas,
        rough_start=from_sphere,
        sharp_atlas=settings.as_published and not from_sphere,
    )
    changes = _iterate(ensemble, settings.iterations, session.job.step(share=0.8))

    for index, (source, step) in enumerate(session.job.step("Writing").over(sources)):
        step.announce()
        with session.skipping_failure(source.name):
            memberships = ensemble.memberships(index)
            target = read(source)
            case = space.case(target, memberships, library.structures)
            _warn_of_large_changes(case.record, memberships, example, library, from_sphere)
            if not from_sphere and (tracing := tracing_of(target, library)):
                case = with_tracing(target, tracing, library, case)
            case.record.key = key
            session.output.add(case)
    session.output.add_image("atlas/template", space.image(np.mean([image for image, _ in aligned], axis=0)))
    for value, probability in zip(library.structures, ensemble.atlas[1:], strict=True):
        session.output.add_image(f"atlas/{value}", space.image(probability))
    session.run.plots["convergence"] = convergence_plot("iteration", changes)


def _notes(library: Library, scans: int, options: LatentOptions) -> Iterator[str]:
    """Say which of the inputs and options have less effect than the user may expect."""
    if library.channels > 1:
        yield "A latent atlas uses the first channel only."
    if scans == 1 and not options.fixed_atlas:
        yield "There is only one scan, so there was no cohort to learn the atlas from."
    if options.preset not in ("fast", "standard"):
        yield (
            f"The preset {options.preset} adds nothing to a latent atlas: a correction or a network learns the errors "
            "of label fusion, not those of level sets. With three or more atlases, use groupwise."
        )


def _iterate(ensemble: Ensemble, most: int, job: Job) -> list[int]:
    """Iterate until no label changes or, if `most` is -1, far fewer than at first. Return each count of changes.

    The first, large changes bring the outlines to the nearest edges. The slow creep after that is the atlas
    forgetting the example, which is all that is known of how the structure is meant to be drawn.
    """
    settled = 0.0
    if most < 0:
        most, settled = _MOST_ITERATIONS, _SETTLED
    changes = []
    for step in job.rounds(most, "Iteration"):
        changes.append(ensemble.iterate(step))
        if any(changes) and changes[-1] <= settled * max(changes):
            break
    return changes


def _warn_of_large_changes(
    record: CaseRecord, memberships: Array, start: Array, library: Library, from_sphere: bool
) -> None:
    """Warn, with the likely reason, of structures that have shrunk away or have spread far beyond their start."""
    names = np.array([structure.name for structure in library.structures.values()])
    before, after = (voxel_counts(p.argmax(axis=0), len(p))[1:] for p in (start, memberships))
    if shrunk := listed(names[after * _MOST_VOLUME_RATIO < before].tolist()):
        cause = "the sphere is larger than it, or lies beside it" if from_sphere else "it is too thin or too uneven"
        warning = f"{shrunk} shrank to under half of the start: {cause}. Lower the length weight, or use groupwise."
        record.warn(warning, failed=not after.any())
    # A sphere is meant to grow.
    if not from_sphere and (spread := listed(names[after > _MOST_VOLUME_RATIO * before].tolist())):
        record.warn(
            f"{spread} grew to over twice the example, into tissue of like intensity. Lower the intensity weight, "
            "or use groupwise."
        )


def _sphere_as_library(scan: Scan, sphere: list[float]) -> Library:
    """Make a library whose only atlas is the scan, with the sphere as its label."""
    if len(sphere) != 4 or not np.isfinite(sphere).all() or sphere[3] <= 0:
        raise bad_input("The sphere", f"got {sphere}", "Give x, y, z and a positive radius, in millimetres")
    right, anterior, superior, radius = sphere
    stored = scan.frame.stored
    offsets = transform_points(stored.affine, np.indices(stored.shape, dtype=np.float32))
    offsets -= np.reshape([superior, -anterior, -right], (3, 1, 1, 1)).astype(np.float32)
    labels = scan.frame.standard(np.linalg.norm(offsets, axis=0) <= radius).astype(np.uint8)
    if not labels.any() or labels.all():
        cause = f"the sphere {'covers all of it' if labels.any() else 'lies outside it'}"
        raise bad_input(
            scan.origin, cause, "Give RAS coordinates as Slicer shows them, and a radius that fits the structure"
        )
    atlas = Atlas("sphere", scan.normalised(), Volume(labels, scan.grid), scan.hash)
    return Library([atlas], {1: default_structure(1)}, [scan], paths=[], warnings=[])


class CommonSpace:
    """The cohort's average anatomy around the example's labels, with each scan's warp to it."""

    def __init__(self, library: Library, images: dict[str, Volume], options: LatentOptions, job: Job) -> None:
        # The slash keeps an atlas apart from a scan of the same name.
        self._atlases = [dataclasses.replace(atlas, name=f"/{atlas.name}") for atlas in library.atlases]
        self._library = library
        self._label_count = library.label_count
        self._warps: dict[str, Warp] = {}
        self.failed: dict[str, str] = {}
        if options.registered:
            self.grid = self._atlases[0].labels.grid.crop(union(atlas.focus() for atlas in self._atlases))
        else:
            template = build_template(self._atlases, images, options.effort, job.step(share=0.9))
            self.failed = template.failed
            if images.keys() & self.failed.keys():  # a scan that does not fit has blurred the average
                fitting = {name: image for name, image in images.items() if name not in self.failed}
                template = build_template(self._atlases, fitting, options.effort, job)
            self.grid = template.image.grid
            self._warps = template.warps
            self.failed |= template.failed
            self._atlases = [atlas for atlas in self._atlases if atlas.name not in self.failed]

    def resampled(self, name: str, volume: Volume) -> tuple[Array, Array]:
        """Resample a scan's volume into this space. Return its values, and the mask of its field of view."""
        indices = self._indices(name, volume.grid)
        return sample(volume.array, indices), inside(indices, volume.grid.shape)

    def _indices(self, name: str, grid: Grid) -> Array:
        warp = self._warps.get(name)
        return warp.indices(self.grid, grid) if warp else index_field(grid, self.grid)

    def _abstentions(self) -> dict[str, Array]:
        """Find where in this space each atlas was not traced. The atlases' mean image stands in for a scan."""
        atlases = self._atlases
        if not any(atlas.untraced or atlas.ignored for atlas in atlases):
            return {}
        aligned = {own.name: own.warped(self._indices(own.name, own.image.grid), self._label_count) for own in atlases}
        mean = Volume(np.mean([atlas.image for atlas in aligned.values()], axis=0), self.grid)
        voting = abstain(Alignment(whole(self.grid.shape), aligned), self._library, mean)
        return {name: atlas.abstains for name, atlas in voting.atlases.items() if atlas.abstains is not None}

    def example(self) -> Array:
        """Average the atlases' labels in this space, as probabilities."""
        total = np.zeros((self._label_count, *self.grid.shape), np.float32)
        total[0] = 1e-3
        abstentions = self._abstentions()
        for atlas in self._atlases:
            masks = np.array([atlas.labels.array == label for label in range(self._label_count)], np.float32)
            shares, votes = self.resampled(atlas.name, Volume(masks, atlas.labels.grid))
            if atlas.name in abstentions:
                votes &= ~abstentions[atlas.name]
            total += shares * votes
        return total / total.sum(axis=0)

    @functools.cached_property
    def _landings(self) -> list[Landing]:
        """Where each atlas's structures lie in this space."""
        return [
            landed(Shapes.of(atlas), atlas.labels.grid, self._indices(atlas.name, atlas.labels.grid), self.grid)
            for atlas in self._atlases
        ]

    def _landings_in(self, warp: Warp | None, scan: Grid) -> list[Landing]:
        """Find where each atlas's structures lie in a scan."""
        if not warp:
            return self._landings
        return [
            Landing(own.shapes, transform_points(scan.affine, warp.carry(own.indices(warp.grid), scan)))
            for own in self._landings
        ]

    def image(self, values: Array) -> sitk.Image:
        return image_on(values, self.grid, 2 if self.grid.planar else 3)

    def case(self, target: Target, memberships: Array, structures: dict[int, Structure]) -> Case:
        """Carry each label's probability back to a scan, where the likeliest wins."""
        whole_grid = target.scan.grid
        warp = self._warps.get(target.scan.name)
        region = footprint(whole_grid, self.grid, np.linalg.inv(warp.matrix) if warp else np.eye(4))
        grid = whole_grid.crop(region)
        indices = warp.inverse_indices(grid, self.grid) if warp else index_field(self.grid, grid)
        probabilities = sample(memberships, indices)
        reached = inside(indices, self.grid.shape)
        labels = np.where(reached, probabilities.argmax(axis=0), 0).astype(np.uint16)
        confidence = np.where(reached, probabilities.max(axis=0), np.float32(1))
        labels = pasted(labels, region, whole_grid.shape)
        assessment = assess_without_atlases(target, labels, structures, self._landings_in(warp, whole_grid))
        return scan_case(target, labels, pasted(confidence, region, whole_grid.shape, fill=1), structures, assessment)
