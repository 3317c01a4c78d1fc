"""Fusion of registered atlases by antsJointFusion's rules."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.atlas import AlignedAtlas, Library, Scan
from ..data.segmentation import mismatch
from ..data.soft_labels import SoftLabels
from ..data.structure import default_structure
from ..errors import bad_input
from ..fusion.decide import Voters
from ..fusion.engine import weigh
from ..fusion.patches import Window
from ..fusion.rules import ConstrainedRule, JointRule
from ..geometry.grid import Array, whole
from ..geometry.intensity import intensity_range
from ..geometry.labels import lookup
from ..io.formats.images import ImageSource
from ..io.formats.segmentations import read_segmentation
from ..io.inputs.scans import ScanSource, read_scan
from ..io.outputs.output import Output
from ..options.methods import AntsOptions
from ..pipeline.assess import Assessment
from ..pipeline.finish import make_case
from ..pipeline.fuse import MapMaker
from ..pipeline.read import Masks, read_target
from ..pipeline.session import start_run
from ..registration.alignment import Alignment
from ..results import Result
from ..runtime.job import ProgressCallback, start_job
from ..runtime.kernels import using_kernels
from ..runtime.spill import Spill, streamed

Channels = ImageSource | Sequence[ImageSource]
_LARGEST_RADIUS = 10


def ants(
    target_image: Channels,
    *,
    atlas_images: Sequence[Channels],
    atlas_segmentations: Sequence[ImageSource] = (),
    mask_image: ImageSource | None = None,
    exclusion_images: Mapping[int, ImageSource] | None = None,
    patch_radius: int | Sequence[int] = 2,
    search_radius: int | Sequence[int] = 3,
    fused_image: bool = False,
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Result:
    """Fuse atlases that lie on the target's grid, with the defaults and conventions of antsJointFusion.

    Args:
        target_image: A file or SimpleITK image, or a list with one for each modality.
        atlas_images: At least two, each in the form of the target.
        atlas_segmentations: One for each atlas; or none, for intensity fusion alone.
        mask_image: Only its non-zero voxels are fused.
        exclusion_images: By label value, a map that is non-zero where that label must not be.
        patch_radius: In voxels: one number, or one for each of the image's x, y and z.
        search_radius: Likewise.
        fused_image: Also give the target as rebuilt from the atlases, in their own intensities.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: `alpha`, `beta`, `constrain_nonnegative`, `patch_metric` ("pc" or "msq") and `threads`.

    Returns:
        A result with `posteriors`, and with `weight_maps` named by each atlas's place in the list, from "1".
    """
    settings = AntsOptions.resolve(**options)
    if len(atlas_images) < 2 or len(atlas_segmentations) not in (0, len(atlas_images)):
        cause = f"there are {len(atlas_images)} images and {len(atlas_segmentations)} segmentations"
        raise bad_input("The atlases", cause, "Give at least two images, and a segmentation for each or for none")
    with using_kernels(settings.kernels), start_job(settings.threads, progress) as job:
        job.announce("Reading the atlases")
        source = _source(target_image, "target.nii.gz")
        spill = Spill()
        scans, labels = _read(read_scan(source), atlas_images, atlas_segmentations, spill)
        values = functools.reduce(np.union1d, map(np.unique, streamed(labels)), np.zeros(1, int)).tolist()
        library = Library.without_atlases(scans, {value: default_structure(value) for value in values[1:]})
        target = read_target(source, library, False, Masks.read(mask_image, exclusion_images or {}, library))
        scan = target.scan
        label_count = library.label_count
        indices = {value: index for index, value in enumerate(values)}
        window = Window(_radii(patch_radius, scan, "patch", 1), _radii(search_radius, scan, "search", 0))
        least_squares = settings.patch_metric == "msq"

        def scaled(own: Scan) -> Array:
            """Scale to about 0..1. Mean squares compare intensities as they are, so all get the target's scale."""
            if not least_squares:
                return own.normalised().array
            low, high = np.array([intensity_range(c) for c in scan.values], np.float32).T[..., None, None, None]
            return ((np.nan_to_num(own.values) - low) / (high - low)).astype(np.float32)

        atlases = [
            AlignedAtlas(scaled(own), SoftLabels.from_hard(lookup(drawn, indices))).spilled(spill)
            for own, drawn in streamed(zip(scans, labels, strict=True))
        ]
        active = np.ones(scan.grid.shape, bool) if target.mask is None else target.mask
        # ANTs adds the modalities' errors, where the engine averages them.
        joint = JointRule(settings.alpha / library.channels**settings.beta, settings.beta, nonnegative=True)
        ballot = weigh(
            scaled(scan),
            atlases,
            active=active,
            label_count=label_count,
            window=window,
            rule=ConstrainedRule(joint) if settings.constrain_nonnegative else joint,
            least_squares=least_squares,
            job=job.step("Weighing patches", share=0.7),
        )
        voters = Voters([atlas.labels for atlas in atlases], label_count, scan.grid)
        count = functools.partial(voters.by_ballot, ballot, np.zeros(active.shape, np.uint16), ties_by_shape=False)
        free = count(job.step("Voting", share=0.5), posteriors=True)  # ANTs' posteriors ignore the exclusions
        decision = count(job.step("Voting", share=0.3), target.exclusions) if target.exclusions else free
        raw = {str(k + 1): replace(atlas, image=scans[k].values) for k, atlas in enumerate(atlases)}
        maker = MapMaker(target, Alignment(whole(scan.grid.shape), raw), ballot, label_count)
        maps = maker.posteriors(free, library.structures) | maker.weights()
        if fused_image:
            maps |= maker.fused_image([(0, 1)] * library.channels, job.step("Fusing intensities"))
    case = make_case(
        scan.name,
        scan.frame,
        layers=decision.labels[None],
        confidence=decision.confidence,
        grey=target.image.array[0],
        structures=library.structures,
        maps=maps,
    )
    Assessment(why_unknown="This command does not estimate the Dice").enter_in(case.record)
    run = start_run("ants", settings, library.structures)
    run.add_inputs(*scan.files, *(file for own in scans for file in own.files), *atlas_segmentations, mask_image)
    run.cite("joint")
    output = Output(run)
    output.add(case)
    study, cases = output.results()
    return Result(cases[scan.name](), study)


def _source(channels: Channels, name: str) -> ScanSource:
    return ScanSource(name, tuple(channels) if isinstance(channels, list | tuple) else (channels,))


def _read(
    target: Scan, images: Sequence[Channels], segmentations: Sequence[ImageSource], spill: Spill
) -> tuple[list[Scan], list[Array]]:
    """Read the atlases' images and labels, and refuse any that do not lie on the target's grid."""
    scans = []
    for number, channels in enumerate(images, 1):
        scan = read_scan(_source(channels, f"Atlas {number}"))
        if len(scan.values) != len(target.values):
            cause = f"it has {len(scan.values)} modalities, and the target has {len(target.values)}"
            raise bad_input(scan.origin, cause, "Give the same ones, as [first,second]")
        if not scan.grid.same_as(target.grid):
            cause = f"it is not on the grid of {target.origin}: {mismatch(scan.frame, target.frame)}"
            raise bad_input(scan.origin, cause, "Register it to the target first, or use 'atlasfusion segment'")
        if not np.isfinite(scan.values).all():
            raise bad_input(scan.origin, "it holds NaN or infinity", "Replace those voxels")
        scans.append(replace(scan, values=spill.keep(scan.values)))
    labels = [
        spill.keep(read_segmentation(one, on=target.frame).over(target.frame, target.origin)) for one in segmentations
    ]
    return scans, labels or [np.zeros(target.grid.shape, np.uint8)] * len(scans)


def _radii(given: int | Sequence[int], scan: Scan, kind: str, least: int) -> tuple[int, ...]:
    """Check a radius, and turn it from the stored x, y and z to the standard orientation."""
    frame, radii = scan.frame, np.ravel(given)
    sound = len(radii) in (1, frame.dimension) and radii.dtype.kind == "i"
    if sound:
        stored = np.resize(radii, 3)[::-1] * (np.array(frame.stored.shape) > 1)
        if radii.min() >= 0 and radii.max() <= _LARGEST_RADIUS and stored.max() >= least:
            return tuple(stored[list(frame.order)].tolist())
    remedy = f"Give one whole number from {least} to {_LARGEST_RADIUS}, or one for each of the {frame.dimension} axes"
    raise bad_input(f"The {kind} radius", f"got {given}", remedy)
