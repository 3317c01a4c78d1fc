"""What RT Structure Sets and SEG files share: structures given plane by plane, to be drawn on some grid."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....data.segmentation import Segmentation
from ....data.structure import Structure
from ....data.table import listed
from ....errors import bad_input
from ....geometry.frame import Frame, frame_on
from ....geometry.grid import Array, Box, Grid, transform_points
from ....geometry.sections import Sections, axes_across
from ....limits import MOST_VOXELS

_PIXELS_ACROSS = 512
_PIXEL_SIZES_MM = (0.1, 1.0)


@dataclass(frozen=True, eq=False)
class Region:
    """An ROI or a segment."""

    value: int
    structure: Structure
    sections: Sections
    description: str = ""
    """dcmqi labels a segment by its coded type, such as "Lung", and keeps the name that it had here."""


@dataclass(frozen=True, eq=False)
class Tracing:
    """A file's structures before they are drawn."""

    origin: str
    regions: list[Region]
    hash: str
    space: str
    """Stands for the frame of reference; see `Frame.space`."""
    warnings: list[str]
    grid: Grid | None = None
    """A SEG has one. It may hold only the slices that have labels."""

    def only(self, wanted: Callable[[Structure], bool]) -> Tracing:
        return replace(self, regions=[region for region in self.regions if wanted(region.structure)])

    def named_among(self, names: Collection[str]) -> Tracing:
        """With their descriptions as names, for the structures that other files know by that alone."""
        regions = [
            replace(region, structure=replace(region.structure, name=region.description))
            if region.description in names and region.structure.name not in names
            else region
            for region in self.regions
        ]
        is_distinct = len({region.structure.name for region in regions}) == len(regions)
        return replace(self, regions=regions) if is_distinct else self

    def points(self) -> Array:
        """(3, n) millimetres that span all structures."""
        return np.concatenate([np.empty((3, 0)), *(region.sections.points for region in self.regions)], axis=1)

    def alone(self) -> Segmentation:
        """On a grid of its own, for want of the scan's."""
        return replace(self.drawn_on(frame_on(self.grid or grid_around([self]))), drawn_on=self.drawn_on)

    def drawn_on(self, frame: Frame) -> Segmentation:
        """On a scan's grid. Refused unless some structure lies mostly within it."""
        warnings = [*self.warnings, *self._placement(frame)]
        filled_in = []
        lost = []

        def masks() -> Iterator[tuple[int, Structure, Box, Array]]:
            for region in self.regions:
                drawing = region.sections.draw(frame.stored, frame.acquired)
                if drawing.filled_in:
                    filled_in.append(region.structure.name)
                if region.sections.planes and not drawing.mask.any() and _share_within(region, frame.stored) == 1:
                    lost.append(region.structure.name)
                yield region.value, region.structure, drawing.box, drawing.mask

        drawn = self.hash + repr([region.value for region in self.regions])
        segmentation = Segmentation.from_masks(self.origin, frame, masks(), hashlib.sha256(drawn.encode()).hexdigest())
        if filled_in:
            warnings.append(f"Slices without a contour were skipped regularly, and filled in: {listed(filled_in)}.")
        if lost:
            warnings.append(f"Too small to hold the centre of any voxel, and so left empty: {listed(lost)}.")
        return replace(segmentation, warnings=tuple(warnings))

    def _placement(self, frame: Frame) -> Iterator[str]:
        shares = [(region, _share_within(region, frame.stored)) for region in self.regions if region.sections.planes]
        if shares and max(share for _, share in shares) < 0.5:
            distance = np.linalg.norm(self.points().mean(axis=1) - frame.stored.centre)
            cause = f"its structures lie outside the image, {distance:.3g} mm from its centre"
            raise bad_input(self.origin, cause, "Give the scan that they were drawn on")
        if self.space and frame.space and self.space != frame.space:
            yield "The labels name another DICOM frame of reference than the scan. Check that they were drawn on it."
        if beyond := [region.structure.name for region, share in shares if share < 0.99]:
            yield f"Reaching beyond the image, and cut off there: {listed(beyond)}."


def _share_within(region: Region, grid: Grid) -> float:
    """Of its points. An outline may run along the image's very edge."""
    indices = transform_points(np.linalg.inv(grid.affine), region.sections.points)
    slack = np.array([[0.6], [1.0], [1.0]])
    return float(((indices >= -slack) & (indices <= np.array(grid.shape)[:, None] - 1 + slack)).all(axis=0).mean())


def grid_around(tracings: Sequence[Tracing]) -> Grid:
    """A grid for contours that come without a scan.

    Its slices are the planes of the most finely drawn structure. Its pixels are 1 mm, or finer for a small region.
    """
    drawn = [region.sections for tracing in tracings for region in tracing.regions if region.sections.planes]
    if not drawn:
        return Grid((2, 2, 2), np.eye(4))
    finest = min(drawn, key=lambda sections: (round(sections.spacing.gap, 2) or np.inf, -len(sections.planes)))
    axes = axes_across(finest.normal)
    points = axes.T @ np.concatenate([sections.points for sections in drawn], axis=1)
    pixel = float(np.clip(np.ptp(points[1:], axis=1).max() / _PIXELS_ACROSS, *_PIXEL_SIZES_MM))
    affine = np.eye(4)
    affine[:3, :3] = axes * (finest.spacing.gap or 1.0, pixel, pixel)
    affine[:3, 3] = finest.planes[0].points.mean(axis=1)
    return extended(Grid((1, 1, 1), affine), tracings, margin=1)


def extended(grid: Grid, tracings: Sequence[Tracing], margin: int = 0) -> Grid:
    """The same lattice, grown until it holds the structures and this many voxels around them."""
    points = np.concatenate([tracing.points() for tracing in tracings], axis=1)
    if not points.size:
        return grid
    indices = transform_points(np.linalg.inv(grid.affine), points)
    low = np.minimum(np.floor(indices.min(axis=1) + 0.51) - margin, 0)
    high = np.maximum(np.ceil(indices.max(axis=1) + 0.49) + margin, grid.shape)
    if np.prod(high - low) > MOST_VOXELS // 4:
        raise bad_input(tracings[0].origin, "a grid that holds its structures is too large", "Give the scan as well")
    return grid.crop(tuple(slice(int(start), int(stop)) for start, stop in zip(low, high, strict=True)))
