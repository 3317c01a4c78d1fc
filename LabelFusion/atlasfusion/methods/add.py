"""Growing a library by one atlas."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from ..errors import bad_input
from ..files.atlases import read_library, require_kind
from ..files.images import ImageSource, describe, write_image
from ..files.layouts import library_folders, list_library
from ..files.matching import match_structures
from ..files.paths import PathLike, image_files, image_suffix, require_writable, safe_name, stem, visible
from ..files.scans import ScanSource, read_scan
from ..files.segmentations import check_format, read_segmentation, write_segmentation
from ..jobs.job import ProgressCallback


def add(
    library: PathLike,
    scan: ImageSource,
    labels: ImageSource,
    *,
    name: str | None = None,
    progress: ProgressCallback | None = None,
) -> str:
    """Copy a scan and its labels into a library folder, in the library's own numbering and formats.

    Args:
        library: A folder with `images/` and `labels/`, or a new or empty one.
        scan: The image.
        labels: Its label map or .seg.nrrd. It may only hold structures that the library has.
        name: The atlas's name; by default the scan's. No file is ever replaced.
        progress: Called with the fraction done and the current step.

    Returns:
        The atlas's name.
    """
    folder = Path(library)
    name = safe_name(name or stem(describe(scan, "atlas")))
    if progress:
        progress(0.0, "Checking the library")
    image, segmentation = read_scan(ScanSource(name, (scan,))), read_segmentation(labels, "The labels")
    folders = library_folders(folder) if folder.is_dir() else None
    if folder.exists() and not folders and (not folder.is_dir() or visible(folder)):
        raise bad_input(
            folder, "it is not a folder with images/ and labels/", "Add the files by hand, or choose a new folder"
        )
    images, label_maps = folders or (folder / "images", folder / "labels")
    endings, label_suffix, known = [".nrrd"], ".seg.nrrd", None
    if images.is_dir() and image_files(images):
        existing, listed = read_library(folder), list_library(folder).atlases
        require_kind(image, existing.channels, existing.scans[0].grid.planar)
        for atlas, other in zip(listed, existing.scans, strict=True):
            if atlas.name.casefold() == name.casefold():
                raise bad_input(
                    atlas.labels, f"the library already has an atlas {name!r}", "Give the scan another name"
                )
            if other.values.shape == image.values.shape and np.array_equal(other.values, image.values):
                raise bad_input(atlas.images[0], "this is the same scan", "Remove that atlas first, to replace it")
        endings = [path.name[len(listed[0].name) :] for path in listed[0].images]
        label_suffix, known = image_suffix(listed[0].labels), existing.structures
    (segmentation,), structures = match_structures([segmentation], known)
    for value in structures.keys() - (known or structures).keys():
        names = ", ".join(structure.name for structure in list((known or {}).values())[:12])
        raise bad_input(
            f"Structure {structures[value].name!r}",
            "the library has no such structure",
            f"Remove it, or name it one of: {names}",
        )
    if not structures or segmentation.overlaps():
        cause = "its segments overlap" if structures else "nothing is labelled in it"
        raise bad_input(segmentation.origin, cause, "An atlas needs labels, and one at most for each voxel")
    on_scan = image.frame.image(segmentation.over(image.frame, image.origin))
    check_format(Path(name + label_suffix), layered=False, largest=max(structures), planar=image.frame.dimension == 2)
    require_writable(images, folder)
    require_writable(label_maps, folder)

    channels = [image.frame.image(channel) for channel in image.values]
    if len(endings) < len(channels):
        channels = [sitk.Compose(channels)]
    paths = [images / (name + ending) for ending in endings]
    try:
        for path, channel in zip(paths, channels, strict=True):
            write_image(path, channel)
        write_segmentation(label_maps / (name + label_suffix), on_scan, structures)
    except BaseException:  # an image without labels would make the whole library unusable
        for path in paths:
            path.unlink(missing_ok=True)
        raise
    return name
