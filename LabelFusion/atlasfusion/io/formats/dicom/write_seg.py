"""Writing a binary DICOM Segmentation (PS3.3, section A.51) on the slices of its scan.

Frames are made one at a time and kept as bits, so hundreds of overlapping structures need little memory.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....geometry.grid import pasted, whole
from .slices import Slice
from .write_common import (
    PROGRAM,
    Content,
    Section,
    code,
    codes_of,
    decimals,
    file_references,
    item,
    new_instance,
    new_uid,
    reference,
    save,
    sections,
)

if TYPE_CHECKING:
    from pydicom import Dataset

_SEGMENTATION = "1.2.840.10008.5.1.4.1.1.66.4"
_EXPLICIT_LITTLE_ENDIAN = "1.2.840.10008.1.2.1"
# Every segment must have codes. This is what Slicer gives one of which nothing is known.
_TISSUE = ("SCT", "85756007", "Tissue")
_SOURCE_IMAGE = ("DCM", "121322", "Source image for image processing operation")
_DERIVATION = ("DCM", "113076", "Segmentation")
_EVEN_GAPS = 0.01
_XYZ_FROM_RGB = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def write_seg(path: Path, source: Sequence[Slice], content: Content) -> None:
    """Segments are numbered from 1, as the standard demands. Slices that a segment misses get no frame."""
    dataset = new_instance(_SEGMENTATION, "SEG", source, content)
    dataset.update(_image_attributes(source))
    dataset.update(_dimensions())
    dataset.ContentDate = dataset.SeriesDate
    dataset.ContentTime = dataset.SeriesTime
    dataset.ContentLabel = "UNAPPROVED"
    dataset.ContentDescription = dataset.SeriesDescription
    dataset.ContentCreatorName = ""
    dataset.ReferencedSeriesSequence = [
        item(SeriesInstanceUID=source[0].dataset.SeriesInstanceUID, ReferencedInstanceSequence=file_references(source))
    ]
    numbers = {value: number for number, value in enumerate(content.structures, 1)}
    dataset.SegmentSequence = [_segment(number, value, content) for value, number in numbers.items()]
    dataset.SharedFunctionalGroupsSequence = [_shared_geometry(source)]

    frames = list(_frames(source, content))
    ranks = {index: rank for rank, index in enumerate(sorted({section.index for _, section in frames}), 1)}
    dataset.NumberOfFrames = len(frames)
    dataset.PerFrameFunctionalGroupsSequence = [
        _frame_description(numbers[value], ranks[section.index], source[section.index]) for value, section in frames
    ]
    shape = (1, *source[0].shape)
    all_sections = [section for _, section in frames]
    dataset.SegmentsOverlap = "YES" if _overlap(all_sections, shape) else "NO"
    dataset.add_new("PixelData", "OB", _packed(all_sections, shape))
    save(path, dataset, _EXPLICIT_LITTLE_ENDIAN)


def _frames(source: Sequence[Slice], content: Content) -> Iterator[tuple[int, Section]]:
    """With their label values. An empty structure gets one blank frame, since a file cannot be without frames."""
    blank = Section(0, whole((1, 1, 1)), np.zeros((1, 1), np.uint8))
    for value, on_slices in sections(content, source).items():
        for section in on_slices or [blank]:
            yield value, section


def _packed(frames: Sequence[Section], shape: tuple[int, ...]) -> bytes:
    """One bit a pixel, with no gap between frames. Eight frames always fill whole bytes."""
    packed = []
    for start in range(0, len(frames), 8):
        pixels = [pasted(frame.pixels, frame.box, shape) for frame in frames[start : start + 8]]
        packed.append(np.packbits(pixels, bitorder="little").tobytes())
    return b"".join(packed)


def _overlap(frames: Sequence[Section], shape: tuple[int, ...]) -> bool:
    by_slice: dict[int, list[Section]] = {}
    for frame in frames:
        by_slice.setdefault(frame.index, []).append(frame)
    for on_slice in by_slice.values():
        counts = np.zeros(shape, np.uint16)
        for frame in on_slice:
            counts[frame.box] += frame.pixels
        if counts.max() > 1:
            return True
    return False


def _image_attributes(source: Sequence[Slice]) -> Dataset:
    header = source[0].dataset
    lossy = header.get("LossyImageCompression") == "01"
    return item(
        ImageType=["DERIVED", "PRIMARY"],
        SegmentationType="BINARY",
        Rows=source[0].shape[0],
        Columns=source[0].shape[1],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        PixelRepresentation=0,
        BitsAllocated=1,
        BitsStored=1,
        HighBit=0,
        LossyImageCompression="01" if lossy else "00",
        LossyImageCompressionRatio=header.get("LossyImageCompressionRatio") if lossy else None,
        LossyImageCompressionMethod=header.get("LossyImageCompressionMethod") if lossy else None,
    )


def _dimensions() -> Dataset:
    """Frames are indexed by segment, and then by position."""
    uid = new_uid()
    pointers = {
        "ReferencedSegmentNumber": "SegmentIdentificationSequence",
        "ImagePositionPatient": "PlanePositionSequence",
    }
    return item(
        DimensionOrganizationSequence=[item(DimensionOrganizationUID=uid)],
        DimensionIndexSequence=[
            item(
                DimensionOrganizationUID=uid,
                DimensionIndexPointer=attribute,
                FunctionalGroupPointer=group,
                DimensionDescriptionLabel=attribute,
            )
            for attribute, group in pointers.items()
        ],
    )


def _segment(number: int, value: int, content: Content) -> Dataset:
    structure = content.structures[value]
    codes = codes_of(structure)
    return item(
        SegmentNumber=number,
        SegmentLabel=content.names[value],
        SegmentDescription=content.full_name(value) or None,
        SegmentAlgorithmType=content.algorithm_type,
        SegmentAlgorithmName=PROGRAM,
        RecommendedDisplayCIELabValue=_cielab(structure.color),
        SegmentedPropertyCategoryCodeSequence=[codes.category or code(*_TISSUE)],
        SegmentedPropertyTypeCodeSequence=[codes.type or code(*_TISSUE)],
        AnatomicRegionSequence=codes.region and [codes.region],
    )


def _cielab(color: Sequence[float]) -> list[int]:
    """From sRGB in 0..1 to CIE L*a*b* in 16 bits (PS3.3, section C.10.7.1.1), with sRGB's own white."""
    rgb = np.array(color)
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = _XYZ_FROM_RGB @ linear / _XYZ_FROM_RGB.sum(axis=1)
    x, y, z = np.where(xyz > (6 / 29) ** 3, np.cbrt(xyz), xyz / (3 * (6 / 29) ** 2) + 4 / 29)
    shares = ((116 * y - 16) / 100, (500 * (x - y) + 128) / 255, (200 * (y - z) + 128) / 255)
    return [round(0xFFFF * float(share)) for share in shares]


def _shared_geometry(source: Sequence[Slice]) -> Dataset:
    grid = source[0].grid()
    normal = grid.affine[2::-1, 0]
    gaps = np.abs(np.diff([normal @ one.position for one in source])) if len(source) > 1 else grid.spacing[:1]
    # Readers take a stated spacing to mean a regular grid.
    even = np.ptp(gaps) <= _EVEN_GAPS * gaps.mean()
    measures = item(
        PixelSpacing=decimals(source[0].pixel_spacing),
        SliceThickness=decimals([gaps.mean() if even else gaps.min()]),
        SpacingBetweenSlices=decimals([gaps.mean()]) if even else None,
    )
    orientation = item(ImageOrientationPatient=decimals(source[0].orientation))
    return item(PixelMeasuresSequence=[measures], PlaneOrientationSequence=[orientation])


def _frame_description(number: int, rank: int, one: Slice) -> Dataset:
    image = reference(one)
    image.PurposeOfReferenceCodeSequence = [code(*_SOURCE_IMAGE)]
    image.SpatialLocationsPreserved = "YES"
    return item(
        DerivationImageSequence=[item(SourceImageSequence=[image], DerivationCodeSequence=[code(*_DERIVATION)])],
        FrameContentSequence=[item(DimensionIndexValues=[number, rank])],
        PlanePositionSequence=[item(ImagePositionPatient=decimals(one.position))],
        SegmentIdentificationSequence=[item(ReferencedSegmentNumber=number)],
    )
