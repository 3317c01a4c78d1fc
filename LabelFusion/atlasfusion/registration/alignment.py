"""Registering a library to one target: which atlases, over which region, and which of them failed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from ..data.atlas import AlignedAtlas, Atlas, with_margin
from ..errors import AtlasFusionError
from ..geometry.grid import Array, Box, Volume, bounding_box, intersection, is_empty, union, whole
from ..options.pipeline import FusionOptions
from ..runtime.job import Job
from ..runtime.spill import Spill, streamed
from .backends import RegistrationError, resolve_backend
from .pair import EFFORTS, Affine, deform, find_affine, footprint
from .screening import failed_matches
from .similarity import similarity

_MOST_JUDGED_VOXELS = 2_000_000

Outcome = tuple[AlignedAtlas, float] | str
"""An atlas on the target's grid with its similarity, or the reason why there is none."""


@dataclass(eq=False)
class Alignment:
    """Atlases on one region of a target's grid, by name."""

    region: Box = (slice(0, 0),) * 3
    atlases: dict[str, AlignedAtlas] = field(default_factory=dict)
    similarity: dict[str, float] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    """The reason, for each atlas whose registration failed."""
    rough_similarity: float = 1.0
    """The median after the affine stage. Deformation can make unrelated anatomy look alike; this cannot."""
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, outcome: Outcome) -> None:
        if isinstance(outcome, str):
            self.failed[name] = outcome
        else:
            self.atlases[name], self.similarity[name] = outcome

    def screen(self, label_count: int) -> None:
        """Leave out the atlases that came to rest in the wrong place."""
        for name, reason in failed_matches(self.atlases, self.similarity, label_count).items():
            self.failed[name] = reason
            del self.atlases[name]
        self.require_any(len(self.atlases))

    def require_any(self, count: int) -> None:
        if not count:
            reasons = "; ".join(f"{name}: {reason}" for name, reason in list(self.failed.items())[:3])
            raise AtlasFusionError(
                f"No atlas could be registered ({reasons}). Check that the scan shows the same anatomy as the "
                "atlases, with similar contrast, and that its orientation and voxel size are right."
            )


def most_similar(scores: dict[str, float], count: int) -> list[str]:
    """The best few, in their original order."""
    best = set(sorted(scores, key=lambda name: -scores[name])[:count])
    return [name for name in scores if name in best]


def limited_to(region: Box, mask: Array | None, target: Volume) -> Box:
    if mask is not None:
        region = intersection(region, with_margin(bounding_box(mask), target.grid))
    if is_empty(region):
        raise AtlasFusionError(
            "The atlases' labels all fall outside the mask or region of interest. Move or enlarge it."
        )
    return region


def judged(target: Array, aligned: AlignedAtlas, label_count: int) -> tuple[AlignedAtlas, float]:
    """With its similarity to the target, near its labels."""
    some = (slice(None, None, 1 + (target.size > _MOST_JUDGED_VOXELS)),) * 3
    labels = aligned.labels.winner[some]
    near = ndimage.maximum_filter((labels > 0) & (labels != label_count), 7)
    return aligned, similarity(target[some].clip(0, 1), aligned.image[0][some].clip(0, 1), labels != label_count, near)


def spilling() -> Callable[[Outcome], Outcome]:
    """A function that moves one target's atlases to disk as they arrive, once they take up much memory."""
    spill = Spill()
    return lambda outcome: outcome if isinstance(outcome, str) else (outcome[0].spilled(spill), outcome[1])


def take_as_registered(
    target: Volume,
    atlases: Sequence[Atlas],
    mask: Array | None,
    label_count: int,
    options: FusionOptions,
    everything: bool,
) -> Alignment:
    region = whole(target.grid.shape) if everything else union(atlas.focus() for atlas in atlases)
    alignment = Alignment(limited_to(region, mask, target))
    fixed, spilled = target.crop(alignment.region).array[0], spilling()
    for atlas in streamed(atlases):
        alignment.add(atlas.name, spilled(judged(fixed, atlas.unmoved(alignment.region), label_count)))
    alignment.atlases = {
        name: alignment.atlases[name] for name in most_similar(alignment.similarity, options.max_atlases)
    }
    return alignment


def register(
    target: Volume,
    atlases: Sequence[Atlas],
    mask: Array | None,
    label_count: int,
    options: FusionOptions,
    everything: bool,
    job: Job,
) -> Alignment:
    """Align every atlas roughly, then deform the most similar ones over the region that their labels reach."""
    fixed, backend, alignment = target.channel(0), resolve_backend(options.registration), Alignment()
    rough = job.step("Aligning atlases", 0.2).in_processes(functools.partial(align_roughly, fixed, backend), atlases)
    affines = {atlas.name: found for atlas, found in zip(atlases, rough, strict=True) if isinstance(found, Affine)}
    alignment.failed = {
        atlas.name: found for atlas, found in zip(atlases, rough, strict=True) if isinstance(found, str)
    }
    alignment.require_any(len(affines))
    names = most_similar({name: affine.similarity for name, affine in affines.items()}, options.max_atlases)
    alignment.rough_similarity = float(np.median([affines[name].similarity for name in names]))
    chosen = [(atlas, affines[atlas.name].matrix) for atlas in atlases if atlas.name in names]

    region = union(footprint(fixed.grid, atlas.labels.grid.crop(atlas.focus()), matrix) for atlas, matrix in chosen)
    alignment.region = limited_to(whole(fixed.grid.shape) if everything else region, mask, target)
    deform_one = functools.partial(_deform, fixed.crop(alignment.region), label_count, backend, options.effort)
    for name, outcome in zip(
        names, job.step("Deforming atlases").in_processes(deform_one, chosen, spilling()), strict=True
    ):
        alignment.add(name, outcome)
    alignment.screen(label_count)
    return alignment


def align_roughly(fixed: Volume, backend: str, atlas: Atlas) -> Affine | str:
    try:
        return find_affine(fixed, atlas.image.channel(0), atlas.focus(), backend)
    except RegistrationError as error:
        return str(error)


def _deform(fixed: Volume, label_count: int, backend: str, effort: str, task: tuple[Atlas, Array]) -> Outcome:
    atlas, matrix = task
    reached = footprint(atlas.image.grid, fixed.grid, np.linalg.inv(matrix))
    if is_empty(reached):
        return "its field of view misses the region"
    atlas = atlas.crop(with_margin(reached, atlas.image.grid))
    try:
        warp = deform(fixed, atlas.image.channel(0), matrix, backend, EFFORTS[effort])
    except RegistrationError as error:
        return str(error)
    return judged(fixed.array, atlas.warped(warp.indices(fixed.grid, atlas.image.grid), label_count), label_count)
