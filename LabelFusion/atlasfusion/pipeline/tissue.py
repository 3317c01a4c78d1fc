"""After fusing: trusting the scan over the library, where a structure does not look as it does in the atlases.

Atlases draw every structure that they have, also where it was removed or has collapsed, and they agree with each other
in that. Only the scan can tell.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..data.atlas import AlignedAtlas, Library
from ..data.soft_labels import SoftLabels
from ..data.table import listed
from ..geometry.filters import gaussian_filter, maximum_filter, minimum_filter
from ..geometry.grid import Array, Grid, grow
from ..geometry.intensity import BLACK
from ..geometry.labels import joined_to
from ..measures.quality import subsampling
from ..runtime.spill import Spill, streamed
from .doubts import doubts_about
from .fuse import Fused
from .read import Target

_MOST_EXAMPLES = 5
_LEAST_VOXELS = 50
_LEAST_CORE_VOXELS = 20
_RING_VOXELS = 3
_CAPPED_PERCENTILE = 60

# Intensities are shares of the range, and outlines are shares of the atlases'.
_GROSS_DIFFERENCE = 0.2
_NO_OUTLINE = 0.4
_NO_OUTLINE_BY_ONE_ATLAS = 0.15  # since it may only have missed the structure
_FAINT_OUTLINE = 0.55
_TWINS_DIFFER = 0.04
_TWIN_SIZES = 2
_SHRUNKEN = 0.3  # of the smallest in the library
_LARGE_SHARE = 0.03  # of the labelled volume

_OTHER_RANK = 0.15
_OTHER_FACTOR = 1.5
_OTHER_FACTOR_AMONG_STRUCTURES = 1.2
_CLEAR_OUTLINE = 0.8
_LEAST_SHARE_OF_VOLUME = 0.1

_STRIPPED_SHARE = 0.7  # of what the atlases show, that is labelled
_LEAST_BLANK_SHARE = 0.1
_FLUID_PERCENTILE = 2
_BRIGHTEST_FLUID = 0.7  # of a structure's median
_LEAST_BRIGHTNESS = 0.4
_BIAS_WIDTH = 0.1  # of the region


@dataclass(frozen=True, eq=False)
class _Look:
    """How a structure looks. Each array holds the scan's value, and then each atlas's."""

    voxels: int
    size: float
    """As a share of the smallest in the library. NaN if it reaches the edge of what was segmented."""
    is_bulky: bool
    intensity: Array
    """Its median, with the gain that makes the tissue around the structures equally bright in all."""
    rank: Array
    """The share of that tissue that is darker."""
    spread: float
    """The range of the middle half of its intensities in the scan."""
    outline: float
    """How far it stands out from its surroundings in the scan as it does in the atlases: 1 fully, and 0 not at all."""
    strong_edges: float
    """The same, where the strongest edges count most."""

    @property
    def usual(self) -> float:
        return float(np.median(self.intensity[1:]))

    @property
    def difference(self) -> float:
        return float(self.intensity[0]) - self.usual

    @property
    def log_ratio(self) -> float:
        return float(np.log(max(self.intensity[0], BLACK) / max(self.usual, BLACK)))


def trust_the_scan(target: Target, fused: Fused, library: Library, volumes: Array, erase: bool) -> Fused:
    """Take out what has no tissue in the scan, and warn of that, of another contrast, and of doubts on the atlases.

    `volumes` are the library's, in cubic millimetres by atlas and label. Without `erase`, or in another
    contrast, no label changes.
    """
    alignment = fused.alignment
    image = target.image.crop(alignment.region)
    some = subsampling(image.grid)
    likest = sorted(alignment.atlases, key=lambda name: -alignment.similarity[name])[:_MOST_EXAMPLES]
    atlases = [alignment.atlases[name] for name in likest]
    images = np.array([image.array[0][some], *(atlas.image[0][some] for atlas in streamed(atlases))]).clip(0, 1)
    drawn = np.array([atlas.labels.winner[some] for atlas in streamed(atlases)])
    labels = fused.decision.labels[some]
    grid = image.grid.rescaled(np.array(labels.shape), np.array([own.step for own in some]))

    shown = images[1:] > BLACK
    labelled = np.count_nonzero(shown & (drawn > 0) & (drawn != library.label_count))
    is_stripped = bool(labelled > _STRIPPED_SHARE * shown.sum() and shown.mean() < 1 - _LEAST_BLANK_SHARE)
    smallest = np.where(volumes > 0, volumes, volumes.max()).min(axis=0) / grid.spacing.prod()
    if target.mask is not None or target.exclusions:
        smallest[:] = np.nan
    looks = dict(_looks(images, labels, grid, smallest, is_stripped))
    names = dict(enumerate((structure.name for structure in library.structures.values()), 1))
    absent, doubtful = _missing(looks)
    changed = None if alignment.has_other_contrast else _of_other_contrast(looks)
    erase = erase and not (changed or alignment.has_other_contrast)
    if not erase:
        absent, doubtful = [], absent + doubtful
    warnings = [*fused.warnings, *doubts_about(alignment.atlases, library)]
    if absent:
        warnings.append(
            f"Not drawn, since the scan shows other tissue in its place: {listed([names[k] for k in absent])}. "
            "Check that it was removed or has collapsed."
        )
    if doubtful:
        warnings.append(
            f"Drawn, but it may not be there: {listed([names[k] for k in doubtful])}. It does not look as in the "
            "atlases, so check whether it was removed or is diseased."
        )
    if changed:
        how = "darker" if looks[changed].difference < 0 else "brighter"
        warning = (
            f"The scan seems to have another contrast than the atlases: {names[changed]} is far {how} than in them. "
            "Unless that is disease, the labels are less exact than usual: check them, or use atlases of this contrast."
        )
        alignment = replace(alignment, other_contrast=set(alignment.atlases), warnings=[warning, *alignment.warnings])
    if target.kept is not None:
        alignment = replace(alignment, notes=[*alignment.notes, "It was stripped to the part that the atlases show."])
    if absent:  # else the atlases would count against the result for lacking it
        spill = Spill()
        cleared = {name: _without(absent, atlas, spill) for name, atlas in streamed(alignment.atlases.items())}
        alignment = replace(alignment, atlases=cleared)
    fused = replace(fused, alignment=alignment, warnings=warnings)

    if absent:
        fused = _erased(fused, np.isin(fused.decision.labels, absent))
    if erase and is_stripped:
        fused = _erased(fused, _fluid(image.array[0], fused.decision.labels, images, labels, drawn))
    return fused


def _looks(images: Array, labels: Array, grid: Grid, smallest: Array, is_stripped: bool) -> Iterator[tuple[int, _Look]]:
    """Describe each structure that is not tiny, given the scan and the atlases as (images, z, y, x).

    `smallest` is each label's least size in the library, in voxels.
    """
    thin = 2 * np.minimum(grid.radii(1), 1) + 1
    wide = 2 * np.minimum(grid.radii(_RING_VOXELS), _RING_VOXELS) + 1
    # Around the labels of a stripped atlas there is nothing to compare them with but each other.
    around = labels > 0 if is_stripped else maximum_filter(labels > 0, 2 * wide - 1) & ~maximum_filter(labels > 0, thin)
    around &= (images > BLACK).all(axis=0)
    if not around.any():
        return
    context = np.sort(images[:, around], axis=1)
    levels = context.mean(axis=1)
    gains = np.median(levels[1:]) / levels

    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box is None:
            continue
        is_cut = any(n > 1 and (own.start == 0 or own.stop == n) for own, n in zip(box, labels.shape, strict=True))
        box = grow(box, _RING_VOXELS, labels.shape)
        mask = labels[box] == label
        ring = maximum_filter(mask, wide) & ~maximum_filter(mask, thin)
        if mask.sum() < _LEAST_VOXELS or not ring.any():
            continue
        core = minimum_filter(mask, thin)
        is_bulky = core.sum() >= max(_LEAST_CORE_VOXELS, 0.1 * mask.sum())
        part = images[(slice(None), *box)]
        low, median, high = np.percentile(part[:, core if is_bulky else mask], [25, 50, 75], axis=1)
        rank = np.array([np.searchsorted(own, value) for own, value in zip(context, median, strict=True)])
        steps = median[:, None] - part[:, ring]
        look = _Look(
            voxels=int(mask.sum()),
            size=np.nan if is_cut else mask.sum() / smallest[label],
            is_bulky=is_bulky,
            intensity=gains * median,
            rank=rank / context.shape[1],
            spread=gains[0] * (high - low)[0],
            outline=_outline(steps, gains, _CAPPED_PERCENTILE),
            strong_edges=_outline(steps, gains, 100),
        )
        yield label, look


def _outline(steps: Array, gains: Array, percentile: float) -> float:
    """Regress the scan's steps from a structure to each voxel around it on the atlases' mean steps.

    They are capped at a percentile, so that a bone beside it need not decide alone. A scan that seems brighter than the
    atlases is not dimmed, since it may only have another black level.
    """
    usual = (gains[1:, None] * steps[1:]).mean(axis=0)
    cap = np.percentile(np.abs(usual), percentile)
    usual, own = usual.clip(-cap, cap), (max(gains[0], 1) * steps[0]).clip(-cap, cap)
    return float(np.sum(own * usual) / np.sum(usual**2)) if cap else 1.0


def _missing(looks: Mapping[int, _Look]) -> tuple[list[int], list[int]]:
    """List the structures that are absent, and those that may be.

    An absent one has lost its brightness and its outline, while the others have theirs. If they have not, the scan
    is noisy or the atlases lie in the wrong place. An organ that disease has darkened keeps its strongest edges.
    One that is far too small may be a piece of its neighbour.
    """
    absent, doubtful = [], []
    total = sum(look.voxels for look in looks.values())
    for label, look in looks.items():
        others = [other for other in looks.values() if other is not look]
        to_expect = min(float(np.median([other.outline for other in others] or [_FAINT_OUTLINE])), 1)
        is_large = np.fmax(look.voxels, look.voxels / look.size) > _LARGE_SHARE * total
        if not (look.is_bulky or is_large) or to_expect < _FAINT_OUTLINE:
            continue
        is_other_tissue = abs(look.difference) > _GROSS_DIFFERENCE
        is_faint = is_other_tissue and look.outline < _FAINT_OUTLINE * to_expect
        sizes = [other.size for other in others if other.size > 0]
        is_shrunken = is_large and look.size < _SHRUNKEN * min(float(np.median(sizes or [0])), 1)
        none = _NO_OUTLINE if len(look.intensity) > 2 else _NO_OUTLINE_BY_ONE_ATLAS
        has_no_outline = max(look.outline, look.strong_edges) < none * to_expect
        if is_other_tissue and has_no_outline and (to_expect > _CLEAR_OUTLINE or not others):
            absent.append(label)
        elif is_faint or is_shrunken or _is_unlike_twins(look, others):
            doubtful.append(label)
    return absent, doubtful


def _is_unlike_twins(look: _Look, others: Sequence[_Look]) -> bool:
    """Tell whether a structure differs from those that match it in every atlas, as a gland from its partner."""
    twins = [
        other
        for other in others
        if 1 / _TWIN_SIZES < other.voxels / look.voxels < _TWIN_SIZES
        and np.abs(other.intensity - look.intensity)[1:].max() < _TWINS_DIFFER / 2
    ]
    if not twins or len(look.intensity) < 3:  # in a single atlas, two structures may be alike by chance
        return False
    return all(
        abs(look.difference - twin.difference) > max(_TWINS_DIFFER, 2 * twin.spread)
        and abs(look.difference) > abs(twin.difference)
        for twin in twins
    )


def _of_other_contrast(looks: Mapping[int, _Look]) -> int | None:
    """Find a large structure that has its outline, but another brightness beside its surroundings and the other ones.

    Such is the heart's muscle in a late gadolinium scan. No mapping of intensities gives that, and the patterns still
    correlate well, so registration does not notice it. Structures that all change alike, as marrow does from person to
    person, must do so twice as clearly.
    """
    total = sum(look.voxels for look in looks.values())
    for label, look in looks.items():
        if look.voxels < _LEAST_SHARE_OF_VOLUME * total or look.intensity[0] <= BLACK:  # a mask may have blanked it
            continue
        if max(look.outline, look.strong_edges) < _CLEAR_OUTLINE or abs(look.log_ratio) < np.log(_OTHER_FACTOR):
            continue
        sign = np.sign(look.log_ratio)
        others = np.median([other.log_ratio for other in looks.values() if other is not look] or [look.log_ratio])
        stands_out = sign * (look.log_ratio - others) > np.log(_OTHER_FACTOR_AMONG_STRUCTURES)
        if (sign * (look.rank[0] - look.rank[1:])).min() > _OTHER_RANK * (1 if stands_out else 2):
            return label
    return None


def _fluid(scan: Array, labels: Array, images: Array, some_labels: Array, drawn: Array) -> Array:
    """Find the labelled voxels that are open to the outside, and darker than their structure ever is in the atlases.

    That is the fluid in the wide sulci of a shrunken brain, and with it go the thin membranes beyond it. Brightness
    counts against the structure's own median, and a bias field is divided out. `images`, `some_labels` and the
    atlases' labels `drawn` are on a coarser grid.
    """
    count = int(labels.max()) + 1
    medians = _percentiles(images[0], some_labels, count, 50)
    usual, darkest = (_percentiles(images[1:], drawn, count, percent) for percent in (50, _FLUID_PERCENTILE))
    shares = np.minimum(darkest / np.maximum(usual, BLACK), _BRIGHTEST_FLUID)
    floors = np.where(usual > _LEAST_BRIGHTNESS, medians * shares, 0).astype(np.float32)
    tissue = (floors[some_labels] > 0) & (images[0] > floors[some_labels])
    sigma = _BIAS_WIDTH * np.array(tissue.shape)
    shown, expected = (gaussian_filter(own * tissue, sigma) + BLACK for own in (images[0], medians[some_labels]))
    nearest = np.ix_(*(np.arange(n) * m // n for n, m in zip(labels.shape, tissue.shape, strict=True)))
    outside = joined_to(labels == 0, (labels == 0) | (scan < floors[labels] * (shown / expected)[nearest]))
    return np.asarray((labels > 0) & ~joined_to(minimum_filter(~outside, 3), ~outside))


def _percentiles(values: Array, labels: Array, count: int, percent: float) -> Array:
    """Give a percentile of values in 0..1 for each of so many labels; 0 for the background and for absent ones."""
    levels = 256
    counted = (labels > 0) & (labels < count)
    bins = labels[counted].astype(np.intp) * levels + np.rint(values[counted] * (levels - 1)).astype(np.intp)
    below = np.bincount(bins, minlength=count * levels).reshape(count, levels).cumsum(axis=1)
    return np.asarray((below >= percent / 100 * below[:, -1:]).argmax(axis=1) / (levels - 1))


def _erased(fused: Fused, where: Array) -> Fused:
    """Make voxels background. They get the confidence that their label lacked."""
    decision = fused.decision
    soft = SoftLabels(decision.soft.packed.copy())
    soft.packed[where] = 0
    confidence = np.where(where, np.minimum(decision.confidence, 1 - decision.confidence), decision.confidence)
    return replace(fused, decision=replace(decision, soft=soft, confidence=confidence))


def _without(labels: Sequence[int], atlas: AlignedAtlas, spill: Spill) -> AlignedAtlas:
    soft = SoftLabels(atlas.labels.packed.copy())
    soft.packed[np.isin(soft.winner, labels)] = 0
    return replace(atlas, labels=soft.spilled(spill))
