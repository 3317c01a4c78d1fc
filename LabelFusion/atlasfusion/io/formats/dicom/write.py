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
from ....geometry.grid import Array, Box, Volume, is_empty
from ....geometry.resample import resample_nearest
from ...paths import written_whole
from .files import parsing
from .series import source_slices
from .slices import Slice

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
_LOSSY_COMPRESSION = ("LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod")
_SEGMENTATION = "1.2.840.10008.5.1.4.1.1.66.4"
_CT_IMAGE = "1.2.840.10008.5.1.4.1.1.2"
# Every segment must have codes. This is what Slicer gives one of which nothing is known.
_TISSUE = ("SCT", "85756007", "Tissue")
_EVEN_GAPS = 0.01
# The standard counts characters. Many programs count bytes, so that is done here.
SHORT_STRING, LONG_STRING, SHORT_TEXT = 16, 64, 1024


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
        """Give a structure's own name where `names` had to change it, and else nothing."""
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


def printable(text: str) -> str:
    """Turn control characters and halves of characters into spaces, and trim the ends."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+", " ", text).strip()


def one_line(text: str) -> str:
    """Fit text for a string field, in which a backslash would start a second value."""
    return printable(text).replace("\\", "/")


def clipped(text: str, most_bytes: int) -> str:
    """Keep as much as fits in so many bytes of UTF-8."""
    return text.encode()[:most_bytes].decode(errors="ignore").rstrip()


def read_source(scan: Path) -> list[Slice]:
    """Read a scan's slices in spatial order, and refuse them unless they have all that an export must refer to."""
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
    """Cut each structure along the scan's own slices, whose pixels take the value of the nearest voxel.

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
    """Make a dataset with these attributes, less those that are None.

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
    """Make a UID from a random UUID (PS3.5, annex B.2), which needs no registered root."""
    from pydicom.uid import generate_uid

    return generate_uid(prefix=None)


def decimals(numbers: Iterable[float]) -> list[str]:
    """Write numbers as decimal strings, which may have 16 characters."""
    return [f"{round(number, 9) + 0.0:.10g}" for number in numbers]


def reference(one: Slice) -> Dataset:
    dataset = _file_reference(one.dataset)
    if one.frame is not None:
        dataset.ReferencedFrameNumber = one.frame + 1
    return dataset


def file_references(source: Sequence[Slice]) -> list[Dataset]:
    """Refer to each of the scan's files once."""
    headers = {one.dataset.SOPInstanceUID: one.dataset for one in source}
    return list(map(_file_reference, headers.values()))


def _file_reference(header: Dataset) -> Dataset:
    return item(ReferencedSOPClassUID=header.SOPClassUID, ReferencedSOPInstanceUID=header.SOPInstanceUID)


def code(scheme: str, value: str, meaning: str) -> Dataset:
    keyword = "CodeValue" if len(value.encode()) <= SHORT_STRING else "LongCodeValue"
    return item(**{keyword: value}, CodingSchemeDesignator=scheme, CodeMeaning=clipped(meaning, LONG_STRING))


def codes_of(structure: Structure) -> Codes:
    """Parse Slicer's entry `context~category~type~modifier~context~region~modifier`, of `scheme^value^meaning`."""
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
    """Begin the only instance of a new series, in the scan's own study and frame of reference."""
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
    """Copy an element as text, free of the source's character set."""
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
    """Choose Latin-1 where that is enough, since some planning systems refuse UTF-8."""
    texts = (str(element.value) for element in dataset.iterall() if element.VR in ("LO", "PN", "SH", "ST", "UC"))
    return "ISO_IR 100" if max("".join(texts)) <= "\xff" else "ISO_IR 192"


def write_seg(path: Path, source: Sequence[Slice], content: Content) -> None:
    """Write a binary DICOM Segmentation (PS3.3, section A.51) on the slices of its scan, with highdicom.

    highdicom refuses many real scans: those that lack a type 2 field, have a date or a sex that breaks the standard,
    round the orientation differently in each slice, or hold several volumes in one file. So it gets plain headers that
    have only the slices' geometry. The scan's own patient, study and UIDs are put in afterwards.
    """
    from highdicom.seg import Segmentation

    if not content.structures:
        raise bad_input(path.name, "a SEG must have at least one segment", "Add a segment, or choose another export")
    on_slices = list(sections(content, source).values())
    labelled = sorted({section.index for own in on_slices for section in own})
    indices = labelled or [0]  # a file cannot be without frames
    series = new_instance(_SEGMENTATION, "SEG", source, content)
    dataset = Segmentation(
        source_images=[_plain_header(source, index) for index in indices],
        pixel_array=_pixels(on_slices, indices, source[0].shape),
        segmentation_type="BINARY",
        segment_descriptions=[_segment(number, value, content) for number, value in enumerate(content.structures, 1)],
        series_instance_uid=series.SeriesInstanceUID,
        series_number=series.SeriesNumber,
        sop_instance_uid=series.SOPInstanceUID,
        instance_number=series.InstanceNumber,
        manufacturer=PROGRAM,
        manufacturer_model_name=PROGRAM,
        software_versions=__version__,
        device_serial_number=series.DeviceSerialNumber,
        content_label="UNAPPROVED",
        content_description=series.SeriesDescription,
        omit_empty_frames=bool(labelled),
    )
    dataset.update(series)
    _refer_to_scan(dataset, source)
    dataset.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence = [_pixel_measures(source)]
    save(path, dataset, dataset.file_meta.TransferSyntaxUID)


def _plain_header(source: Sequence[Slice], index: int) -> Dataset:
    """Describe one slice as a CT image without a patient. Its UID ends in its index."""
    first = source[0]
    header = item(**dict.fromkeys(_ALWAYS_COPIED, ""))
    header.update(
        item(
            SOPClassUID=_CT_IMAGE,
            SOPInstanceUID=f"1.{index}",
            SeriesInstanceUID="1",
            FrameOfReferenceUID="1",
            Rows=first.shape[0],
            Columns=first.shape[1],
            PixelSpacing=decimals(first.pixel_spacing),
            SliceThickness=1,
            ImageOrientationPatient=decimals(first.orientation),
            ImagePositionPatient=decimals(source[index].position),
        )
    )
    if first.dataset.get("LossyImageCompression") == "01":
        header.update(item(**{keyword: first.dataset.get(keyword) for keyword in _LOSSY_COMPRESSION}))
    return header


def _refer_to_scan(dataset: Dataset, source: Sequence[Slice]) -> None:
    """Replace the references to the plain headers by those to the scan's own files and frames."""
    for frame in dataset.PerFrameFunctionalGroupsSequence:
        (derivation,) = frame.DerivationImageSequence
        (plain,) = derivation.SourceImageSequence
        image = reference(source[int(plain.ReferencedSOPInstanceUID.removeprefix("1."))])
        image.PurposeOfReferenceCodeSequence = plain.PurposeOfReferenceCodeSequence
        image.SpatialLocationsPreserved = plain.SpatialLocationsPreserved
        derivation.SourceImageSequence = [image]
    del dataset.SourceImageSequence
    dataset.ReferencedSeriesSequence = [
        item(SeriesInstanceUID=source[0].dataset.SeriesInstanceUID, ReferencedInstanceSequence=file_references(source))
    ]


def _pixels(on_slices: Sequence[Sequence[Section]], indices: Sequence[int], shape: tuple[int, int]) -> Array:
    """Give the segments' numbers on these slices; if any overlap, masks as (slices, rows, columns, segments)."""
    planes = {index: plane for plane, index in enumerate(indices)}
    parts = [
        (segment, np.s_[planes[section.index], section.box[1], section.box[2]], section.pixels > 0)
        for segment, own in enumerate(on_slices)
        for section in own
    ]
    numbers = np.zeros((len(indices), *shape), np.uint16)
    for segment, box, mask in parts:
        numbers[box][mask] = segment + 1
    if np.count_nonzero(numbers) == sum(np.count_nonzero(mask) for *_, mask in parts):
        return numbers
    masks = np.zeros((len(on_slices), *numbers.shape), np.uint8)  # in this order, untouched pages take no memory
    for segment, box, mask in parts:
        masks[segment][box] = mask
    return np.moveaxis(masks, 0, -1)


def _segment(number: int, value: int, content: Content) -> Any:
    from highdicom.color import CIELabColor
    from highdicom.seg import SegmentDescription

    structure = content.structures[value]
    codes = codes_of(structure)
    color = CIELabColor.from_rgb(*(round(255 * channel) for channel in structure.color))
    description = item(
        SegmentNumber=number,
        SegmentLabel=content.names[value],
        SegmentDescription=content.full_name(value) or None,
        SegmentAlgorithmType=content.algorithm_type,
        SegmentAlgorithmName=PROGRAM,
        RecommendedDisplayCIELabValue=list(color.value),
        SegmentedPropertyCategoryCodeSequence=[codes.category or code(*_TISSUE)],
        SegmentedPropertyTypeCodeSequence=[codes.type or code(*_TISSUE)],
        AnatomicRegionSequence=codes.region and [codes.region],
    )
    return SegmentDescription.from_dataset(description)


def _pixel_measures(source: Sequence[Slice]) -> Dataset:
    """Give the scan's spacing. That between slices is left out if it varies: readers take it for a regular grid."""
    grid = source[0].grid()
    normal = grid.affine[2::-1, 0]
    gaps = np.abs(np.diff([normal @ one.position for one in source])) if len(source) > 1 else grid.spacing[:1]
    even = np.ptp(gaps) <= _EVEN_GAPS * gaps.mean()
    return item(
        PixelSpacing=decimals(source[0].pixel_spacing),
        SliceThickness=decimals([gaps.mean() if even else gaps.min()]),
        SpacingBetweenSlices=decimals([gaps.mean()]) if even else None,
    )
