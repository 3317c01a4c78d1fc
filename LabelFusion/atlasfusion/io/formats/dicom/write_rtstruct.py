"""Writing an RT Structure Set (DICOM PS3.3, section A.19) on the slices of its scan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from ....data.structure import Structure
from ....geometry.grid import Array, transform_points
from .slices import Slice
from .write import (
    PROGRAM,
    Content,
    Section,
    codes_of,
    decimals,
    file_references,
    item,
    new_instance,
    reference,
    save,
    sections,
)

if TYPE_CHECKING:
    from pydicom import Dataset

_RT_STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"
_STUDY = "1.2.840.10008.3.1.2.3.1"
# With explicit value representations, a contour could have no more than 64 kB.
_IMPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2"


def write_rtstruct(path: Path, source: Sequence[Slice], content: Content) -> None:
    """Write one ROI for each structure, numbered by its label value. An empty structure has no contours."""
    dataset = new_instance(_RT_STRUCTURE_SET, "RTSTRUCT", source, content)
    dataset.OperatorsName = ""
    dataset.StructureSetLabel = PROGRAM
    dataset.StructureSetName = dataset.SeriesDescription
    dataset.StructureSetDate = dataset.SeriesDate
    dataset.StructureSetTime = dataset.SeriesTime
    dataset.ApprovalStatus = "UNAPPROVED"
    dataset.ReferencedFrameOfReferenceSequence = [_frame_of_reference(source)]
    dataset.StructureSetROISequence = [
        item(
            ROINumber=value,
            ReferencedFrameOfReferenceUID=dataset.FrameOfReferenceUID,
            ROIName=content.names[value],
            ROIDescription=content.full_name(value) or None,
            ROIGenerationAlgorithm=content.algorithm_type,
            ROIGenerationDescription=f"{PROGRAM} {dataset.SoftwareVersions}",
        )
        for value in content.structures
    ]
    on_slices = sections(content, source)
    dataset.ROIContourSequence = [
        item(
            ReferencedROINumber=value,
            ROIDisplayColor=[round(255 * channel) for channel in structure.color],
            ContourSequence=list(_contours(on_slices[value], source)) or None,
        )
        for value, structure in content.structures.items()
    ]
    dataset.RTROIObservationsSequence = [_observation(*entry) for entry in content.structures.items()]
    save(path, dataset, _IMPLICIT_LITTLE_ENDIAN)


def _frame_of_reference(source: Sequence[Slice]) -> Dataset:
    header = source[0].dataset
    series = item(SeriesInstanceUID=header.SeriesInstanceUID, ContourImageSequence=file_references(source))
    study = item(
        ReferencedSOPClassUID=_STUDY,
        ReferencedSOPInstanceUID=header.StudyInstanceUID,
        RTReferencedSeriesSequence=[series],
    )
    return item(FrameOfReferenceUID=header.FrameOfReferenceUID, RTReferencedStudySequence=[study])


def _observation(value: int, structure: Structure) -> Dataset:
    """Give an ROI its codes. Its interpreted type stays empty: a library does not tell targets from organs at risk."""
    codes = codes_of(structure)
    return item(
        ObservationNumber=value,
        ReferencedROINumber=value,
        RTROIInterpretedType="",
        ROIInterpreter="",
        SegmentedPropertyCategoryCodeSequence=codes.category and [codes.category],
        RTROIIdentificationCodeSequence=codes.type and [codes.type],
        AnatomicRegionSequence=codes.region and [codes.region],
    )


def _contours(on_slices: Sequence[Section], source: Sequence[Slice]) -> Iterator[Dataset]:
    for section in on_slices:
        one = source[section.index]
        to_millimetres = one.grid().crop(section.box).affine
        for polygon in outlines(section.pixels):
            rows, columns = polygon.T
            points = transform_points(to_millimetres, [np.zeros_like(rows), rows, columns])[::-1].T
            contour = item(
                ContourImageSequence=[reference(one)],
                ContourGeometricType="CLOSED_PLANAR",
                NumberOfContourPoints=len(points),
            )
            # As bytes, since pydicom would make an object of each of a million numbers. The file names no type.
            contour.add_new("ContourData", "OB", _encoded(points))
            yield contour


def _encoded(points: Array) -> bytes:
    text = "\\".join(decimals(points.ravel().tolist()))
    return text.ljust(len(text) + len(text) % 2).encode()


# As (row, column) steps. Each is a left turn from the one before, with rows running down the page.
_DOWN, _RIGHT, _UP, _LEFT = range(4)
_STEPS = ((1, 0), (0, 1), (-1, 0), (0, -1))
_LEFT_STRAIGHT_RIGHT = (1, 0, 3)

Edge = tuple[int, int, int]
"""A row, a column and a heading: one pixel's side, from the corner at the top left of that row and column."""


def outlines(mask: Array) -> list[Array]:
    """Outline each piece of a 2D mask, as (corners, 2) of row and column, counted at the pixels' centres.

    A polygon runs along the pixels' sides, so it has the piece's exact area and passes through no centre.
    Readers disagree on whether a contour within another is a hole. So each hole is joined to the outside by a
    channel without width: the keyhole technique of DICOM PS3.3, section C.8.8.6.3.
    """
    padded = np.pad(mask > 0, 1)
    edges = {*_boundary(padded), *_channels(padded)}
    unused = set(edges)
    polygons = []
    for edge in sorted(edges):
        corners = []
        while edge in unused:
            unused.remove(edge)
            following = _following(edge, edges)
            if following[2] != edge[2]:
                corners.append(following[:2])
            edge = following
        if corners:
            polygons.append(np.array(corners) - 1.5)  # one for the padding, and a half from corner to centre
    return polygons


def _boundary(mask: Array) -> Iterator[Edge]:
    """Yield the pixels' sides that have the mask on their left, and background on their right."""
    # The four pixels around each corner.
    south_east = mask
    south_west = np.roll(mask, 1, axis=1)
    north_east = np.roll(mask, 1, axis=0)
    north_west = np.roll(north_east, 1, axis=1)
    sides = {
        _DOWN: south_east & ~south_west,
        _RIGHT: north_east & ~south_east,
        _UP: north_west & ~north_east,
        _LEFT: south_west & ~north_west,
    }
    for heading, starts in sides.items():
        for row, column in np.argwhere(starts).tolist():
            yield row, column, heading


def _channels(mask: Array) -> Iterator[Edge]:
    """Yield the sides that lead from each hole's first corner leftward to the next background, and back.

    That background begins earlier in reading order, so the channels lead from hole to hole to the outside.
    """
    background, _ = ndimage.label(~mask, np.ones((3, 3)))
    for number, (rows, columns) in enumerate(ndimage.find_objects(background)[1:], 2):
        row = rows.start
        column = columns.start + int(np.argmax(background[row, columns] == number))
        while mask[row - 1, column - 1] and mask[row, column - 1]:
            yield row, column, _LEFT
            column -= 1
            yield row, column, _RIGHT


def _following(edge: Edge, edges: set[Edge]) -> Edge:
    """Give the next edge. Turning left where it can keeps apart pieces that touch at a corner, and enters channels."""
    row, column, heading = edge
    down, right = _STEPS[heading]
    choices = ((row + down, column + right, (heading + turn) % 4) for turn in _LEFT_STRAIGHT_RIGHT)
    return next(choice for choice in choices if choice in edges)
