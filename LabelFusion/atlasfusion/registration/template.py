"""An average image of several scans, and registering a scan to a library by way of it."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ..data.atlas import WORSE_THAN_OTHERS, Atlas, Template, with_margin
from ..errors import AtlasFusionError
from ..geometry.grid import Array, Box, Grid, Volume, is_empty, transform_points, union, whole
from ..geometry.resample import Warp, index_field, inside, resample, sample, smoothed
from ..measures.field_of_view import Shapes
from ..options.pipeline import SegmentOptions
from ..runtime.job import Job
from .alignment import Alignment, Outcome, judged, limited_to, matched, most_similar, spilling
from .pair import RegistrationError, footprint, search_and_deform
from .poses import Affine, find_affines
from .similarity import similarity

Fit = tuple[Warp, float] | str
"""A warp and how well it makes the images match, or the reason why there is none."""

_LEAST_POSE_SCORE = 0.15
_RANKING_VOXELS = 30_000


def typical_first(atlases: Sequence[Atlas]) -> list[Atlas]:
    """Sort atlases by how near their labelled volume is to the median. Their order in the library plays no part."""
    if not atlases:
        return []
    volumes = [np.count_nonzero(atlas.labels.array) * np.prod(atlas.labels.grid.spacing) for atlas in atlases]
    distances = dict(zip(atlases, np.abs(np.array(volumes) - np.median(volumes)), strict=True))
    return sorted(atlases, key=lambda atlas: (distances[atlas], atlas.hash))


def to_reference(images: Mapping[str, Volume], reference: Atlas, job: Job) -> tuple[dict[str, Affine], dict[str, str]]:
    """Find each image's affine into the reference, and give the reasons for those that have none."""
    found = job.resumable(functools.partial(_onto, reference), list(images.values()))
    return _better_than_chance(dict(zip(images, found, strict=True)))


def _onto(reference: Atlas, image: Volume) -> Affine:
    return find_affines(image, [reference])[0]


def _better_than_chance(found: Mapping[str, Affine]) -> tuple[dict[str, Affine], dict[str, str]]:
    """Keep the affines that are better than chance, and give a reason for each of the others."""
    good = {name: affine for name, affine in found.items() if affine.similarity >= _LEAST_POSE_SCORE}
    return good, {name: "it does not match the others in any pose" for name in found if name not in good}


def build_template(atlases: Sequence[Atlas], others: Mapping[str, Volume], effort: str, job: Job) -> Template:
    """Average after affine alignment, deform everything onto that, average again, and deform once more.

    The template lies in the space of a typical atlas. `others` are scans without labels that join the average.
    """
    images = {atlas.name: atlas.image.channel(0) for atlas in atlases} | dict(others)
    reference, matrices, failed = _affines_from_reference(atlases, others, job)
    whole = reference.image.grid
    placed = [atlas for atlas in atlases if atlas.name in matrices]
    reached = [footprint(whole, atlas.labels.grid.crop(atlas.focus()), matrices[atlas.name]) for atlas in placed]
    grid = whole.crop(union(reached))
    members = {name: (images[name], matrix) for name, matrix in matrices.items()}

    sources = [(scan, functools.partial(index_field, scan.grid, grid, matrix)) for scan, matrix in members.values()]
    image = _mean(grid, sources, job.step(share=0))
    warps, _ = _deform_all(image, members, "low", {}, job.step("Building the template", 0.35))
    sources = [(images[name], functools.partial(warp.indices, grid, images[name].grid)) for name, warp in warps.items()]
    if sources:
        image = _mean(grid, sources, job.step(share=0))
    warps, usual = _deform_all(image, members, effort, failed, job.step("Registering to the template"))
    if not any(atlas.name in warps for atlas in atlases):
        raise AtlasFusionError(
            f"No atlas could be registered ({atlases[0].name}: {failed[atlases[0].name]}). "
            "Check that all show the same anatomy."
        )
    return Template(image, warps, usual, failed)


def _affines_from_reference(
    atlases: Sequence[Atlas], others: Mapping[str, Volume], job: Job
) -> tuple[Atlas, dict[str, Array], dict[str, str]]:
    """Choose a typical atlas that most images fit. Gives it, the matrices from it, and why the other images failed."""
    for reference in typical_first(atlases)[:3]:
        found = find_affines(reference.image.channel(0), atlases, job.step("Aligning", 0.08))
        of_atlases, failed = _better_than_chance(
            {atlas.name: affine for atlas, affine in zip(atlases, found, strict=True)}
        )
        of_others, others_failed = to_reference(others, reference, job.step("Aligning", 0.08))
        failed |= others_failed
        matrices = {name: affine.matrix for name, affine in of_atlases.items()}
        matrices |= {name: np.linalg.inv(affine.matrix) for name, affine in of_others.items()}
        if of_atlases and len(matrices) > len(failed):
            return reference, matrices, failed
    name, reason = next(iter(failed.items()))
    raise AtlasFusionError(
        f"Most images could not be aligned ({name}: {reason}). Check that they show the same anatomy."
    )


def _deform_all(
    image: Volume,
    members: Mapping[str, tuple[Volume, Array]],
    effort: str,
    failed: dict[str, str],
    job: Job,
) -> tuple[dict[str, Warp], float]:
    """Deform all onto the image. Gives the good warps and their usual similarity, and notes the rest in `failed`."""
    outcomes = job.resumable(functools.partial(_deform_onto, image, effort), list(members.values()))
    usual = float(np.median([outcome[1] for outcome in outcomes if not isinstance(outcome, str)] or [0]))
    warps = {}
    for name, outcome in zip(members, outcomes, strict=True):
        if isinstance(outcome, str):
            failed[name] = outcome
        elif outcome[1] < WORSE_THAN_OTHERS * usual and len(members) > 2:
            failed[name] = f"it does not match the others (similarity {outcome[1]:.2f}; usually {usual:.2f})"
        else:
            warps[name] = outcome[0]
    return warps, usual


def _deform_onto(template: Volume, effort: str, task: tuple[Volume, Array]) -> Fit:
    """Register an image to the template, starting from a matrix."""
    image, matrix = task
    reached = footprint(image.grid, template.grid, np.linalg.inv(matrix))
    if is_empty(reached):
        return "its field of view misses the region"
    moving = image.crop(with_margin(reached, image.grid))
    try:
        warp = search_and_deform(template, moving, matrix, effort).thinned()
    except RegistrationError as error:
        return str(error)
    indices = warp.indices(template.grid, moving.grid)
    return warp, similarity(template.array, sample(moving.array, indices), inside(indices, moving.grid.shape))


def _mean(grid: Grid, members: Sequence[tuple[Volume, functools.partial[Array]]], job: Job) -> Volume:
    """Average, at each voxel, the images that see it; where none does, their edges."""

    def weighted(member: tuple[Volume, functools.partial[Array]]) -> Array:
        image, index_field_of = member
        indices = index_field_of()
        values = sample(smoothed(image, grid.spacing[grid.axes].min()).array, indices).clip(0, 1)
        weight = inside(indices, image.grid.shape) + np.float32(1e-3)
        return np.stack([values * weight, weight])

    sums = np.zeros((2, *grid.shape))
    for start in range(0, len(members), job.threads):
        for one in job.in_threads(weighted, members[start : start + job.threads]):
            sums += one
    return Volume((sums[0] / sums[1]).astype(np.float32), grid)


def template_pose(template: Template, poses: Mapping[str, Affine]) -> Array:
    """Find the matrix from a scan's millimetres to the template's, given some atlases' poses in that scan.

    Each pose implies one of the template, and the half that agree best are averaged. The template itself is not
    searched for: it is blurred, and has no others to tell it from a likeness elsewhere.
    """
    to_scan = np.array([np.linalg.inv(pose.matrix) @ template.warps[name].matrix for name, pose in poses.items()])
    corners = np.array([transform_points(matrix, template.image.grid.corners()) for matrix in to_scan])
    distances = np.linalg.norm(corners[:, None] - corners, axis=2).mean(axis=-1)
    from_most_central = distances[distances.sum(axis=1).argmin()]
    agreeing = to_scan[from_most_central <= np.median(from_most_central)]
    return np.linalg.inv(agreeing.mean(axis=0))


def _warp_to_template(template: Volume, effort: str, region: Box, task: tuple[Volume, Array]) -> Fit:
    """Give the warp from a region of a scan to the template, by inverting the one that `_deform_onto` finds.

    A blurred average biases a registration. The atlases were registered in that direction too, so the biases cancel.
    """
    outcome = _deform_onto(template, effort, task)
    return outcome if isinstance(outcome, str) else (outcome[0].inverse(task[0].grid.crop(region)), outcome[1])


def register_through(
    target: Volume,
    atlases: Sequence[Atlas],
    guides: Sequence[Atlas],
    template: Template,
    mask: Array | None,
    label_count: int,
    options: SegmentOptions,
    job: Job,
) -> Alignment | None:
    """Register a scan to the template, and bring each atlas by its stored warp, interpolating it only once.

    The poses of the `guides` show where the template lies. Gives None if the scan does not fit the template, since all
    atlases would then err alike.
    """
    fixed = target.channel(0)
    poses = job.step("Aligning atlases", share=0).resumed(find_affines, fixed, guides)
    matrix = template_pose(template, {atlas.name: pose for atlas, pose in zip(guides, poses, strict=True)})
    region = whole(fixed.grid.shape) if options.fused_image else footprint(fixed.grid, template.image.grid, matrix)
    if is_empty(region):
        return None
    region = limited_to(region, mask, fixed)
    deform = functools.partial(_warp_to_template, template.image, options.effort, region)
    (fit,) = job.step("Registering to the template", share=0).resumable(deform, [(fixed, np.linalg.inv(matrix))])
    if isinstance(fit, str) or not template.fits(fit[1]):
        return None
    to_template = fit[0]

    fixed = fixed.crop(region)
    alignment = Alignment(region)
    alignment.failed = {atlas.name: template.failed[atlas.name] for atlas in atlases if atlas.name in template.failed}
    usable = [atlas for atlas in atlases if atlas.name in template.warps]
    alignment.require_any(len(usable))
    alignment.judge_poses(poses, atlases)
    shared = template.warps[usable[0].name].grid

    def carried(in_template: Array, atlas: Atlas) -> Array:
        return template.warps[atlas.name].carry(in_template, atlas.image.grid)

    if len(usable) > options.max_atlases:
        coarse = resample(fixed, fixed.grid.with_spacing(fixed.grid.spacing_for(_RANKING_VOXELS)))
        coarsely = to_template.indices(coarse.grid, shared)

        def score(atlas: Atlas) -> float:
            return judged(coarse.array, atlas.warped(carried(coarsely, atlas), label_count), label_count).similarity

        scores = job.step("Choosing atlases", 0.1).in_threads(score, usable)
        names = most_similar(dict(zip((atlas.name for atlas in usable), scores, strict=True)), options.max_atlases)
        usable = [atlas for atlas in usable if atlas.name in names]
    in_template = to_template.indices(fixed.grid, shared)
    spilled = spilling()

    def match(atlas: Atlas) -> Outcome:
        return spilled(matched(fixed, atlas, Shapes.of(atlas), carried(in_template, atlas), label_count))

    outcomes = job.step("Warping atlases").in_threads(match, usable)
    for atlas, outcome in zip(usable, outcomes, strict=True):
        alignment.add(atlas.name, outcome)
    alignment.screen(label_count)
    return alignment
