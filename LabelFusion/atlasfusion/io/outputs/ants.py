"""The files that antsJointFusion's output flag names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import SimpleITK as sitk

from ...errors import bad_input
from ..formats.images import components, read_image, write_image
from ..formats.segmentations import read_segmentation
from ..paths import image_suffix
from .opening import check_output
from .output import write_single_file

_NUMBER = re.compile(r"%0?\d?d")


class AntsOutputs:
    """Names for the labels, and patterns such as `posterior%04d.nii.gz` for the numbered images."""

    def __init__(self, names: Sequence[str], inputs: Sequence[str], labelled: bool, bracketed: bool) -> None:
        if len(names) > 4:
            raise bad_input("The output", f"it has {len(names)} names", "Give at most four")
        if not labelled and not bracketed:  # a bare name is then that of the intensity image
            names = ["", *names]
        labels, self.intensity, posteriors, self.weights = [*names, "", "", "", ""][:4]
        self.labels, self.posteriors = (labels, posteriors) if labelled else ("", "")
        self._inputs = [Path(file) for file in inputs]

    def check(self, target: Sequence[str], atlases: int, dimension: int | None, segmentations: Sequence[str]) -> None:
        images = [read_image(file) for file in target]
        if dimension not in (None, images[0].GetDimension()):
            raise bad_input(target[0], f"it is {images[0].GetDimension()}D, not {dimension}D", "Correct the flag -d")
        values = {value for file in segmentations if self.posteriors for value in read_segmentation(file).values}
        paths = [
            *_numbered(self.labels, [1]),
            *_numbered(self.intensity, range(1, 1 + sum(len(components(image)) for image in images))),
            *_numbered(self.posteriors, sorted(values)),
            *_numbered(self.weights, range(1, 1 + atlases)),
        ]
        if not paths:
            raise bad_input(
                "The output", "it names nothing that can be made", "Give segmentations, or an intensity name"
            )
        for path in paths:
            if not image_suffix(path) or image_suffix(path) == ".png":
                raise bad_input(path, "its format is unknown or cannot hold the result", "End it in .nii.gz or .nrrd")
            if paths.count(path) > 1:
                raise bad_input(path, "several images would get this name", "Put a number such as %04d in it")
            check_output(path, self._inputs, 1)

    def write(
        self,
        labels: sitk.Image,
        intensity: sitk.Image | None,
        posteriors: Mapping[int, sitk.Image],
        weights: Mapping[str, sitk.Image],
    ) -> None:
        """Write the images. The labels come last, so that a pipeline that finds them finds the rest."""
        if intensity is not None:
            count = intensity.GetNumberOfComponentsPerPixel()
            for k, path in enumerate(_numbered(self.intensity, range(1, 1 + count))):
                write_image(path, sitk.VectorIndexSelectionCast(intensity, k) if count > 1 else intensity)
        values = [value for value in posteriors if value]
        for path, value in zip(_numbered(self.posteriors, values), values, strict=False):
            write_image(path, posteriors[value])
        # ANTs numbers the atlases from the last to the first.
        for path, name in zip(_numbered(self.weights, range(len(weights), 0, -1)), weights, strict=False):
            write_image(path, weights[name])
        for path in _numbered(self.labels, [1]):
            write_single_file(path, sitk.Cast(labels, sitk.sitkUInt32), {})


def _numbered(pattern: str, numbers: Sequence[int]) -> list[Path]:
    found = _NUMBER.search(pattern)
    return [Path(pattern.replace(found[0], found[0] % n, 1) if found else pattern) for n in numbers if pattern]
