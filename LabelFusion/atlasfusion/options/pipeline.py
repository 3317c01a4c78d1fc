"""The options of the steps that all methods share: registration, fusion and correction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from .declaration import KernelOptions, Options, option

NETWORK_TRAINING_TIME = "a few minutes, or a quarter of an hour for a whole brain"


@dataclass(frozen=True, kw_only=True)
class RegistrationOptions(KernelOptions):
    PRESETS: ClassVar[dict[str, dict[str, Any]]] = {
        "fast": {"effort": "low", "max_atlases": 8, "search_radius": 1, "prepared": "template"},
        "standard": {},
        "accurate": {"max_atlases": 30, "correction": "learned"},
        "best": {"max_atlases": 30, "correction": "network"},
    }

    preset: str = option(
        "standard",
        "Preset",
        "Trades time for accuracy by setting the other options; any that you set yourself win. best is accurate "
        f"plus a small network, which needs torch, and trains once per library for {NETWORK_TRAINING_TIME}.",
        choices=("fast", "standard", "accurate", "best"),
    )
    effort: str = option(
        "medium",
        "Registration effort",
        "How finely, and for how many iterations, each atlas is deformed onto the scan.",
        choices=("low", "medium", "high"),
        group="aligning",
    )
    registered: bool = option(
        False,
        "Already registered",
        "The atlases and scans already lie on one grid: skip registration.",
        group="aligning",
    )


@dataclass(frozen=True, kw_only=True)
class FusionOptions(RegistrationOptions):
    prepared: str = option(
        "no",
        "Prepared library",
        "template registers the atlases once to a cached template, and then each scan only to that; "
        "no registers each atlas to each scan in full.",
        choices=("no", "template"),
        group="aligning",
    )
    max_atlases: int = option(
        20,
        "Most atlases",
        "Of a larger library, use this many: those most like the scan.",
        unit="atlases",
        limits=(1, 10000),
        group="aligning",
    )
    patch_radius: int = option(
        2,
        "Patch radius",
        "Half the width of the patches that are compared and that vote.",
        unit="voxels",
        limits=(1, 10),
    )
    search_radius: int = option(
        2, "Search radius", "How far each atlas may look for a better matching patch.", unit="voxels", limits=(0, 10)
    )
    alpha: float = option(
        0.015, "Alpha", "Regularisation: larger values make the weights more equal.", limits=(0.0001, 1000)
    )
    beta: float = option(2.0, "Beta", "Larger values favour the best matching atlases more sharply.", limits=(0.1, 6))
    brightness: float = option(
        1.0,
        "Brightness weight",
        "How much a patch loses for being far brighter or darker than the scan's. 0 compares patterns alone.",
        limits=(0, 10),
    )


@dataclass(frozen=True, kw_only=True)
class ResolutionOptions(FusionOptions):
    """A command without these works on the scan's own grid."""

    resolution: str = option(
        "auto",
        "Working resolution",
        "auto works on a coarser copy of large scans, as far as the thinnest structure allows; full never does. "
        "Either way the labels lie on the scan's own grid.",
        choices=("auto", "full"),
        group="aligning",
    )


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(Options):
    device: str = option(
        "cpu",
        "Train the network on",
        "gpu trains the preset Best's network on a CUDA graphics card, if torch finds one. Its weights then differ "
        "from run to run.",
        choices=("cpu", "gpu"),
        group="computer",
    )


@dataclass(frozen=True, kw_only=True)
class CleaningOptions(Options):
    cleaning: str = option(
        "learned",
        "Cleaning",
        "learned removes the specks and fills the holes that no atlas has, and erases labels that have no tissue.",
        choices=("learned", "no"),
    )


@dataclass(frozen=True, kw_only=True)
class PipelineOptions(NetworkOptions, CleaningOptions, ResolutionOptions):
    """Those of all the steps, for a method that fuses by a rule of its own."""


@dataclass(frozen=True, kw_only=True)
class TrainOptions(NetworkOptions, ResolutionOptions):
    method: str = option(
        "joint",
        "Method",
        "Joint label fusion, locally weighted voting, majority voting, STAPLE, or shape-based averaging.",
        choices=("joint", "weighted", "vote", "staple", "shape"),
    )
    nonnegative: bool = option(
        False, "Non-negative weights", "Set negative joint fusion weights to zero, as ANTs does."
    )
    everywhere: bool = option(
        False,
        "Fuse everywhere",
        "Also fuse where all atlases agree, and with a patch at every voxel. Slower, and it changes few labels.",
    )


@dataclass(frozen=True, kw_only=True)
class ValidateOptions(CleaningOptions, TrainOptions):
    """Those of `segment`, less what it gives beside the labels."""


@dataclass(frozen=True, kw_only=True)
class SegmentOptions(ValidateOptions):
    correction: str = option(
        "no",
        "Correction",
        "learned corrects the fusion's usual errors, with a model that is trained on the library on first use. "
        "network also trains a small network, which votes on the structures where it proves a gain.",
        choices=("no", "learned", "network"),
    )
    posteriors: bool = option(False, "Posteriors", "Also give each label's probability map.", group="outputs")
    weight_maps: bool = option(
        False, "Weight maps", "Also give each atlas's voting weight at every voxel.", group="outputs"
    )
    fused_image: bool = option(
        False,
        "Fused image",
        "Also give the scan as rebuilt from the atlases' patches. This fuses everywhere.",
        group="outputs",
    )


def segment_options(options: FusionOptions) -> SegmentOptions:
    """Return the options with which `segment` does what these ask for. The preset fills in those that they lack."""
    # Whole declarations are compared, since another command's `method` has another meaning.
    shared = set(options.declared()) & set(SegmentOptions.declared())
    return SegmentOptions.resolve(**{"resolution": "full"} | {own.name: getattr(options, own.name) for own in shared})
