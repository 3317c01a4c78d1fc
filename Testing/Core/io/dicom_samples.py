"""Small DICOM files for the tests, written by pydicom and highdicom rather than by the package."""

import numpy as np
import SimpleITK as sitk
from pydicom import Dataset, FileMetaDataset, uid

from support import array


def item(**fields):
    dataset = Dataset()
    dataset.update(fields)
    return dataset


def save(dataset, path, syntax=uid.ExplicitVRLittleEndian):
    path.parent.mkdir(parents=True, exist_ok=True)
    if not getattr(dataset, "file_meta", {}).get("TransferSyntaxUID"):
        dataset.file_meta = FileMetaDataset(item(TransferSyntaxUID=syntax))
    dataset.save_as(path, enforce_file_format=True)
    return path


def texts(numbers):
    return [f"{number:.6f}" for number in np.ravel(numbers)]


def scan(shape=(9, 20, 24), spacing=(1.0, 1.5, 3.0), angles=(0, 0, 0), seed=0):
    """Noise, off centre."""
    image = sitk.GetImageFromArray(np.random.default_rng(seed).integers(0, 999, shape).astype(np.int16))
    image.SetSpacing(spacing)
    image.SetOrigin((10.25, -20.5, 30))
    image.SetDirection(sitk.Euler3DTransform((0, 0, 0), *angles).GetMatrix())
    return image


def slices(image, positions=None, **fields):
    """A CT series' datasets. `positions` are continuous (x, y, z) indices of the first pixels."""
    study, series, space = (uid.generate_uid() for _ in range(3))
    found = []
    for k, pixels in enumerate(array(image)):
        file = item(
            SOPClassUID=uid.CTImageStorage, Modality="CT", SeriesNumber=2, PatientName="Doe^Jane", PatientID="4711",
            StudyInstanceUID=study, SeriesInstanceUID=series, FrameOfReferenceUID=space,
            **dict.fromkeys(["PatientBirthDate", "PatientSex", "StudyID", "StudyDate", "StudyTime"], ""),
            AccessionNumber="", ReferringPhysicianName="",
        )  # fmt: skip
        index = (0, 0, k) if positions is None else positions[k]
        file.ImagePositionPatient = texts(image.TransformContinuousIndexToPhysicalPoint(list(map(float, index))))
        file.ImageOrientationPatient = texts(np.reshape(image.GetDirection(), (3, 3)).T[:2])
        file.PixelSpacing = texts(image.GetSpacing()[1::-1])
        file.SliceThickness = image.GetSpacing()[2]
        file.file_meta = FileMetaDataset()
        file.set_pixel_data(pixels, "MONOCHROME2", 16)
        file.update(fields)
        found.append(file)
    return found


def save_all(files, folder, prefix="IM"):
    for number, file in enumerate(files):
        save(file, folder / f"{prefix}{number}")
    return folder


def enhanced(image, order, slopes=None):
    """One file with the slices in this order."""
    single = slices(image)
    file = item(SOPClassUID=uid.EnhancedMRImageStorage, Modality="MR", SeriesInstanceUID=uid.generate_uid())
    file.file_meta = FileMetaDataset()
    file.set_pixel_data(array(image)[order], "MONOCHROME2", 16)
    file.SharedFunctionalGroupsSequence = [
        item(
            PixelMeasuresSequence=[item(PixelSpacing=single[0].PixelSpacing)],
            PlaneOrientationSequence=[item(ImageOrientationPatient=single[0].ImageOrientationPatient)],
        )
    ]
    file.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=single[k].ImagePositionPatient)],
            PixelValueTransformationSequence=[item(RescaleSlope=slopes[k], RescaleIntercept=0)] if slopes else [],
        )
        for k in order
    ]
    return file


def box(left, top, right, bottom, z):
    """The outline of the pixels [top:bottom, left:right], as (x, y, z) indices."""
    return [(x - 0.5, y - 0.5, z) for x, y in ((left, top), (right, top), (right, bottom), (left, bottom))]


def structure_set(image, rois, series=(), kind="CLOSED_PLANAR", algorithm="MANUAL"):
    """`rois` are contours by name, each a list of continuous (x, y, z) indices of the image."""
    space = series[0].FrameOfReferenceUID if series else uid.generate_uid()
    file = item(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID=uid.generate_uid(), Modality="RTSTRUCT")
    file.update({"SpecificCharacterSet": "ISO_IR 192", "SeriesInstanceUID": uid.generate_uid()})
    if series:
        file.update({"PatientName": series[0].PatientName, "PatientID": series[0].PatientID})
        images = [item(ReferencedSOPInstanceUID=one.SOPInstanceUID) for one in series]
        referred = item(SeriesInstanceUID=series[0].SeriesInstanceUID, ContourImageSequence=images)
        study = item(RTReferencedSeriesSequence=[referred])
        file.ReferencedFrameOfReferenceSequence = [item(FrameOfReferenceUID=space, RTReferencedStudySequence=[study])]
    file.StructureSetROISequence = [
        item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=space, ROIGenerationAlgorithm=algorithm)
        for number, name in enumerate(rois, 1)
    ]

    def contour(indices):
        points = [image.TransformContinuousIndexToPhysicalPoint(list(map(float, index))) for index in indices]
        return item(ContourGeometricType=kind, NumberOfContourPoints=len(points), ContourData=texts(points))

    file.ROIContourSequence = [
        item(ReferencedROINumber=number, ROIDisplayColor=[255, 0, 51], ContourSequence=list(map(contour, contours)))
        for number, contours in enumerate(rois.values(), 1)
    ]
    file.RTROIObservationsSequence = [item(ReferencedROINumber=number) for number in range(1, len(rois) + 1)]
    return file


def seg(series, masks, kind="BINARY", **options):
    """`masks` are (slices, rows, columns, segments), or a label map."""
    import highdicom as hd

    count = masks.shape[3] if masks.ndim == 4 else int(masks.max())
    organ, kidney = hd.sr.CodedConcept("123037004", "SCT", "Organ"), hd.sr.CodedConcept("64033007", "SCT", "Kidney")
    segments = [
        hd.seg.SegmentDescription(number, f"Part {number}", organ, kidney, "MANUAL") for number in range(1, count + 1)
    ]
    return hd.seg.Segmentation(
        series, masks, kind, segments, uid.generate_uid(), 2, uid.generate_uid(), 1, "none", "none", "1", "1", **options
    )
