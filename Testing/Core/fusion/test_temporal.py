"""4D fusion's weights against a voxel-by-voxel transcription."""

from dataclasses import replace

import numpy as np
import pytest

from atlasfusion.fusion.patches import Window
from atlasfusion.fusion.rules import JointRule, TemporalRule
from Core.fusion.test_against_the_formulas import LABELS, box, engine, random_case, z_scored_patch

WINDOW, ALPHA, OWN = Window((1, 1, 1), (0, 1, 1)), 0.05, 2


def transcribed_weights(target, atlases, x, beta, power):
    def patch(image, at):
        return z_scored_patch(image, at, WINDOW.patch)

    def seen(atlas, point):
        return (point >= 0).all() and (point < target.shape[1:]).all() and atlas.labels.winner[tuple(point)] != LABELS

    errors, factors, voting, n = [], [], [], len(box(WINDOW.patch)) - 1
    for k, atlas in enumerate(atlases):
        wanted = patch(target if atlas.visit is None else atlas.visit, x)
        offers = [
            patch(atlas.image, x + o) for o in sorted(box(WINDOW.search), key=lambda o: o @ o) if seen(atlas, x + o)
        ]
        if offers:
            error = np.abs(max(offers, key=lambda offer, wanted=wanted: round(offer @ wanted, 9)) - wanted)
            change = ((wanted - patch(target, x)) ** 2).sum() / n
            exponent = 0 if k < OWN else beta * np.sqrt((change + 1e-3) / (error @ error / n + 1e-3)) ** power
            if exponent <= 0.5:
                errors.append(error)
                factors.append(np.exp(exponent))
                voting.append(k)
    matrix = np.outer(factors, factors) * (np.array(errors) @ np.transpose(errors) / n) ** 2
    solved = np.linalg.solve(matrix + ALPHA * np.eye(len(voting)), np.ones(len(voting)))
    weights = np.zeros(len(atlases))
    weights[voting] = solved / solved.sum()
    return weights


@pytest.mark.parametrize("kernels, beta, power", [("numba", 0.7, 4), ("numpy", 0.7, 4), ("numba", 0.55, 1)])
def test_the_weights_equal_the_transcription(kernels, beta, power):
    target, atlases, active = random_case(3, (4, 7, 9), 6, 1)
    noise = np.random.default_rng(0).normal(size=(2, *target.shape)).astype(np.float32)
    visits = [None, target + np.float32(0.05) * noise[0], target + np.float32(0.3) * noise[1]]
    atlases = [replace(atlas, visit=visits[k // OWN]) for k, atlas in enumerate(atlases)]
    ballot, _, _ = engine(target, atlases, active, WINDOW, TemporalRule(JointRule(ALPHA, 2), OWN, beta, power), kernels)
    expected = np.array([transcribed_weights(target, atlases, x, beta, power) for x in np.argwhere(active)])
    assert 0.1 < (expected[:, 4:] == 0).mean() < 0.9, "the noisy visit is shut out in places, and only in places"
    np.testing.assert_allclose(ballot.weights[ballot.rows[active]], expected, atol=2e-4)


@pytest.mark.parametrize("beta", [0, 0.1, 1e9])
def test_flat_and_identical_images_give_finite_weights(beta):
    target, atlases, active = random_case(3, (4, 7, 9), 4, 1)
    flat = np.full_like(target, 0.5)
    atlases = [replace(atlas, image=flat, visit=flat if k >= OWN else None) for k, atlas in enumerate(atlases)]
    ballot, _, _ = engine(flat, atlases, active, WINDOW, TemporalRule(JointRule(ALPHA, 2), OWN, beta, 4), "numba")
    assert (ballot.weights >= 0).all()
    np.testing.assert_allclose(ballot.weights.sum(axis=1), 1, atol=1e-6)
