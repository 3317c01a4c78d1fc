"""The batch CLI modules, by name."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import atlasfusion

from ..errors import bad_input
from ..options import CombineOptions, GroupwiseOptions, LatentOptions, SegmentOptions
from .cli_module import CliModule, Parameter

# A segmentation node gets its names and colours only through this format; label map nodes accept it too.
_LABELS = {"type": "label", "fileExtensions": ".seg.nrrd"}
_INPUTS = range(1, 6)
_ATLASES = Parameter(
    "atlases", "directory", "Atlas library", "A folder with images/ and labels/. From a shell, a table too."
)
_OUTPUT = Parameter("output", "directory", "Output folder", "Gets labels, confidence maps, volumes and a report.")
_SCANS = Parameter("scans", "directory", "Folder of scans", "The cohort.")


def _folder(value: str) -> str | None:
    """Slicer's folder button says "." until a folder is chosen."""
    return None if value in ("", ".") else value


def _required(value: str | None, name: str, remedy: str) -> str:
    if not value:
        raise bad_input(name, "none was given", remedy)
    return value


def _deliver(function: Any, inputs: Any, arguments: Namespace, **keywords: Any) -> Any:
    """Write to the output folder, the output segmentation, or both."""
    folder = _folder(arguments.output)
    output = _required(folder or arguments.labels, "Output", "Choose an output segmentation or an output folder")
    result = function(inputs, output=output, **keywords)
    if folder and arguments.labels:
        result.save(arguments.labels)
    return result


def _segment(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    keywords.update(
        atlases=_required(_folder(arguments.atlases), "Atlas library", "Choose its folder"), mask=arguments.mask or None
    )
    scans = _folder(arguments.scans)
    if scans and (arguments.scan or arguments.labels):
        raise bad_input(
            scans, "a single scan or output segmentation is chosen as well", "Set those to None, or clear the folder"
        )
    return _deliver(
        atlasfusion.segment,
        _required(scans or arguments.scan, "Scan", "Choose a scan, or a folder of scans"),
        arguments,
        **keywords,
    )


def _combine(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    inputs = [*(getattr(arguments, f"segmentation{n}") for n in _INPUTS), _folder(arguments.segmentations)]
    keywords.update(weights=_numbers(arguments.weights, "Weights"), reference=arguments.reference or None)
    return _deliver(atlasfusion.combine, list(filter(None, inputs)), arguments, **keywords)


def _cohort(arguments: Namespace) -> dict[str, Any]:
    return {
        "scans": _required(_folder(arguments.scans), "Folder of scans", "Choose it"),
        "output": _required(_folder(arguments.output), "Output folder", "Choose it"),
    }


def _groupwise(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    atlases = _required(_folder(arguments.atlases), "Atlas library", "Choose its folder")
    return atlasfusion.groupwise(**_cohort(arguments), atlases=atlases, **keywords)


def _latent(arguments: Namespace, keywords: dict[str, Any]) -> Any:
    sphere = _numbers(arguments.sphere, "Sphere")
    return atlasfusion.latent(**_cohort(arguments), atlases=_folder(arguments.atlases), sphere=sphere, **keywords)


def _numbers(text: str, name: str) -> list[float] | None:
    try:
        return [float(number) for number in text.replace(",", " ").split()] or None
    except ValueError:
        raise bad_input(name, f"got {text!r}", "Give numbers with a decimal point, separated by commas") from None


MODULES = {
    "AtlasFusionSegment": CliModule(
        "Label Fusion (batch)",
        "Segment one scan, or a folder of scans, from a library of labelled examples (atlases).",
        [
            _ATLASES,
            Parameter("scan", "image", "Scan", "The scan to segment."),
            Parameter(
                "labels",
                "image",
                "Output segmentation",
                "The result for that scan.",
                "output",
                {**_LABELS, "reference": "scan"},
            ),
            Parameter(
                "scans",
                "directory",
                "Or: folder of scans",
                "Segment every scan in this folder, into the output folder.",
            ),
            _OUTPUT,
            Parameter("mask", "image", "Mask", "Label only where this is not zero.", "input", _LABELS),
        ],
        SegmentOptions,
        _segment,
    ),
    "AtlasFusionCombine": CliModule(
        "Combine Segmentations (batch)",
        "Make one segmentation from several of the same scan.",
        [
            *(
                Parameter(
                    f"segmentation{n}", "image", f"Segmentation {n}", "A segmentation or label map.", "input", _LABELS
                )
                for n in _INPUTS
            ),
            Parameter("segmentations", "directory", "Or: folder", "Combine every segmentation in this folder too."),
            Parameter("reference", "image", "Scan", "Optional. The result then lies on its grid."),
            Parameter("weights", "string", "Weights", "Optional. One positive number per input, as in 1, 1, 2."),
            Parameter("labels", "image", "Output segmentation", "The consensus.", "output", _LABELS),
            _OUTPUT,
        ],
        CombineOptions,
        _combine,
    ),
    "AtlasFusionGroupwise": CliModule(
        "Groupwise Fusion (batch)",
        "Segment a folder of scans together, so that they help each other. One atlas is enough.",
        [_SCANS, _ATLASES, _OUTPUT],
        GroupwiseOptions,
        _groupwise,
    ),
    "AtlasFusionLatent": CliModule(
        "Latent Atlas (batch)",
        "Segment a folder of scans with an atlas that is learned from them, from one example or a sphere.",
        [
            _SCANS,
            _ATLASES,
            Parameter("sphere", "string", "Or: sphere", "R, A, S and radius in mm, on the first scan by name."),
            _OUTPUT,
        ],
        LatentOptions,
        _latent,
    ),
}
