"""The options that belong to one method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .declaration import KernelOptions, Options, option
from .pipeline import CleaningOptions, FusionOptions, NetworkOptions, PipelineOptions, RegistrationOptions


@dataclass(frozen=True, kw_only=True)
class CombineOptions(KernelOptions):
    method: str = option(
        "shape", "Method", "Shape-based averaging, voting, or STAPLE.", choices=("shape", "vote", "staple")
    )
    average: str = option(
        "mean",
        "Average",
        "How shape-based averaging averages distances. The trimmed mean and the median resist an outlying input.",
        choices=("mean", "trimmed", "median"),
    )


@dataclass(frozen=True, kw_only=True)
class PaperOptions(Options):
    """For the methods whose default departs from their paper."""

    PUBLISHED: ClassVar[dict[str, Any]] = {}
    """The paper's values of the method's other options."""

    as_published: bool = option(
        False,
        "As published",
        "Run the method as its paper has it, without our changes to it. Options that you set yourself still win.",
    )

    @classmethod
    def resolve(cls, **given: Any) -> Self:
        given = {name: value for name, value in given.items() if value is not None}
        published = cls.PUBLISHED if given.get("as_published") else {}
        return super().resolve(**(published | given))


@dataclass(frozen=True, kw_only=True)
class GroupwiseOptions(PaperOptions, PipelineOptions):
    PUBLISHED: ClassVar[dict[str, Any]] = {"cohort_weight": 0.5, "neighbours": 0}

    cohort_weight: float = option(
        -1.0,
        "Cohort weight (lambda)",
        "The other scans' share of the vote, from 0 to 0.99. With -1 it follows the number of atlases.",
        limits=(-1, 0.99),
    )
    neighbours: int = option(
        20,
        "Neighbours",
        "Each scan draws on this many of the most similar scans; 0 means all.",
        unit="scans",
        limits=(0, 10000),
    )
    rounds: int = option(3, "Most rounds", "It stops earlier when no label changes.", unit="rounds", limits=(1, 50))


@dataclass(frozen=True, kw_only=True)
class LatentOptions(PaperOptions, RegistrationOptions):
    PUBLISHED: ClassVar[dict[str, Any]] = {
        "length_weight": 5.0,  # with which the length term has the full weight of the other two
        "iterations": 50,
    }

    fixed_atlas: bool = option(
        False, "Fixed atlas", "Keep the example as the atlas, instead of learning one from the cohort."
    )
    iterations: int = option(
        -1,
        "Most iterations",
        "It stops earlier when no label changes. 0 gives the registered example. With -1 it stops when half as many "
        "labels change as at first.",
        limits=(-1, 500),
    )
    intensity_weight: float = option(
        1.0,
        "Intensity weight",
        "How much intensities count against the atlas, relative to a balance found from the data.",
        limits=(0, 100),
    )
    length_weight: float = option(
        1.0,
        "Length weight",
        "Larger values give smoother outlines, and shrink thin parts.",
        limits=(0, 100),
    )


@dataclass(frozen=True, kw_only=True)
class LongitudinalOptions(PaperOptions, NetworkOptions, CleaningOptions, FusionOptions):
    """Change is a matter of fractions of a voxel, so there is no choice of a coarser resolution."""

    PUBLISHED: ClassVar[dict[str, Any]] = {"rigid_only": True, "temporal_beta": 0.3}

    method: str = option(
        "4d",
        "Method",
        "4d lets the visits help each other where they are alike; pooled shares only their registrations; "
        "independent segments each visit alone.",
        choices=("4d", "pooled", "independent"),
    )
    temporal_beta: float = option(
        0.1,
        "Temporal beta",
        "Larger values shut the other visits out at smaller differences. The largest gives independent fusion.",
        limits=(0, 1e9),
    )
    rigid_only: bool = option(
        False,
        "Rigid only",
        "Align the visits only rigidly, as the paper does. Change of under a voxel is then partly hidden.",
    )
    same_person: bool = option(
        False,
        "Same person",
        "Measure change even where a visit does not look like the first, as after surgery or with another sequence.",
    )


@dataclass(frozen=True, kw_only=True)
class RatersOptions(CleaningOptions, FusionOptions):
    """Raters differ by single voxels, so there is no choice of a coarser resolution."""

    rounds: int = option(
        10,
        "Most rounds",
        "Of joint estimation. It stops earlier when no label changes; 0 estimates each rater separately.",
        unit="rounds",
        limits=(0, 50),
    )


@dataclass(frozen=True, kw_only=True)
class AntsOptions(KernelOptions):
    """The options of antsJointFusion, with its names and defaults."""

    alpha: float = option(0.1, "Alpha", "Added to the diagonal.", limits=(1e-6, 1e6))
    beta: float = option(2.0, "Beta", "The exponent of the errors' products.", limits=(0.1, 6))
    constrain_nonnegative: bool = option(False, "Constrain", "Solve for non-negative weights, instead of clipping.")
    patch_metric: str = option("pc", "Patch metric", "Search by correlation or by mean squares.", choices=("pc", "msq"))
