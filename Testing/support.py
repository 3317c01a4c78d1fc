"""Helpers for tests, independent of the package's own code."""

from concurrent.futures import Future

import numpy as np
import SimpleITK as sitk
from scipy import ndimage


def array(image):
    return sitk.GetArrayFromImage(image if isinstance(image, sitk.Image) else sitk.ReadImage(image))


def image(values, like=None, spacing=None):
    result = sitk.GetImageFromArray(values)
    if like is not None:
        result.CopyInformation(like)
    if spacing is not None:
        result.SetSpacing(spacing)
    return result


def dice(first, second):
    """The mean over the second's labels."""
    a, b = (x if isinstance(x, np.ndarray) else array(x) for x in (first, second))
    return np.mean([2 * ((a == v) & (b == v)).sum() / ((a == v).sum() + (b == v).sum()) for v in np.unique(b)[1:]])


def same_geometry(first, second):
    parts = ("GetSize", "GetOrigin", "GetSpacing", "GetDirection")
    return all(np.allclose(getattr(first, part)(), getattr(second, part)(), atol=1e-5) for part in parts)


def blobs(seed, shape, labels, smooth=1.5):
    """A random label map of smooth regions."""
    noise = np.random.default_rng(seed).normal(size=(labels, *shape))
    return ndimage.gaussian_filter(noise, (0, *[smooth] * len(shape))).argmax(axis=0).astype(np.uint16)


def ball(shape, centre, radius):
    offsets = np.indices(shape) - np.reshape(centre, (-1, *[1] * len(shape)))
    return (np.linalg.norm(offsets, axis=0) <= radius).astype(np.uint8)


def registered_case(seed, count=4, shape=(14, 16, 18), labels=4, smooth=2.5):
    """A scan, its true labels, and atlases on its grid whose shapes and intensities are each a little off."""
    random, truth = np.random.default_rng(seed), blobs(seed, shape, labels, smooth)

    def scan_of(values):
        clean = ndimage.gaussian_filter(100.0 * values + 50, 0.6)
        return image((clean * random.uniform(0.5, 2) + random.normal(0, 8, shape)).astype(np.float32))

    atlases = []
    for _ in range(count):
        shifts = ndimage.gaussian_filter(random.normal(size=(len(shape), *shape)), (0, *[3] * len(shape)))
        moved = ndimage.map_coordinates(truth, np.indices(shape) + shifts / shifts.std(), order=0, mode="nearest")
        atlases.append((scan_of(moved), image(moved)))
    return scan_of(truth), truth, atlases


def write_library(folder, atlases, suffix=".nii.gz"):
    for number, pair in enumerate(atlases):
        for kind, member in zip(("images", "labels"), pair, strict=True):
            (folder / kind).mkdir(parents=True, exist_ok=True)
            sitk.WriteImage(member, folder / kind / f"a{number}{suffix}")
    return folder


def write_segments(path, layers, segments, origin=(0, 0, 0)):
    """A .seg.nrrd file from (z, y, x) layers and (name, layer, value[, terminology]) segments."""
    result = sitk.GetImageFromArray(np.stack(layers, axis=-1).astype(np.uint8), isVector=True)
    result = result if len(layers) > 1 else sitk.VectorIndexSelectionCast(result, 0)
    result.SetOrigin([float(x) for x in origin])
    for number, (name, layer, value, *terminology) in enumerate(segments):
        fields = {"ID": f"S{number}", "Name": name, "Layer": layer, "LabelValue": value, "Color": "0.2 0.4 0.6"}
        for key, field in {**fields, "Tags": "".join(f"TerminologyEntry:{t}|" for t in terminology) or "|"}.items():
            result.SetMetaData(f"Segment{number}_{key}", str(field))
    sitk.WriteImage(result, path)
    return path


def submit_here(_, function, *arguments):
    """Stands in for an executor's `submit`, where a test must see into the call or spare its imports."""
    future = Future()
    future.set_result(function(*arguments))
    return future
