"""The Dice to expect of a result, from the evidence alone.

It is the product of two logistic functions: the chance that the anatomy was found at all, which is one for the whole
scan, and each structure's Dice if it was. `Testing/Benchmarks/trust.py` fits the weights, and measures the error on
organs that were left out of the fit.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special

from ..geometry.grid import Array
from .evidence import QualityEvidence

WEIGHTS = {
    "scan": -11.31,
    "likeness": 24.11,
    "pose_shortfall": -41.13,
    "structure": -5.38,
    "best_overlap": 8.65,
    "few_atlases": -0.86,
    "boundary_share": -0.43,
}


def terms(evidence: QualityEvidence) -> tuple[dict[str, Array | float], dict[str, Array | float]]:
    """By name, those of the whole scan and those of each structure."""
    of_scan: dict[str, Array | float] = {
        "scan": 1.0,
        "likeness": evidence.mean(evidence.likeness),
        "pose_shortfall": evidence.pose_shortfall,
    }
    of_structure: dict[str, Array | float] = {
        "structure": 1.0,
        "best_overlap": evidence.best_overlap,
        "few_atlases": 1 / evidence.atlas_count,
        "boundary_share": evidence.boundary_share,
    }
    return of_scan, of_structure


def expected_dice(evidence: QualityEvidence, weights: Mapping[str, float] = WEIGHTS) -> Array:
    """For each structure, from 0 to 1; NaN for one that is not in the scan."""
    found, quality = (
        special.expit(sum(weights[name] * term for name, term in part.items())) for part in terms(evidence)
    )
    # A structure that the atlases have and the result lacks overlaps with nothing.
    dice = np.where(evidence.best_overlap > 0, found * quality, 0.0)
    return np.where(evidence.present, dice, np.nan)


def least_good_dice(evidence: QualityEvidence) -> float:
    """The mean below which a result deserves a look: 0.9, less a quarter of the structures' boundary share.

    The same error in millimetres costs a thin structure more Dice than a bulky one.
    """
    return 0.9 - 0.25 * evidence.mean(evidence.boundary_share)
