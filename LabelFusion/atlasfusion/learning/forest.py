"""Boosted trees: grown by scikit-learn, and applied by numpy alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..data.model import SPLITS, TREE_DEPTH, Forest
from ..errors import AtlasFusionError
from ..geometry.grid import Array

_TREES = 80
_LEAST_OF_EACH_CLASS = 40


def forest_probability(forest: Forest, examples: Array) -> Array:
    """For each row of features, the logistic function of the sum of the leaves that it reaches."""
    values = examples.ravel()
    starts = np.arange(len(examples)) * examples.shape[1]
    total = np.zeros(len(examples))
    for features, thresholds, leaves in zip(forest.features, forest.thresholds, forest.leaves, strict=True):
        node = 1 + (examples[:, features[0]] > thresholds[:1])
        for _ in range(TREE_DEPTH - 1):
            node = 2 * node + 1 + (values.take(starts + features.take(node)) > thresholds.take(node))
        total += leaves.take(node - SPLITS)
    return special.expit(total).astype(np.float32)


def grow_forest(lesson: tuple[list[Array], list[Array]]) -> Forest | None:
    """From batches of examples and their answers. None if there is too little to learn from."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    examples, answers = np.concatenate(lesson[0], dtype=np.float32), np.concatenate(lesson[1])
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
    ).fit(examples, answers)
    # scikit-learn has no public view of these trees, so the copy is checked against the original.
    try:
        forest, some = _copied(classifier), examples[:: 1 + len(examples) // 500]
        if np.allclose(forest_probability(forest, some), classifier.predict_proba(some)[:, 1], atol=1e-5):
            return forest
    except (AttributeError, KeyError, ValueError, IndexError):
        pass
    raise AtlasFusionError("This scikit-learn keeps its trees in an unknown way. Update AtlasFusion, or install 1.7.")


def _copied(classifier: Any) -> Forest:
    count = len(classifier._predictors)
    forest = Forest(np.zeros((count, SPLITS), np.int32), np.zeros((count, SPLITS)), np.zeros((count, SPLITS + 1)))
    for tree, (predictor,) in enumerate(classifier._predictors):
        nodes, theirs = predictor.nodes, [0]
        for ours in range(SPLITS):
            node = nodes[theirs[ours]]
            forest.features[tree, ours], forest.thresholds[tree, ours] = node["feature_idx"], node["num_threshold"]
            theirs += [theirs[ours]] * 2 if node["is_leaf"] else [node["left"], node["right"]]
        forest.leaves[tree] = nodes["value"][theirs[SPLITS:]]
    forest.leaves[0] += np.ravel(classifier._baseline_prediction)[0]
    return forest
