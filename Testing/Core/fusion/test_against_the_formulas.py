"""The engine against a voxel-by-voxel transcription of the method."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atlasfusion.data.atlas import AlignedAtlas
from atlasfusion.data.soft_labels import WHOLE, SoftLabels
from atlasfusion.fusion import patches
from atlasfusion.fusion.decide import Voters
from atlasfusion.fusion.engine import fused_intensity, weigh, weight_map
from atlasfusion.fusion.patches import Window
from atlasfusion.fusion.rules import JointRule, LocalRule
from atlasfusion.geometry.grid import Grid
from atlasfusion.runtime.job import start_job
from atlasfusion.runtime.kernels import using_kernels
from support import blobs

LABELS = 3


def box(radius):
    return [np.array(offset) for offset in itertools.product(*(range(-r, r + 1) for r in radius))]


def z_scored_patch(image, centre, radius):
    patch = image[
        (
            slice(None),
            *np.ix_(
                *(
                    np.clip(np.arange(c - r, c + r + 1), 0, n - 1)
                    for c, r, n in zip(centre, radius, image.shape[1:], strict=True)
                )
            ),
        )
    ]
    patch = patch.reshape(len(image), -1).astype(float)
    deviation = patch.std(axis=1, ddof=1, keepdims=True)
    return np.where(
        deviation > 1e-3, (patch - patch.mean(axis=1, keepdims=True)) / np.maximum(deviation, 1e-9), 0
    ).ravel()


def transcription(target, atlases, active, window, rule):
    shape = active.shape
    votes, weight_sums = np.zeros((*shape, LABELS)), np.zeros((len(atlases), *shape))
    intensity, intensity_weight = np.zeros(target.shape), np.zeros(shape)

    def within(point):
        return all(0 <= p < n for p, n in zip(point, shape, strict=True))

    def seen(atlas, point):
        return within(point) and atlas.labels.winner[tuple(point)] != LABELS

    on_lattice = [x for x in np.argwhere(active) if not (x % window.lattice).any()]
    uncovered = [x for x in np.argwhere(active) if not any((abs(x - c) <= window.patch).all() for c in on_lattice)]
    for x in on_lattice + uncovered:
        wanted, offers = z_scored_patch(target, x, window.patch), []
        for k, atlas in enumerate(atlases):
            offsets = [o for o in sorted(box(window.search), key=lambda o: o @ o) if seen(atlas, x + o)]
            if offsets:
                best = max(
                    offsets, key=lambda o, a=atlas: round(z_scored_patch(a.image, x + o, window.patch) @ wanted, 9)
                )
                offers.append((k, best, np.abs(z_scored_patch(atlas.image, x + best, window.patch) - wanted)))
        if not offers:
            continue
        d = np.array([error for _, _, error in offers])
        products = d @ d.T / (len(box(window.patch)) - 1) / len(target)
        if isinstance(rule, LocalRule):
            w = (np.diag(products) + 1e-3) ** -rule.beta
        else:
            w = np.linalg.inv(products**rule.beta + rule.alpha * np.eye(len(d))).sum(axis=1)
            w = np.maximum(w, 0) if rule.nonnegative else w
        for (k, offset, _), weight in zip(offers, w / w.sum(), strict=True):
            for y in filter(within, x + box(window.patch)):
                weight_sums[(k, *y)] += weight
                if seen(atlases[k], y + offset):
                    first, second, share = atlases[k].labels.packed[tuple(y + offset)]
                    votes[(*y, first)] += weight * (1 - share / WHOLE)
                    votes[(*y, second)] += weight * share / WHOLE
                    intensity[(slice(None), *y)] += weight * atlases[k].image[(slice(None), *(y + offset))]
                    intensity_weight[tuple(y)] += weight
    votes = np.maximum(votes, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (
            votes / votes.sum(axis=-1, keepdims=True),
            weight_sums / weight_sums.sum(axis=0),
            intensity / intensity_weight,
        )


def random_case(seed, shape, count, channels):
    """With flat stretches, partial-volume labels, and a first atlas that covers only part of the target."""
    random = np.random.default_rng(seed)

    def image():
        values = random.random((channels, *shape), np.float32)
        values[..., : random.integers(0, 5)] = 0.25
        return values

    atlases = []
    for k in range(count):
        parts = [
            blobs(seed + k, shape, LABELS, 1),
            random.integers(0, LABELS, shape),
            random.integers(0, WHOLE // 2, shape),
        ]
        soft = np.stack(parts, axis=-1).astype(np.uint16)
        soft[..., 2] *= random.random(shape) < 0.5
        if k == 0:
            soft[:, -3:] = (LABELS, LABELS, 0)
        atlases.append(AlignedAtlas(image(), SoftLabels(soft)))
    return image(), atlases, random.random(shape) < 0.6


def engine(target, atlases, active, window, rule, kernels):
    with using_kernels(kernels), start_job(2) as job:
        ballot = weigh(
            target,
            atlases,
            active=active,
            label_count=LABELS,
            window=window,
            rule=rule,
            job=job,
        )
        voters = Voters([atlas.labels for atlas in atlases], LABELS, Grid(active.shape, np.eye(4)))
        decision = voters.by_ballot(ballot, np.zeros(active.shape, np.uint16), job, posteriors=True)
        return ballot, decision, fused_intensity(ballot, atlases, LABELS, job)


@pytest.mark.parametrize(
    ("shape", "window", "count", "channels", "rule"),
    [
        ((4, 6, 8), Window((2, 2, 2), (1, 1, 1)), 3, 1, JointRule(0.1, 2)),
        ((4, 6, 7), Window((1, 1, 1), (1, 2, 1)), 5, 2, JointRule(0.02, 1.5)),
        ((3, 6, 8), Window((0, 1, 3), (1, 0, 2)), 6, 1, JointRule(0.01, 2, nonnegative=True)),
        ((1, 10, 12), Window((0, 2, 2), (0, 3, 3)), 3, 1, JointRule(0.1, 2)),
        ((5, 7, 9), Window((2, 2, 2), (1, 1, 1), lattice=(2, 2, 2)), 3, 1, JointRule(0.1, 2)),
        ((5, 8, 9), Window((1, 1, 1), (1, 1, 1), lattice=(1, 2, 2)), 3, 2, JointRule(0.1, 2)),
        ((4, 6, 7), Window((1, 1, 1), (0, 0, 0)), 1, 1, JointRule(0.1, 2)),
        ((4, 6, 7), Window((1, 1, 1), (1, 1, 1)), 3, 1, LocalRule(2)),
    ],
)
def test_both_kernels_equal_the_transcription(shape, window, count, channels, rule, monkeypatch):
    monkeypatch.setattr(patches, "_TILE", (3, 4, 5))  # so that patches vote across tiles
    target, atlases, active = random_case(1, shape, count, channels)
    posteriors, weights, intensity = transcription(target, atlases, active, window, rule)
    voted = active & np.isfinite(posteriors[..., 0])
    assert voted.sum() > 20
    for kernels in ("numba", "numpy"):
        ballot, decision, fused = engine(target, atlases, active, window, rule, kernels)
        np.testing.assert_allclose(decision.posteriors.toarray()[ballot.rows[voted]], posteriors[voted], atol=1e-4)
        np.testing.assert_allclose(decision.confidence[voted], posteriors[voted].max(axis=-1), atol=1e-4)
        np.testing.assert_array_equal(decision.labels[voted], posteriors[voted].argmax(axis=-1))
        np.testing.assert_allclose(
            np.array([weight_map(ballot, k) for k in range(count)])[:, voted], weights[:, voted], atol=1e-4
        )
        np.testing.assert_allclose(fused[:, voted], intensity[:, voted], atol=1e-4)


searches = st.tuples(st.integers(0, 2), st.integers(0, 2), st.integers(0, 9))  # up to three vectors along x


@given(
    st.integers(0, 1000),
    st.tuples(st.integers(1, 7), st.integers(4, 9), st.integers(5, 9)),
    st.sampled_from([(2, 2, 2), (1, 1, 1), (0, 1, 3), (0, 2, 2), (0, 0, 0)]),  # each is compiled anew
    searches,
    st.sampled_from([(1, 1, 1), (1, 2, 2)]),
    st.sampled_from([(1, 1, 1), (2, 2, 2), (1, 2, 2)]),
    st.integers(1, 6),
    st.integers(1, 3),
)
def test_numba_and_numpy_find_the_same_patches(seed, shape, patch, search, steps, lattice, count, channels):
    case, window = random_case(seed, shape, count, channels), Window(patch, search, steps, lattice)
    (first, one, _), (second, other, _) = (engine(*case, window, JointRule(0.1, 2), k) for k in ("numba", "numpy"))
    np.testing.assert_array_equal(first.matches, second.matches)
    np.testing.assert_allclose(one.posteriors.toarray(), other.posteriors.toarray(), atol=5e-5)
    if max(*steps, *lattice) == 1:
        np.testing.assert_allclose(one.posteriors.sum(axis=1), 1, atol=1e-5)


def test_both_kernels_count_the_same_votes_among_a_hundred_labels():
    random, active, count = np.random.default_rng(0), np.ones((5, 9, 12), bool), 100
    soft = random.integers(0, (count, count, WHOLE // 2), (3, *active.shape, 3)).astype(np.uint16)
    target, *images = random.random((4, 1, *active.shape), np.float32)
    atlases = [AlignedAtlas(image, SoftLabels(labels)) for image, labels in zip(images, soft, strict=True)]
    how = {"active": active, "label_count": count, "window": Window((1, 1, 1), (1, 1, 1)), "rule": JointRule(0.1, 2)}
    voters, posteriors = Voters([atlas.labels for atlas in atlases], count, Grid(active.shape, np.eye(4))), []
    with using_kernels("numpy"), start_job(1) as job:
        ballot = weigh(target, atlases, job=job, **how)
        for kernels in ("numba", "numpy"):
            with using_kernels(kernels):
                decision = voters.by_ballot(ballot, np.zeros(active.shape, np.uint16), job, posteriors=True)
            posteriors.append(decision.posteriors.toarray())
    one, other = posteriors
    assert (one > 0).any(axis=0).all()
    np.testing.assert_allclose(one, other, atol=1e-6)


def test_a_far_brighter_atlas_loses_its_vote_only_with_the_brightness_weight():
    target = np.random.default_rng(0).random((1, 5, 6, 7), np.float32) / 10
    atlases = [
        AlignedAtlas(target + offset, SoftLabels.from_hard(np.zeros((5, 6, 7)))) for offset in np.float32([0.1, 0.45])
    ]
    keywords = {
        "active": np.ones((5, 6, 7), bool),
        "label_count": LABELS,
        "window": Window((1, 1, 1), (0, 0, 0)),
        "rule": JointRule(0.1, 2),
    }
    with using_kernels("numpy"), start_job(1) as job:
        plain, weighed = (weigh(target, atlases, brightness=b, job=job, **keywords) for b in (0, 1))
    np.testing.assert_allclose(plain.weights, 0.5, atol=1e-4)
    error = (0.45 / 0.15 - 1) ** 4
    np.testing.assert_allclose(weighed.weights[:, 1], 0.1 / (error + 0.2), atol=1e-4)
