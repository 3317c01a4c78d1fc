"""An average image of several scans, with each one's warp from it."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ..data.atlas import WORSE_THAN_OTHERS, Atlas, Template, with_margin
from ..errors import AtlasFusionError
from ..geometry.grid import Array, Grid, Volume, is_empty, union
from ..geometry.resample import index_field, inside, sample, smoothed
from ..geometry.warp import Warp
from ..runtime.job import Job
from .pair import Effort, footprint, search_and_deform
from .pose.find import Affine, find_affines
from .problem import RegistrationError
from .similarity import similarity

_LEAST_POSE_SCORE = 0.15


def typical_first(atlases: Sequence[Atlas]) -> list[Atlas]:
    """By how near the labelled volume is to the median. Their order in the library plays no part."""
    if not atlases:
        return []
    volumes = [np.count_nonzero(atlas.labels.array) * np.prod(atlas.labels.grid.spacing) for atlas in atlases]
    distances = dict(zip(atlases, np.abs(np.array(volumes) - np.median(volumes)), strict=True))
    return sorted(atlases, key=lambda atlas: (distances[atlas], atlas.hash))


def to_reference(images: Mapping[str, Volume], reference: Atlas, job: Job) -> tuple[dict[str, Affine], dict[str, str]]:
    """Each image's affine into the reference, and the reasons for those that have none."""
    found = job.resumable(functools.partial(_onto, reference), list(images.values()))
    return _sifted(dict(zip(images, found, strict=True)))


def _onto(reference: Atlas, image: Volume) -> Affine:
    return find_affines(image, [reference])[0]


def _sifted(found: Mapping[str, Affine]) -> tuple[dict[str, Affine], dict[str, str]]:
    """The affines that are better than chance, and a reason for each of the others."""
    good = {name: affine for name, affine in found.items() if affine.similarity >= _LEAST_POSE_SCORE}
    return good, {name: "it does not match the others in any pose" for name in found if name not in good}


def build_template(atlases: Sequence[Atlas], others: Mapping[str, Volume], effort: Effort, job: Job) -> Template:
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
    warps, _ = _deform_all(image, members, Effort("low", effort.kernels), {}, job.step("Building the template", 0.35))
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
    """A typical atlas that most images fit, the matrices from it to them, and the reasons for those that do not."""
    for reference in typical_first(atlases)[:3]:
        found = find_affines(reference.image.channel(0), atlases, job.step("Aligning", 0.08))
        of_atlases, failed = _sifted({atlas.name: affine for atlas, affine in zip(atlases, found, strict=True)})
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
    effort: Effort,
    failed: dict[str, str],
    job: Job,
) -> tuple[dict[str, Warp], float]:
    """The warps that came out well, and their usual similarity. The others are noted in `failed`."""
    outcomes = job.resumable(functools.partial(deform_onto, image, effort), list(members.values()))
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


def deform_onto(template: Volume, effort: Effort, task: tuple[Volume, Array]) -> tuple[Warp, float] | str:
    """A warp and how well it makes the images match, or the reason why there is none."""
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
    moved = sample(moving.array, indices).clip(0, 1)
    return warp, similarity(template.array.clip(0, 1), moved, inside(indices, moving.grid.shape))


def _mean(grid: Grid, members: Sequence[tuple[Volume, functools.partial[Array]]], job: Job) -> Volume:
    """Each voxel is the mean of the images that see it; where none does, of their edges."""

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
