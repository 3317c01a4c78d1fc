"""Boosted trees: grown by scikit-learn, and applied by numpy alone."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from ..data.model import SPLITS, TREE_DEPTH, Forest
from ..errors import AtlasFusionError
from ..geometry.grid import Array

_TREES = 80
_LEAST_OF_EACH_CLASS = 40


@dataclass(frozen=True, eq=False)
class Examples:
    """What one classifier learns from, in a batch per scan."""

    features: list[Array] = field(default_factory=list)
    """(voxels, features) each."""
    answers: list[Array] = field(default_factory=list)
    """Whether each voxel truly has the label."""


def forest_probability(forest: Forest, examples: Array) -> Array:
    """For each row of features, the logistic function of the sum of the leaves that it reaches."""
    values = examples.ravel()
    starts = np.arange(len(examples)) * examples.shape[1]
    total = np.zeros(len(examples))
    for features, thresholds, leaves in zip(forest.features, forest.thresholds, forest.leaves, strict=True):
        # Node n leads to 2n + 1, or to 2n + 2 if its feature is above its threshold.
        node = 1 + (examples[:, features[0]] > thresholds[:1])
        for _ in range(TREE_DEPTH - 1):
            node = 2 * node + 1 + (values.take(starts + features.take(node)) > thresholds.take(node))
        total += leaves.take(node - SPLITS)
    return special.expit(total).astype(np.float32)


def grow_forest(examples: Examples) -> Forest | None:
    """Gradient-boosted trees on the logistic loss, seeded. None if there is too little to learn from.

    They take the place of the AdaBoost stumps of Wang et al., NeuroImage 2011.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier

    features = np.concatenate(examples.features, dtype=np.float32)
    answers = np.concatenate(examples.answers)
    if min(answers.sum(), (~answers).sum()) < _LEAST_OF_EACH_CLASS:
        return None
    classifier = HistGradientBoostingClassifier(
        max_iter=_TREES,
        max_depth=TREE_DEPTH,
        learning_rate=0.15,
        max_leaf_nodes=None,
        min_samples_leaf=min(80, len(answers) // 20),
        l2_regularization=1.0,
        max_features=0.3,
        max_bins=63,
        early_stopping=False,
        random_state=0,
    ).fit(features, answers)
    # scikit-learn has no public view of these trees, so the copy is checked against the original.
    try:
        forest = _copied(classifier)
        sample = features[:: 1 + len(features) // 500]
        if np.allclose(forest_probability(forest, sample), classifier.predict_proba(sample)[:, 1], atol=1e-5):
            return forest
    except (AttributeError, KeyError, ValueError, IndexError):
        pass
    raise AtlasFusionError("This scikit-learn keeps its trees in an unknown way. Update AtlasFusion, or install 1.7.")


def _copied(classifier: Any) -> Forest:
    """scikit-learn's trees as complete ones: a leaf above the last level becomes both of its own children."""
    count = len(classifier._predictors)
    forest = Forest(np.zeros((count, SPLITS), np.int32), np.zeros((count, SPLITS)), np.zeros((count, SPLITS + 1)))
    for tree, (predictor,) in enumerate(classifier._predictors):
        originals = [0]  # for each of our nodes, its index among scikit-learn's
        for split in range(SPLITS):
            node = predictor.nodes[originals[split]]
            forest.features[tree, split] = node["feature_idx"]
            forest.thresholds[tree, split] = node["num_threshold"]
            if node["is_leaf"]:
                originals += [originals[split], originals[split]]
            else:
                originals += [node["left"], node["right"]]
        forest.leaves[tree] = predictor.nodes["value"][originals[SPLITS:]]
    forest.leaves[0] += np.ravel(classifier._baseline_prediction)[0]
    return forest
