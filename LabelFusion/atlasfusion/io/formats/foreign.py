"""Files that cannot be read here: their format needs a package that is missing, or is one that we know and do not read.

The second kind is refused by its format's name, and not passed over. Listing a library uses this, so it needs no numpy.
"""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError, bad_input
from ..paths import folded, image_files, stem, visible


def require_package(path: object, module: str, package: str = "") -> Any:
    """Import the module that a file's format needs, or refuse the file. `package` is its name for pip, if another."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module
        remedy = f"Install it with 'pip install {package}', or use NRRD files"
        raise bad_input(path, f"this format needs the package {package}", remedy) from None


@dataclass(frozen=True)
class _Format:
    suffixes: str
    """Separated by spaces."""
    name: str
    remedy: str
    surely_a_scan: bool = True
    """False if such a file may as well be a scan's companion, or something else."""


_UNPACK = "Unpack it"
_FIJI = "Open it in Fiji, and save it as NRRD or TIFF"
_SLICER = "Open it in Slicer, and save it as NRRD"
_FILL = "Fill it on the scan's grid, as with Slicer's Segmentations module, and save that as .seg.nrrd"
_WITH_GEOMETRY = "Save the array as NIfTI or NRRD, with its voxel size and orientation"

_FORMATS = (
    _Format(".nii.bz2 .nii.zst .nii.xz .nii.zip", "NIfTI, packed with something other than gzip", _UNPACK),
    _Format(".nrrd.gz .mha.gz .mgh.gz .mnc.bz2 .dcm.gz .tif.gz", "an image that was packed once more", _UNPACK),
    _Format(".par .xmlrec", "a Philips PAR/REC scan", "Convert it to NIfTI, as with dcm2niix"),
    _Format("+orig.head +tlrc.head +acpc.head", "an AFNI data set", "Convert it with 3dAFNItoNIFTI"),
    _Format(".mif .mif.gz .mih", "an MRtrix image", "Convert it to NIfTI with mrconvert"),
    _Format(".v", "an ECAT scan", "Convert it to NIfTI, as with dcm2niix"),
    _Format(".hv .h33", "an Interfile scan", "Convert it to NIfTI, as with MedCon"),
    _Format(".vmr", "a BrainVoyager scan", "Export it from BrainVoyager as NIfTI"),
    _Format(".fdf", "a Varian FDF scan", "Convert it to NIfTI"),
    _Format(".aim .isq", "a Scanco scan", "Export it as DICOM or NIfTI"),
    _Format(".am", "an Amira file", "Export it from Amira as NIfTI"),
    _Format(".vti", "a VTK XML image", _SLICER),
    _Format(".czi .nd2 .lif .oib .oir .ims .dm3 .dm4", "in a microscope's own format", _FIJI),
    _Format(".svs .ndpi .mrxs .scn", "a whole slide", "Export the region that you need as TIFF, as with QuPath"),
    _Format(".zarr .n5", "a Zarr or N5 store", _FIJI),
    _Format(".webp .heic .avif .jxl .psd .xcf", "a kind of picture that is not read", "Save it as PNG", False),
    _Format(".brik .brik.gz", "the voxels of an AFNI data set", "Convert it with 3dAFNItoNIFTI", False),
    _Format(".raw .img .img.gz", "bare voxels, without a header", "Give the header that belongs to it", False),
    _Format(".npy .npz", "a NumPy array", _WITH_GEOMETRY, False),
    _Format(".mat", "a MATLAB file", _WITH_GEOMETRY, False),
    _Format(".h5 .hdf5", "an HDF5 file", _WITH_GEOMETRY, False),
    _Format(".stl .obj .ply .vtp .gii", "a surface mesh", _FILL, False),
    _Format(".roi .geojson .svg", "a drawing of outlines", "Export it as a PNG mask of the scan's size", False),
    _Format(".mrml", "a Slicer scene", "Give the files that it refers to, or save it as one .mrb bundle", False),
    _Format(".zip .tar .tar.gz .tgz .7z .rar", "an archive", _UNPACK, False),
)


def _format_of(path: Path) -> tuple[_Format, str] | None:
    """Find a file's format, with the suffix that tells it."""
    name = path.name.lower()
    matches = ((known, suffix) for known in _FORMATS for suffix in known.suffixes.split() if name.endswith(suffix))
    return next(matches, None)


def refusal(path: Path) -> InputError | None:
    """Word a refusal with the file's format and the remedy. None if its suffix is not among those above."""
    found = _format_of(path)
    if found is None:
        return None
    known, suffix = found
    return bad_input(path, f"it is {known.name} ({suffix}), which AtlasFusion cannot read", known.remedy)


def foreign_scans(folder: Path) -> list[Path]:
    """List the files that are surely scans in such a format, unless a converted namesake lies beside them."""
    converted = {folded(stem(path)) for path in image_files(folder)}
    scans = []
    for path in visible(folder):
        if found := _format_of(path):
            known, suffix = found
            if known.surely_a_scan and folded(path.name[: -len(suffix)]) not in converted:
                scans.append(path)
    return scans
