"""NIfTI-1, NIfTI-2 and Analyze 7.5, through nibabel's headers.

A NIfTI header says twice where the voxels lie (methods 2 and 3 of nifti1.h). The qform is a rotation, the voxel size
`pixdim` and an offset. The sform is any affine. Both lead to RAS, and the choice between them is made here.

ITK's reader lacks NIfTI-2 and SPM's geometry, refuses an sform that is not quite orthogonal, turns NaN into 0, and pads
a truncated file. `nibabel.load` goes by a file's name and not its contents, and alters a header that it finds at fault.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import SimpleITK as sitk

from ...errors import InputError, bad_input
from ...geometry.frame import ras_affine, stored_grid
from ...geometry.grid import Array, translation
from ...limits import MOST_COMPONENTS, MOST_SIDECAR_BYTES
from ..paths import folded, image_suffix, require_file, stem, visible
from .foreign import require_package
from .guard import guarded
from .reading import (
    NO_ORIENTATION,
    LoadedImage,
    first_bytes,
    is_gzip,
    is_sound,
    not_one_image,
    place,
    read_values,
    remember_header,
    remembered_header,
    require_within_limit,
    shear,
    unpacked,
    vector_image,
    voxel_sizes,
)

if TYPE_CHECKING:
    from nibabel import AnalyzeHeader as Header  # the base class of all three

NIFTI_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".hdr.gz")

_QUATERNION = ("quatern_b", "quatern_c", "quatern_d")
_OFFSET = ("qoffset_x", "qoffset_y", "qoffset_z")
_ROWS = ("srow_x", "srow_y", "srow_z")
_NIFTI_GEOMETRY = ("pixdim", "xyzt_units", "qform_code", "sform_code", *_QUATERNION, *_OFFSET, *_ROWS)
_ANALYZE_GEOMETRY = ("pixdim", "orient", "origin")
_ANALYZE_TYPES = ("uint8", "int16", "int32", "float32", "float64")
_LONGEST_AXIS_OF_NIFTI_1 = 2**15 - 1

# The codes of nifti1.h.
_MILLIMETRES_BY_UNIT = {1: 1000.0, 3: 0.001}
_SCANNER = 1
_INTENT_VECTOR = 1007

_ALIKE = 0.005  # of a voxel's size; a quaternion in single precision is no better than about 0.001
_ORTHOGONAL_FOR_ITK = 1e-4
_HALF_TURN_FOR_ITK = 1e-7  # a smaller square of the quaternion's first part counts as 0
_SAME_SIZE = 1e-5

_RAS = {"L": (-1, 0, 0), "A": (0, 1, 0), "P": (0, -1, 0), "S": (0, 0, 1), "I": (0, 0, -1), "R": (1, 0, 0)}
# Where Analyze's axes point, by `orient`: transverse, coronal and sagittal, and then each of them flipped.
_ORIENTATIONS = {b"\1": "LSA", b"\2": "ASL", b"\3": "LPS", b"\4": "LIA", b"\5": "ASR"}
_TRANSVERSE = "LAS"


def header_file(path: Path) -> Path:
    """Give the .hdr for the .img of a pair, and any other file as it is."""
    name, found, rest = path.name.lower().rpartition(".img")
    if found and rest in ("", ".gz") and path.is_file():
        return _beside(path, path.name[: len(name)], (".hdr", ".hdr.gz")) or path
    return path


def _beside(path: Path, name: str, suffixes: tuple[str, ...]) -> Path | None:
    """Find the neighbour with this name and the first of the suffixes that there is, in upper or lower case."""
    neighbours = visible(path.parent)
    files = [file for suffix in suffixes for file in neighbours if folded(file.name) == folded(name + suffix)]
    return min(files, key=lambda file: not file.name.startswith(name), default=None)


def read_nifti(path: Path) -> LoadedImage:
    """Read a .nii file, or the .hdr of a pair. A fourth or fifth axis becomes the pixel's components."""
    header = _read_header(path)
    values = _stored_values(header, path)
    slope, intercept = _scale(header)
    step = 0.0
    if (slope, intercept) != (1, 0):
        step = 0.0 if values.dtype.kind == "f" else abs(slope)
        values = _scaled(values, slope, intercept)
    loaded = LoadedImage(vector_image(values[0] if _is_2d(header) else values), scale_step=step)

    with np.errstate(all="ignore"):  # a damaged header is refused by what comes of it
        if _is_nifti(header):
            _place_by_forms(loaded, header, path)
            remember_header(loaded.image, "nifti", {name: header[name].tolist() for name in _NIFTI_GEOMETRY})
        else:
            _place_analyze(loaded, header, path)
    return loaded


def nifti_frames(path: Path) -> int:
    """Count the volumes along the fourth axis, which is time. A pixel's components lie along the fifth."""
    axes, _, _, _, times, *_ = _read_header(path)["dim"].tolist()
    return max(times, 1) if axes >= 4 else 1


def _read_header(path: Path) -> Header:
    nibabel = require_package(path, "nibabel")
    with unpacked(path, is_gzip(path)) as file:
        data = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Header, nibabel.Spm2AnalyzeHeader, nibabel.Nifti2Header):
        if kind.may_contain_header(data):
            header = kind(data[: kind.sizeof_hdr], check=False)
            if header["sizeof_hdr"] != kind.sizeof_hdr or not 0 < header["dim"][0] <= 7:
                raise _damaged(path)
            return header
    raise bad_input(path, "it cannot be read as an image (it has no NIfTI header)", "Copy or export it again")


def _damaged(path: Path) -> InputError:
    return bad_input(path, "it cannot be read as an image (its header is damaged)", "Copy or export it again")


def _is_nifti(header: Header) -> bool:
    return "magic" in header


def _is_2d(header: Header) -> bool:
    """Tell a 2D image. Components lie along the fifth axis, so one that has them is stored as a slice at z = 0."""
    axes, _, _, slices, *_ = header["dim"].tolist()
    if axes <= 2:
        return True
    if not _is_nifti(header) or header["intent_code"] != _INTENT_VECTOR or slices > 1:
        return False
    return not header["srow_z"][[0, 1, 3]].any()


def _stored_values(header: Header, path: Path) -> Array:
    """Read the voxels as (z, y, x, components)."""
    try:
        kind = header.get_data_dtype()
    except KeyError:
        raise _damaged(path) from None
    colours = len(kind.names or ()) or 1
    if kind.names:  # RGB or RGBA
        kind = np.dtype(np.uint8)
    if kind.kind == "c":
        raise bad_input(path, "its values are complex", "Give the magnitude image")
    start = float(header["vox_offset"])
    is_pair = image_suffix(path).startswith(".hdr")
    claims_single_file = _is_nifti(header) and header["magic"].item().startswith(b"n+")
    if not 0 < kind.itemsize <= 8 or not 0 <= start < 2**31 or is_pair == claims_single_file:
        raise _damaged(path)

    if is_pair:
        data = _beside(path, stem(path), (".img", ".img.gz"))
        if data is None:
            raise bad_input(path, f"its voxels, {stem(path)}.img, are missing", "Keep the two files together")
        require_file(data)
        packed = data.suffix.lower() == ".gz" and is_gzip(data)  # bare voxels may start with any bytes
    else:
        data = path
        packed = is_gzip(path)
        start = max(start, header.single_vox_offset)

    x, y, z, volumes = _sizes(header, path)
    values = read_values(data, packed, int(start), require_within_limit(x * y * z * volumes * colours, path), kind)
    return np.moveaxis(values.reshape(volumes, z, y, x, colours), 0, -2).reshape(z, y, x, -1)


def _sizes(header: Header, path: Path) -> tuple[int, int, int, int]:
    """Give the voxels along x, y and z, and the number of volumes. Some programs write 0 for an unused axis."""
    axes, *stated = header["dim"].tolist()
    sizes = [max(size, 1) for size in stated[:axes]]
    require_within_limit(math.prod(sizes), path)
    x, y, z, times, *others = sizes + [1] * (7 - axes)
    volumes = times * math.prod(others)
    if volumes > min(max(times, *others), MOST_COMPONENTS):
        raise not_one_image(path, sizes)
    return x, y, z, volumes


def _scale(header: Header) -> tuple[float, float]:
    """Give the slope and intercept from stored to true values. A slope of 0 or NaN means none, as for colours."""
    slope = float(header["scl_slope"])
    intercept = float(header["scl_inter"])
    if not slope or not math.isfinite(slope) or header.get_data_dtype().names:
        return 1.0, 0.0
    return slope, intercept if math.isfinite(intercept) else 0.0


def _scaled(stored: Array, slope: float, intercept: float) -> Array:
    """Scale in double precision, a slice at a time. The result is in single precision unless the file has double."""
    values = np.empty(stored.shape, np.float64 if stored.dtype == np.float64 else np.float32)
    with np.errstate(all="ignore"):
        for z, plane in enumerate(stored):
            values[z] = plane.astype(np.float64) * slope + intercept
    return values


def _pixel_sizes(header: Header) -> Array:
    """Give `pixdim` in the file's unit, without signs. A size that is missing counts as 1."""
    sizes = np.abs(header["pixdim"][1:4].astype(float))
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)


def _warn_of_missing_size(loaded: LoadedImage, header: Header) -> None:
    stated = header["pixdim"][1 : 1 + loaded.image.GetDimension()]
    if not (np.isfinite(stated) & (stated != 0)).all():
        loaded.warnings.append("The file's voxel size is missing and was taken as 1, so volumes may be wrong.")


# The qform and the sform


def _place_by_forms(loaded: LoadedImage, header: Header, path: Path) -> None:
    """Give the image its geometry, with a warning where the header contradicts itself."""
    image = loaded.image
    unit = _MILLIMETRES_BY_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    pixdim = unit * _pixel_sizes(header)
    forms = {
        name: np.vstack([unit * form[:3], [0, 0, 0, 1]])
        for name, form in (("qform", _qform(header)), ("sform", header.get_sform()))
        if header[f"{name}_code"] > 0
    }
    if not forms:
        image.SetSpacing(pixdim[: image.GetDimension()].tolist())
        if image.GetDimension() == 3:
            loaded.warnings.append(NO_ORIENTATION)
        _warn_of_missing_size(loaded, header)
        return

    # Nothing lies along an axis that is one voxel long, so forms may differ there.
    long_axes = np.array([*image.GetSize(), 1][:3]) > 1
    forms = {name: form for name, form in forms.items() if is_sound(form)} or forms
    if len(forms) == 2 and long_axes.all() and np.linalg.det(forms["qform"] @ forms["sform"]) < 0:
        remedy = "Find out which is right and copy it to the other, as with 'fslorient -copysform2qform'"
        raise bad_input(path, "its qform and sform are mirror images, so left cannot be told from right", remedy)

    by_itk = _choice_of_itk(forms, header)
    place(image, forms[by_itk], path, spacing=pixdim)
    grid_of_itk = stored_grid(image)

    agree = len(forms) == 2 and _agree(forms["qform"], forms["sform"], long_axes)
    chosen = "sform" if agree else by_itk
    sizes = voxel_sizes(forms[chosen])
    exact = np.allclose(sizes, pixdim, rtol=_SAME_SIZE, atol=0)
    place(image, forms[chosen], path, spacing=pixdim if exact else sizes)
    loaded.add_other_grid(grid_of_itk)

    if len(forms) == 2 and not agree:
        other = "qform" if chosen == "sform" else "sform"
        loaded.warnings.append(f"The file's qform and sform differ. The {chosen} was used, as in Slicer.")
        _warn_of_volumes(loaded, f"the {other}", abs(np.linalg.det(forms[other]) / np.linalg.det(forms[chosen])))
    elif not agree and not np.allclose(sizes[long_axes], pixdim[long_axes], rtol=_ALIKE, atol=0):
        doubt = "The file's sform and its voxel size (pixdim) contradict each other. The sform was used."
        loaded.warnings.append(doubt)
        _warn_of_volumes(loaded, "pixdim, which Slicer uses", float(np.prod(pixdim / sizes)))
    if chosen == "qform":
        _warn_of_missing_size(loaded, header)
    if (cosine := shear(forms[chosen])) > _ALIKE:
        degrees = np.degrees(np.arcsin(cosine))
        loaded.notes.append(f"The file's grid is sheared by {degrees:.1f} degrees, which was kept.")


def _warn_of_volumes(loaded: LoadedImage, source: str, ratio: float) -> None:
    if abs(ratio - 1) > 0.01:
        loaded.warnings.append(f"By {source}, volumes would be {ratio:.3g} times as large.")


def _qform(header: Header) -> Array:
    """Compute [R diag(dx, dy, qfac dz) | offset], where R turns by the unit quaternion (a, b, c, d).

    It is rounded as ITK rounds it, to give the very same grid. `header.get_qform` refuses fields that ITK accepts.
    """
    from nibabel.quaternions import fillpositive, quat2mat

    vector = np.clip(np.nan_to_num([float(header[name]) for name in _QUATERNION]), -2, 2)
    rotation = quat2mat(fillpositive(vector / max(np.linalg.norm(vector), 1), _HALF_TURN_FOR_ITK))
    qfac = -1 if header["pixdim"][0] < 0 else 1
    rows = np.column_stack([rotation * _pixel_sizes(header) * [1, 1, qfac], [header[name] for name in _OFFSET]])
    return rows.astype(header["pixdim"].dtype).astype(float)


def _choice_of_itk(forms: dict[str, Array], header: Header) -> str:
    """Choose as ITK, and so Slicer, does: the sform if it is orthogonal and in the scanner's space, or is alone."""
    if len(forms) == 1:
        return next(iter(forms))
    if header["sform_code"] == _SCANNER and shear(forms["sform"]) <= _ORTHOGONAL_FOR_ITK:
        return "sform"
    return "qform"


def _agree(qform: Array, sform: Array, long_axes: Array) -> bool:
    """Tell whether the qform is the sform as well as a qform can hold it: rounded, and without shear."""
    sizes = voxel_sizes(sform)
    same_axes = np.abs(qform[:3, :3] - sform[:3, :3]) <= (_ALIKE + shear(sform)) * sizes
    same_origin = np.abs(qform[:3, 3] - sform[:3, 3]) <= 0.1 * sizes.min()
    return bool(same_axes[:, long_axes].all() and same_origin.all())


# Analyze, which has neither


def _place_analyze(loaded: LoadedImage, header: Header, path: Path) -> None:
    """Give the image the geometry that SPM and FSL do: that of its .mat file, or else of its header."""
    image = loaded.image
    image.SetSpacing(_pixel_sizes(header)[: image.GetDimension()].tolist())
    if image.GetDimension() == 3:
        grid_of_itk = stored_grid(image)
        mat = _beside(path, stem(path), (".mat",))
        is_matlab = mat and b"\0" in first_bytes(mat, 256)  # FSL keeps its registrations as text, under that suffix
        if mat and is_matlab and (affine := guarded(_spm_affine, mat)) is not None:
            place(image, affine, mat)
            loaded.add_other_grid(grid_of_itk)
            return
        place(image, _analyze_affine(header, np.array(image.GetSize())), path)
        loaded.add_other_grid(grid_of_itk)
        loaded.warnings.append(NO_ORIENTATION)
        _warn_of_missing_size(loaded, header)
    fields = {name: header[name].tolist() for name in _ANALYZE_GEOMETRY}
    remember_header(image, "analyze", fields | {"orient": fields["orient"].decode("ascii", "ignore")})


def _analyze_affine(header: Header, size: Array) -> Array:
    """Put the world's origin at SPM's voxel `origin`, counted from 1, or else at the centre.

    nibabel does the same, but ignores `orient`.
    """
    letters = _ORIENTATIONS.get(header["orient"].item(), _TRANSVERSE)
    affine = np.eye(4)
    affine[:3, :3] = np.transpose([_RAS[letter] for letter in letters]) * _pixel_sizes(header)
    stated = header["origin"][:3].astype(int)
    plausible = stated.any() and (stated > -size).all() and (stated < 2 * size).all()
    origin = stated - 1 if plausible else (size - 1) / 2
    return affine @ translation(-origin)


def _spm_affine(path: Path) -> Array | None:
    """Read SPM2's variable `mat`, or SPM99's `M`, which leaves out the flip of x. Both count voxels from 1."""
    import scipy.io

    if path.stat().st_size > MOST_SIDECAR_BYTES:  # other data under the same name
        return None
    try:
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
        name = next((name for name in ("mat", "M") if shapes.get(name, ())[:2] == (4, 4)), None)
        if name is None or 8 * np.prod(shapes[name], dtype=float) > MOST_SIDECAR_BYTES:  # it may be compressed
            return None
        matrix = scipy.io.loadmat(path, variable_names=[name])[name].astype(float).reshape(4, 4, -1)[..., 0]
    except Exception:  # scipy raises many kinds for a damaged file
        cause = "it cannot be read as SPM's record of the image's position"
        raise bad_input(path, cause, "Copy it again, or save the image as NIfTI") from None
    if name == "M":
        matrix = np.diag([-1, 1, 1, 1]) @ matrix
    return matrix @ translation([1, 1, 1])


# Writing


def write_nifti(path: Path, image: sitk.Image, as_frames: bool = False) -> None:
    """Write NIfTI-1, which all programs read, unless an axis is too long for it. An Analyze scan's .hdr stays Analyze.

    An image that still lies on its scan's grid gets the very header fields by which the scan stated that grid.
    With `as_frames`, the pixel's components are written along the axis of time.
    """
    nibabel = require_package(path, "nibabel")
    suffix = image_suffix(path)
    is_pair = suffix.startswith(".hdr")
    is_vector = image.GetNumberOfComponentsPerPixel() > 1
    values = sitk.GetArrayViewFromImage(image).T
    if is_vector:
        further_axes = (-1,) if as_frames else (1, -1)
        values = np.moveaxis(values, 0, -1).reshape(*stored_grid(image).shape[::-1], *further_axes)

    if is_pair and not is_vector and (fields := remembered_header(image, "analyze")):
        header = nibabel.Spm2AnalyzeHeader()
        if values.dtype.name not in _ANALYZE_TYPES:
            values = values.astype(np.int32 if values.max() < 2**31 else np.float64)
    else:
        if max(values.shape) > _LONGEST_AXIS_OF_NIFTI_1:
            header = nibabel.nifti2.Nifti2PairHeader() if is_pair else nibabel.Nifti2Header()
        else:
            header = nibabel.nifti1.Nifti1PairHeader() if is_pair else nibabel.Nifti1Header()
        header["intent_code"] = _INTENT_VECTOR if is_vector and not as_frames else 0
        fields = remembered_header(image, "nifti") or _fields_for(ras_affine(image))
    header.set_data_dtype(values.dtype)
    header.set_data_shape(values.shape)
    if "regular" in header:
        header["regular"] = b"r"  # Analyze requires it, and nibabel leaves it empty
    for name, value in fields.items():
        header[name] = np.array(value).astype(header[name].dtype)  # NIfTI-2's fields are wider than NIfTI-1's

    with nibabel.openers.Opener(path, "wb") as file:
        header.write_to(file)
        if not is_pair:
            header.data_to_fileobj(values, file, rescale=False)
    if is_pair:
        ending = suffix.replace(".hdr", ".img")
        if path.name.endswith(suffix.upper()):  # other programs look for the voxels under the same case
            ending = ending.upper()
        with nibabel.openers.Opener(path.with_name(stem(path) + ending), "wb") as file:
            header.data_to_fileobj(values, file, rescale=False)


def _fields_for(affine: Array) -> dict[str, Array]:
    """Give the header fields that state an affine to RAS millimetres. A sheared one gets no qform."""
    from nibabel import Nifti2Header

    header = Nifti2Header()
    header.set_xyzt_units("mm")
    header.set_qform(affine, _SCANNER if shear(affine) <= _ALIKE else 0)
    header.set_sform(affine, _SCANNER)
    return {name: header[name] for name in _NIFTI_GEOMETRY}
