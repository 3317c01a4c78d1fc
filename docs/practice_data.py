"""Write the practice data of the tutorials: python docs/practice_data.py FOLDER

Every scan is AtlasFusion's phantom, and every tracing is simulated. Some have a fault on purpose.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset, FileMetaDataset, uid

from atlasfusion.data.structure import Structure
from atlasfusion.io.formats.images import write_image
from atlasfusion.io.formats.label_names import write_color_table
from atlasfusion.io.formats.segmentations import write_segmentation
from atlasfusion.io.outputs.exports import Exportable, export_labels
from atlasfusion.phantom import RATERS, STRUCTURES, phantom, simulated_rater

SPACING = 3.0
"""In millimetres. Coarse voxels keep each command to a few seconds."""
VISIT_SPACING = 2.0
"""Finer, since a few percent of change must stand clear of the noise."""
YEARLY_ATROPHY = 0.05
OTHER_SIDE = {4: 43, 43: 4, 10: 49, 49: 10, 17: 53, 53: 17}
SPELLINGS = ("{side} {part}", "{Part}_{S}", "{SIDE} {PART}")
"""How each of the archive's planners names a structure."""

person = functools.cache(phantom)
"""The scan and true labels of a seed. Several sets use the same ones."""


def write_library(folder: Path, spacing: float = SPACING) -> None:
    for seed in (1, 2, 3):
        for kind, image in zip(("images", "labels"), person(seed, spacing), strict=True):
            write_image(folder / kind / f"atlas_{seed}.nii.gz", image)
    write_color_table(folder / "labels.ctbl", STRUCTURES)


def write_tracings(folder: Path) -> None:
    """As saved from Segment Editor. In the last, left and right are swapped."""
    for seed in (1, 2, 3, 4, 5):
        scan, labels = person(seed, SPACING)
        if seed == 5:
            labels = sitk.ChangeLabel(labels, OTHER_SIDE)
        write_image(folder / "images" / f"traced_{seed}.nii.gz", scan)
        write_segmentation(folder / "labels" / f"traced_{seed}.seg.nrrd", labels, STRUCTURES)


def write_scans(folder: Path) -> None:
    """The field of view of the last ends within the hippocampi."""
    write_image(folder / "patient_a.nii.gz", person(6, SPACING)[0])
    write_image(folder / "patient_b.nii.gz", person(7, SPACING)[0])
    scan, labels = person(8, SPACING)
    lowest = round(np.nonzero(sitk.GetArrayFromImage(labels) == 17)[0].mean())
    write_image(folder / "patient_c.nii.gz", scan[:, :, lowest:])


def write_untraced(folder: Path) -> None:
    """Write three scans, and a tracing of the first on every third slice, with each structure's first and last."""
    for seed in (1, 2, 3):
        write_image(folder / "untraced" / f"person_{seed}.nii.gz", person(seed, SPACING)[0])
    labels = person(1, SPACING)[1]
    values = sitk.GetArrayFromImage(labels)
    for value in STRUCTURES:
        slices = np.flatnonzero((values == value).any(axis=(1, 2)))
        for number in set(slices[:-1]) - set(slices[::3]):
            values[number][values[number] == value] = 0
    drawn = sitk.GetImageFromArray(values)
    drawn.CopyInformation(labels)
    write_segmentation(folder / "some_slices.seg.nrrd", drawn, STRUCTURES)


def write_visits(folder: Path) -> None:
    write_library(folder / "library", VISIT_SPACING)
    lines = ["subject,date,image"]
    for visit in range(3):
        name = f"s01_{2021 + visit}.nii.gz"
        write_image(folder / name, person(6, VISIT_SPACING, visit, YEARLY_ATROPHY * visit)[0])
        lines.append(f"s01,{2021 + visit}-03-01,{name}")
    (folder / "study.csv").write_text("\n".join(lines) + "\n", "utf-8")


def write_raters(folder: Path) -> None:
    for seed in (1, 2, 3):
        scan, labels = person(seed, SPACING)
        write_image(folder / "images" / f"scan_{seed}.nii.gz", scan)
        for number, rater in enumerate(RATERS):
            tracing = simulated_rater(labels, rater, len(RATERS) * seed + number)
            write_image(folder / "labels" / rater / f"scan_{seed}.nii.gz", tracing)
    write_color_table(folder / "labels.ctbl", STRUCTURES)


def write_archive(folder: Path) -> None:
    """Series with RT Structure Sets, whose names differ and which have an outline of the body too."""
    for seed, spelling in enumerate(SPELLINGS, 1):
        scan, labels = person(seed, SPACING)
        patient = folder / f"case_{seed}"
        write_series(patient / "mr", scan, seed)
        structures = {value: Structure(spelled(one.name, spelling), one.color) for value, one in STRUCTURES.items()}
        body = sitk.BinaryFillhole(sitk.OtsuThreshold(scan, 0, 1)) * 99
        layers = sitk.Compose(labels, body)
        structures[99] = Structure("Body", (0.9, 0.7, 0.6))
        export_labels(
            ["rtstruct"], Exportable("contours.nii", layers, structures, [str(patient / "mr")], None), patient
        )
        (patient / "dicom" / "contours.rtstruct.dcm").rename(patient / "contours.dcm")
        (patient / "dicom").rmdir()


def spelled(name: str, spelling: str) -> str:
    side, part = name.split()
    return spelling.format(side=side, part=part, Part=part.title(), S=side[0], SIDE=side.upper(), PART=part.upper())


def write_series(folder: Path, scan: sitk.Image, number: int) -> None:
    folder.mkdir(parents=True)
    shared = {
        **dict.fromkeys(["PatientBirthDate", "PatientSex", "StudyID", "AccessionNumber", "ReferringPhysicianName"], ""),
        **{key: uid.generate_uid() for key in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")},
        "SOPClassUID": uid.MRImageStorage,
        "Modality": "MR",
        "PatientName": f"Phantom^{number}",
        "PatientID": f"PHANTOM{number}",
        "StudyDate": "20240301",
        "StudyTime": "120000",
        "SeriesNumber": 1,
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [SPACING, SPACING],
        "SliceThickness": SPACING,
    }
    for k, pixels in enumerate(sitk.GetArrayFromImage(scan)):
        file = Dataset()
        file.file_meta = FileMetaDataset()
        file.update({**shared, "InstanceNumber": k + 1})
        file.ImagePositionPatient = list(scan.TransformIndexToPhysicalPoint((0, 0, k)))
        file.set_pixel_data(pixels, "MONOCHROME2", 16)
        file.save_as(folder / f"slice_{k + 1:02}.dcm", enforce_file_format=True)


def main(arguments: list[str]) -> int:
    """Gives the exit code."""
    if len(arguments) != 1 or Path(arguments[0]).exists():
        print("Name one new folder: python docs/practice_data.py practice", file=sys.stderr)
        return 2
    folder = Path(arguments[0])
    write_library(folder / "library")
    write_tracings(folder / "tracings")
    write_scans(folder / "scans")
    write_untraced(folder)
    write_visits(folder / "visits")
    write_raters(folder / "raters")
    write_archive(folder / "archive")
    write_series(folder / "new_patient", person(6, SPACING)[0], 6)
    print(f"The practice data are in {folder}")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
