"""Scans to export onto, and readers of the exports that share no code with the package."""

import os
import shutil
import subprocess

import highdicom
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pydicom.uid import CTImageStorage, EnhancedMRImageStorage, generate_uid

from atlasfusion.data.structure import Structure, default_structure
from atlasfusion.io.outputs.exports import Exportable, export_labels
from Core.io.dicom_samples import item, save, texts
from support import array

SHAPE = (4, 7, 9)
THREE = {value: default_structure(value) for value in (1, 2, 300)}
PATIENT = {
    "PatientName": "Müller^Zoë",
    "PatientID": "P-17",
    "PatientBirthDate": "19500102",
    "PatientSex": "F",
    "StudyDate": "20200304",
    "StudyTime": "101112",
    "StudyID": "5",
    "AccessionNumber": "A9",
    "ReferringPhysicianName": "",
    "PositionReferenceIndicator": "",
}


def _noise(seed):
    """Dense enough for holes, islands within them, and pieces that touch at a corner."""
    random = np.random.default_rng(seed)
    return random.choice([0, *THREE], SHAPE, p=random.dirichlet([1, 4, 1, 0.3])).astype(np.uint16)


label_maps = arrays(np.uint16, SHAPE, elements=st.sampled_from([0, *THREE])) | st.integers(0, 10**6).map(_noise)


def named(*names):
    return {value: Structure(name, (1, 0, 0)) for value, name in enumerate(names, 1)}


def nested_rings():
    """A ring in the hole of a ring, with another structure between them, a single voxel, and the image's edge."""
    values = np.zeros((5, 17, 19), np.uint16)
    for inset, value in enumerate((1, 1, 2, 1, 0, 1, 0, 2)):
        values[1:4, inset : 17 - inset, inset : 17 - inset] = value
    values[4, 3, 18] = 300
    return values


def needs(program):
    if not shutil.which(program):
        assert not os.environ.get("CI"), f"CI must have {program}"
        pytest.skip(f"needs {program} on PATH")
    return program


def voxel_centres(volume):
    """(z, y, x, 3) in millimetres."""
    geometry = (volume.GetSize(), volume.GetOrigin(), volume.GetSpacing(), volume.GetDirection())
    return array(sitk.PhysicalPointSource(sitk.sitkVectorFloat64, *geometry))


def write_dicom(folder, volume, patient=PATIENT, positions=None, enhanced=False, character_set="ISO_IR 100"):
    """A CT series, or one enhanced MR file, with its slices out of order. Gives the scan's path."""
    folder.mkdir(parents=True)
    values = array(volume).astype(np.int16)
    positions = voxel_centres(volume)[:, 0, 0] if positions is None else positions
    order = np.random.default_rng(2).permutation(len(values)).tolist()
    places = [item(ImagePositionPatient=texts(positions[k])) for k in order]
    cosines = np.reshape(volume.GetDirection(), (3, 3)).T[:2].ravel()
    orientation = item(ImageOrientationPatient=[f"{x:.9f}" for x in cosines])
    measures = item(PixelSpacing=texts(volume.GetSpacing()[1::-1]))
    measures.SliceThickness = f"{volume.GetSpacing()[2]:.6f}"
    shared = {
        **patient,
        **{keyword: generate_uid() for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")},
        **{"Rows": values.shape[1], "Columns": values.shape[2], "SpecificCharacterSet": character_set},
        **{"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 1, "SamplesPerPixel": 1},
        "PhotometricInterpretation": "MONOCHROME2",
    }

    def write(name, pixels, *parts):
        one = item(**shared, SOPInstanceUID=generate_uid(), PixelData=pixels.tobytes())
        for part in parts:
            one.update(part)
        return save(one, folder / name)

    if enhanced:
        frames = item(SOPClassUID=EnhancedMRImageStorage, Modality="MR", NumberOfFrames=len(order))
        frames.SharedFunctionalGroupsSequence = [
            item(PixelMeasuresSequence=[measures], PlaneOrientationSequence=[orientation])
        ]
        frames.PerFrameFunctionalGroupsSequence = [item(PlanePositionSequence=[place]) for place in places]
        return write("frames.dcm", values[order], frames)
    kind = item(SOPClassUID=CTImageStorage, Modality="CT", RescaleSlope=1, RescaleIntercept=0)
    for number, (k, place) in enumerate(zip(order, places, strict=True)):
        write(f"{number}.dcm", values[k], kind, place, orientation, measures)
    return folder


def exported(kind, labels, folder, scan=None, structures=THREE):
    exportable = Exportable("scan.nii.gz", labels, structures, [str(scan)] if scan else [], None)
    return [folder / file for file in export_labels([kind], exportable, folder)[kind]]


def faults(file):
    """The errors that dicom3tools finds."""
    report = subprocess.run([needs("dciodvfy"), file], capture_output=True, text=True, errors="replace").stderr
    assert {"RTStructureSet", "Segmentation"} & set(report.splitlines()), report
    return [line for line in report.splitlines() if "Error" in line]


def by_plastimatch(file, like, folder):
    """The masks by name, on the grid of an image."""
    shutil.rmtree(folder / "plastimatch", ignore_errors=True)
    sitk.WriteImage(like, folder / "like.nrrd")
    options = ["--input", file, "--fixed", folder / "like.nrrd", "--output-prefix", f"{folder}/plastimatch/"]
    subprocess.run([needs("plastimatch"), "convert", *options], check=True, capture_output=True)
    return {mask.stem: array(mask) > 0 for mask in (folder / "plastimatch").glob("*.mha")}


def slice_positions(scan):
    """By each slice's UID and frame number, in their order along the normal."""
    headers = [pydicom.dcmread(file) for file in (scan.glob("*.dcm") if scan.is_dir() else [scan])]
    if scan.is_dir():
        cosines = headers[0].ImageOrientationPatient
        places = {(header.SOPInstanceUID, None): header.ImagePositionPatient for header in headers}
    else:
        cosines = headers[0].SharedFunctionalGroupsSequence[0].PlaneOrientationSequence[0].ImageOrientationPatient
        places = {
            (headers[0].SOPInstanceUID, number): group.PlanePositionSequence[0].ImagePositionPatient
            for number, group in enumerate(headers[0].PerFrameFunctionalGroupsSequence, 1)
        }
    normal = np.cross(cosines[:3], cosines[3:])
    return {key: np.array(places[key], float) for key in sorted(places, key=lambda key: normal @ places[key])}


def by_highdicom(file, scan):
    """(slices, rows, columns, segments), found by the references to the scan's slices."""
    segmentation, keys = highdicom.seg.segread(file), list(slice_positions(scan))
    if scan.is_dir():
        uids = [uid for uid, _ in keys]
        return segmentation.get_pixels_by_source_instance(uids, assert_missing_frames_are_empty=True) > 0
    numbers = [number for _, number in keys]
    return segmentation.get_pixels_by_source_frame(keys[0][0], numbers, assert_missing_frames_are_empty=True) > 0


def by_winding(file, scan, like):
    """By ROI number, how many of its contours wind around each pixel of the slices that they refer to."""
    slices = slice_positions(scan)
    to_index = np.linalg.inv(np.reshape(like.GetDirection(), (3, 3)) * like.GetSpacing())
    rows, columns = np.indices(array(like).shape[1:])
    found = {}
    for roi in pydicom.dcmread(file).ROIContourSequence:
        found[roi.ReferencedROINumber] = turns = np.zeros((len(slices), *rows.shape), int)
        for contour in roi.get("ContourSequence", []):
            image = contour.ContourImageSequence[0]
            key = (image.ReferencedSOPInstanceUID, image.get("ReferencedFrameNumber"))
            x, y, z = to_index @ (np.reshape(contour.ContourData, (contour.NumberOfContourPoints, 3)) - slices[key]).T
            assert np.abs(z).max() < 1e-4, "a contour lies on the slice that it refers to"
            rays = (x + 1j * y) - (columns + 1j * rows)[..., None]
            angle = np.angle(np.roll(rays, -1, axis=-1) / rays).sum(axis=-1)
            turns[list(slices).index(key)] += np.abs(np.round(angle / (2 * np.pi))).astype(int)
    return found


def read_stl(file):
    """The normals, and (triangles, 3 corners, xyz)."""
    data = file.read_bytes()
    facets = np.frombuffer(data, np.dtype([("numbers", "<f4", (4, 3)), ("spare", "<u2")]), offset=84)
    assert len(facets) == int.from_bytes(data[80:84], "little") and not data.startswith(b"solid")
    return facets["numbers"][:, 0], facets["numbers"][:, 1:].astype(float)


def winding_in_space(triangles, points):
    """1 within an outward-facing closed surface and 0 outside: its solid angle over 4 pi."""
    a, b, c = np.moveaxis(triangles - points[:, None, None], 2, 0)
    la, lb, lc = (np.linalg.norm(side, axis=-1) for side in (a, b, c))
    below = la * lb * lc + (a * b).sum(-1) * lc + (b * c).sum(-1) * la + (c * a).sum(-1) * lb
    return np.arctan2((a * np.cross(b, c)).sum(-1), below).sum(axis=1) / (2 * np.pi)
