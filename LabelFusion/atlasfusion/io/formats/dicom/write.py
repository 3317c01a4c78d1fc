"""Writing a DICOM SEG, and what an RT Structure Set shares with it: the patient, a new series, and codes."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .... import __version__
from ....data.structure import Structure
from ....errors import bad_input
from ....geometry.grid import Array, Box, Volume, is_empty, pasted, whole
from ....geometry.resample import resample_nearest
from ...paths import written_whole
from .files import parsing
from .series import source_slices
from .slices import Slice

# The standard counts characters. Many programs count bytes, so that is done here.
SHORT_STRING, LONG_STRING, SHORT_TEXT = 16, 64, 1024


def printable(text: str) -> str:
    """Control characters and halves of characters become spaces, and the ends are trimmed."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+", " ", text).strip()


def one_line(text: str) -> str:
    """For a string field, in which a backslash would start a second value."""
    return printable(text).replace("\\", "/")


def clipped(text: str, most_bytes: int) -> str:
    """As much as fits in so many bytes of UTF-8."""
    return text.encode()[:most_bytes].decode(errors="ignore").rstrip()


if TYPE_CHECKING:
    from pydicom import Dataset

PROGRAM = "AtlasFusion"
_IMPLEMENTATION_UID = "2.25.276860958985075333478794544015926665320"
_SERIES_NUMBER = 900
_REFERRED_TO = ("SOPClassUID", "SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID", "FrameOfReferenceUID")
# Type 2: they must be present, and may be empty. Anonymizers often remove them.
_ALWAYS_COPIED = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate", "StudyTime",
    "StudyID", "AccessionNumber", "ReferringPhysicianName", "FrameOfReferenceUID", "PositionReferenceIndicator",
)  # fmt: skip
_COPIED_IF_PRESENT = (
    "IssuerOfPatientID", "StudyDescription",
    "PatientIdentityRemoved", "DeidentificationMethod", "DeidentificationMethodCodeSequence",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Content:
    """The structures to write. Both tables are by label value."""

    structures: Mapping[int, Structure]
    names: Mapping[int, str]
    """Distinct, and fit for a long string."""
    masks: Callable[[], Iterator[tuple[int, Volume]]]
    """Of the structures that have voxels, each with background all round."""
    edited: bool

    @property
    def algorithm_type(self) -> str:
        return "SEMIAUTOMATIC" if self.edited else "AUTOMATIC"

    def full_name(self, value: int) -> str:
        """For a description: the structure's own name where `names` had to change it, and else nothing."""
        name = self.structures[value].name
        return "" if name == self.names[value] else clipped(printable(name), SHORT_TEXT)


@dataclass(frozen=True, eq=False)
class Section:
    """The part of a structure that lies on one slice."""

    index: int
    """Of the slice in its series."""
    box: Box
    pixels: Array
    """(rows, columns) within the box."""


@dataclass(frozen=True)
class Codes:
    """A Slicer terminology entry as DICOM code items. A part that it lacks is None."""

    category: Dataset | None = None
    type: Dataset | None = None
    region: Dataset | None = None


def read_source(scan: Path) -> list[Slice]:
    """A scan's slices in spatial order, with all that an export must refer to."""
    slices = source_slices(scan)
    remedy = "Use the series as the archive keeps it, or export masks or stl"
    if not all(one.placed for one in slices):
        raise bad_input(scan, "its DICOM headers do not say where its slices lie in the patient", remedy)
    # Values are parsed when they are first asked for, so all that the writers use are asked for here.
    with parsing(scan):
        _patient_and_study(slices[0].dataset)
        for keyword in _REFERRED_TO:
            if not all(one.dataset.get(keyword) for one in slices):
                cause = f"its DICOM headers lack the {keyword}, which an RT Structure Set or a SEG must refer to"
                raise bad_input(scan, cause, remedy)
        if len({(one.dataset.SeriesInstanceUID, one.dataset.FrameOfReferenceUID) for one in slices}) > 1:
            cause = "its slices have several series or frame of reference UIDs, and an export can refer to only one"
            raise bad_input(scan, cause, remedy)
    return slices


def sections(content: Content, source: Sequence[Slice]) -> dict[int, list[Section]]:
    """By label value. Each pixel of the scan's own slices takes the value of the nearest voxel.

    That is an exact copy, unless the work was done on another grid, as for a tilted gantry or uneven gaps.
    """
    grids = [one.grid() for one in source]
    found: dict[int, list[Section]] = {value: [] for value in content.structures}
    for value, mask in content.masks():
        corners = mask.grid.corners()
        for index, grid in enumerate(grids):
            box = grid.box_around(corners)
            if not is_empty(box):
                pixels = resample_nearest(mask, grid.crop(box))[0]
                if pixels.any():
                    found[value].append(Section(index, box, pixels))
    return found


def item(**fields: Any) -> Dataset:
    """A dataset with these attributes, less those that are None.

    A value of the scan's that breaks the standard is taken as it is, since it must still match the scan.
    """
    from pydicom import DataElement, Dataset, config
    from pydicom.datadict import dictionary_VR

    dataset = Dataset()
    for keyword, value in fields.items():
        if value is not None:
            dataset.add(DataElement(keyword, dictionary_VR(keyword), value, validation_mode=config.IGNORE))
    return dataset


def new_uid() -> str:
    """From a random UUID (PS3.5, annex B.2), which needs no registered root."""
    from pydicom.uid import generate_uid

    return generate_uid(prefix=None)


def decimals(numbers: Iterable[float]) -> list[str]:
    """Decimal strings, which may have 16 characters."""
    return [f"{round(number, 9) + 0.0:.10g}" for number in numbers]


def reference(one: Slice) -> Dataset:
    dataset = _file_reference(one.dataset)
    if one.frame is not None:
        dataset.ReferencedFrameNumber = one.frame + 1
    return dataset


def file_references(source: Sequence[Slice]) -> list[Dataset]:
    """To each of the scan's files once."""
    headers = {one.dataset.SOPInstanceUID: one.dataset for one in source}
    return list(map(_file_reference, headers.values()))


def _file_reference(header: Dataset) -> Dataset:
    return item(ReferencedSOPClassUID=header.SOPClassUID, ReferencedSOPInstanceUID=header.SOPInstanceUID)


def code(scheme: str, value: str, meaning: str) -> Dataset:
    keyword = "CodeValue" if len(value.encode()) <= SHORT_STRING else "LongCodeValue"
    return item(**{keyword: value}, CodingSchemeDesignator=scheme, CodeMeaning=clipped(meaning, LONG_STRING))


def codes_of(structure: Structure) -> Codes:
    """Slicer's entry is `context~category~type~modifier~context~region~modifier`, with `scheme^value^meaning`."""
    parts = [_parsed_code(part) for part in structure.terminology.split("~")]
    if len(parts) != 7:
        return Codes()
    _, category, kind, modifier, _, region, region_modifier = parts
    if kind and modifier:
        kind.SegmentedPropertyTypeModifierCodeSequence = [modifier]
    if region and region_modifier:
        region.AnatomicRegionModifierSequence = [region_modifier]
    return Codes(category, kind, region)


def _parsed_code(text: str) -> Dataset | None:
    fields = [one_line(field) for field in text.split("^", 2)]
    if len(fields) < 3 or not all(fields) or len(fields[0].encode()) > SHORT_STRING:
        return None
    return code(*fields)


def new_instance(sop_class: str, modality: str, source: Sequence[Slice], content: Content) -> Dataset:
    """The only instance of a new series, in the scan's own study and frame of reference."""
    now = datetime.datetime.now()
    date, time = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    dataset = item(
        SOPClassUID=sop_class,
        SOPInstanceUID=new_uid(),
        InstanceNumber=1,
        InstanceCreationDate=date,
        InstanceCreationTime=time,
        Modality=modality,
        SeriesInstanceUID=new_uid(),
        SeriesNumber=_SERIES_NUMBER,
        SeriesDate=date,
        SeriesTime=time,
        SeriesDescription=f"{PROGRAM}, {content.algorithm_type.lower()}, unapproved",
        Manufacturer=PROGRAM,
        ManufacturerModelName=PROGRAM,
        DeviceSerialNumber="0",
        SoftwareVersions=__version__,
    )
    dataset.update(_patient_and_study(source[0].dataset))
    return dataset


def _patient_and_study(header: Dataset) -> Dataset:
    copied = item(**dict.fromkeys(_ALWAYS_COPIED, ""))
    for keyword in (*_ALWAYS_COPIED, *_COPIED_IF_PRESENT):
        if keyword in header:
            copied.add(_copied(header[keyword]))
    return copied


def _copied(element: Any) -> Any:
    """As text, free of the source's character set."""
    from pydicom import DataElement, Dataset, config

    value = element.value
    if element.VR == "SQ":
        value = [Dataset({inner.tag: _copied(inner) for inner in entry}) for entry in value]
    elif element.VR == "PN" and element.VM == 1:
        value = str(value)
    return DataElement(element.tag, element.VR, value, validation_mode=config.IGNORE)


def save(path: Path, dataset: Dataset, transfer_syntax: str) -> None:
    from pydicom.dataset import FileMetaDataset

    dataset.SpecificCharacterSet = _character_set(dataset)
    dataset.file_meta = FileMetaDataset(
        item(
            TransferSyntaxUID=transfer_syntax,
            ImplementationClassUID=_IMPLEMENTATION_UID,
            ImplementationVersionName=PROGRAM,
        )
    )
    with written_whole(path) as draft:
        dataset.save_as(draft, enforce_file_format=True)


def _character_set(dataset: Dataset) -> str:
    """Latin-1 where that is enough, since some planning systems refuse UTF-8."""
    texts = (str(element.value) for element in dataset.iterall() if element.VR in ("LO", "PN", "SH", "ST", "UC"))
    return "ISO_IR 100" if max("".join(texts)) <= "\xff" else "ISO_IR 192"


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
