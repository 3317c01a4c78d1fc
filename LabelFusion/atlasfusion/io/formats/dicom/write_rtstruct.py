"""Writing an RT Structure Set (DICOM PS3.3, section A.19) on the slices of its scan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....data.structure import Structure
from ....geometry.grid import Array, transform_points
from .slices import Slice
from .write_common import (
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
from .write_contours import outlines

if TYPE_CHECKING:
    from pydicom import Dataset

_RT_STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"
_STUDY = "1.2.840.10008.3.1.2.3.1"
# With explicit value representations, a contour could have no more than 64 kB.
_IMPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2"


def write_rtstruct(path: Path, source: Sequence[Slice], content: Content) -> None:
    """Each ROI's number is its label value. An empty structure is an ROI without contours."""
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
    """The interpreted type stays empty: a library does not say what is a target, and what an organ at risk."""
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
