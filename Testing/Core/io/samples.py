"""Small files for the tests in this folder, written by SimpleITK and nibabel rather than by the package."""

import os
import shutil
import subprocess

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.io.formats.images import load_image
from support import array

VALUES = np.random.default_rng(0).integers(0, 200, (5, 6, 7)).astype(np.int16)
PATIENT, SERIES = "Doe^Jane", "1.2.826.0.1.3680043.2.1125.77.1"


def oblique(values=VALUES):
    """Thick, turned and off centre."""
    result = sitk.GetImageFromArray(values)
    result.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.3, 2.0, -1).GetMatrix())
    result.SetSpacing((0.5, 0.75, 4))
    result.SetOrigin((10, -20, 30))
    return result


def ras(picture):
    """The affine that nibabel should have, from where ITK puts four voxels."""
    points = np.array([picture.TransformIndexToPhysicalPoint(i) for i in ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0))])
    points = points * (-1, -1, 1)
    return np.vstack([np.column_stack([*(points[:3] - points[3]), points[3]]), (0, 0, 0, 1)])


def write_nifti(path, values, qform=None, sform=None, codes=(1, 1)):
    stored = nibabel.Nifti1Image(values.T, None)
    stored.header.set_qform(qform, codes[0] * (qform is not None))
    stored.header.set_zooms(nibabel.affines.voxel_sizes(sform if qform is None else qform))
    stored.header.set_sform(sform, codes[1] * (sform is not None))
    nibabel.save(stored, path)
    return path


def write_series(folder, volume, series=SERIES, tags=None, compress=False):
    """One file per slice, under names that are not in the slices' order. Gives the files in that order."""
    assert not compress or min(volume.GetSize()[:2]) >= 64, "GDCM's encoder corrupts the heap on smaller slices"
    folder.mkdir(parents=True, exist_ok=True)
    direction, writer = np.reshape(volume.GetDirection(), (3, 3)), sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    writer.SetImageIO("GDCMImageIO")
    writer.SetUseCompression(compress)
    files = []
    for k, number in enumerate(np.random.default_rng(1).permutation(volume.GetDepth())):
        fields = {
            "0008|0060": "CT",
            "0008|103e": "Thorax",
            "0010|0010": PATIENT,
            "0020|000e": series,
            "0020|0011": series[-1],
            "0020|0013": str(number),
            "0020|0032": "\\".join(f"{x:.6f}" for x in volume.TransformIndexToPhysicalPoint((0, 0, k))),
            "0020|0037": "\\".join(f"{x:.8f}" for x in direction.T[:2].ravel()),
            **(tags(k) if tags else {}),
        }
        one = sitk.GetImageFromArray(array(volume)[k])
        one.SetSpacing(volume.GetSpacing()[:2])
        for key, value in fields.items():
            one.SetMetaData(key, value)
        files.append(folder / f"DOE_JANE.{series[-1]}.{number}")
        writer.SetFileName(str(files[-1]))
        writer.Execute(one)
    return files


def run_program(name, *arguments, data=None):
    """One of Debian's programs, as an independent writer. Only outside CI may it be missing."""
    if not shutil.which(name) and not os.environ.get("CI"):
        pytest.skip(f"needs {name}")
    return subprocess.run([name, *map(str, arguments)], input=data, check=True, capture_output=True).stdout


def voted(scans, atlases, **options):
    """The quickest way from files to a result."""
    return atlasfusion.segment(scans, atlases=atlases, registered=True, method="vote", kernels="numpy", **options)


def image_and_frame(path):
    loaded = load_image(path)
    return loaded.image, loaded.frame


def refused(words):
    return pytest.raises(atlasfusion.InputError, match=words)
