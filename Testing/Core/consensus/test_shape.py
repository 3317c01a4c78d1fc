from importlib import import_module

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import atlasfusion
from atlasfusion.consensus.shape import Shapes
from support import array, ball, blobs, image

spacings = st.tuples(*[st.floats(0.4, 3)] * 3)
kernel_names = st.sampled_from(["numba", "numpy"])


def signed_distances(mask, spacing):
    points, inside = np.argwhere(np.ones(mask.shape)) * spacing, mask.ravel()
    between = cdist(points, points)
    return np.where(inside, -between[:, ~inside].min(axis=1), between[:, inside].min(axis=1)).reshape(mask.shape)


@given(st.integers(0, 1000), spacings, kernel_names)
def test_distances_are_exact(seed, spacing, kernels):
    labels = np.zeros((4, 7, 30), np.uint16)
    labels[:, :, :6] = np.random.default_rng(seed).random((4, 7, 6)) < 0.3
    shapes, points = (
        Shapes([labels], np.array(spacing), import_module(f"atlasfusion.consensus.kernels_{kernels}")),
        np.argwhere(labels < 2)[seed % 7 :: 97],
    )
    for label in (0, 1):
        expected = signed_distances(labels == label, spacing)[tuple(points.T)]
        np.testing.assert_allclose(shapes.signed_distance(0, label, points), expected, rtol=1e-5)


@given(
    st.integers(0, 1000),
    spacings,
    st.sampled_from([("mean", 2), ("mean", 3), ("median", 3), ("median", 4), ("trimmed", 4)]),
    kernel_names,
)
def test_shape_averaging_equals_the_formula(seed, spacing, how, kernels):
    average, count = how
    maps = [blobs(seed + k, (5, 8, 9), 5, 1) for k in range(count)]
    for labels in maps:
        labels.flat[np.random.default_rng(seed).choice(labels.size, 5, replace=False)] = range(5)
    weights = np.random.default_rng(seed).uniform(1, 3, count) if average == "mean" else np.ones(count)
    distances = np.array([[signed_distances(labels == v, spacing) for v in range(5)] for labels in maps])
    scores = {
        "mean": np.average(distances, axis=0, weights=weights),
        "median": np.median(distances, axis=0),
        "trimmed": np.sort(distances, axis=0)[1:3].mean(axis=0),
    }[average]
    inputs = [image(labels, spacing=spacing[::-1]) for labels in maps]
    result = array(atlasfusion.combine(inputs, average=average, weights=weights, kernels=kernels).labels)
    assert (np.take_along_axis(scores, result[None].astype(int), 0)[0] <= scores.min(axis=0) + 2e-4).all()


def test_a_label_can_win_where_no_input_has_it():
    first, second = np.ones((2, 3, 21), np.uint8), np.ones((2, 3, 21), np.uint8)
    for labels, at in ((first, 6), (second, 14)):
        labels[..., at - 1 : at + 2], labels[..., at + 2 :] = 2, 3
    first[..., 8:10], second[..., 11:13] = 2, 2
    first[..., :2] = second[..., :2] = 0
    assert first[0, 0, 10] == 3 and second[0, 0, 10] == 1
    distances = [
        sum(signed_distances(labels == v, (1, 1, 1))[0, 0, 10] for labels in (first, second)) for v in range(4)
    ]
    assert np.argmin(distances) == 2 == array(atlasfusion.combine([image(first), image(second)]).labels)[0, 0, 10]


def test_a_label_that_one_input_lacks_is_not_poisoned():
    organ, lesion = ball((9, 20, 60), (4, 10, 8), 4), ball((9, 20, 60), (4, 10, 50), 3)
    with_it, without = image(organ + 2 * lesion), image(organ)
    result = atlasfusion.combine([with_it, without, with_it])
    assert np.array_equal(array(result.labels), organ + 2 * lesion)
    assert result.warnings == ["input_2 lacks Label 2."]
    assert np.array_equal(array(atlasfusion.combine([with_it, without, without]).labels), organ)


@pytest.mark.parametrize("method", ["shape", "vote", "staple"])
@pytest.mark.parametrize("swap", [False, True])
def test_ties_between_two_inputs_do_not_bias_the_volume(method, swap):
    small, large = (ball((24, 24, 24), (12, 12, 12), radius) for radius in (7, 8))
    inputs = [image(1 - labels if swap else labels) for labels in (small, large)]
    result = atlasfusion.combine(inputs, method=method)
    inside = array(result.labels) == (0 if swap else 1)
    assert inside[small > 0].all() and not inside[large == 0].any()
    if method != "staple":  # which does not tie here: it takes one input for the truth
        assert result.ties > 0
        assert abs(inside.sum() - (small.sum() + large.sum()) / 2) < 0.1 * (large.sum() - small.sum())


def test_voting_settles_ties_by_shape():
    small, large = (ball((30, 30, 30), (15, 15, 15), radius) for radius in (4, 12))
    result = atlasfusion.combine([image(small), image(large)], method="vote")
    assert result.ties == large.sum() - small.sum()
    labels = array(result.labels)
    assert (
        labels[ball(small.shape, (15, 15, 15), 7.3) > 0].all()
        and not labels[ball(small.shape, (15, 15, 15), 8.7) == 0].any()
    )


def test_the_median_resists_an_outlier():
    good, stray = ball((16, 16, 60), (8, 8, 10), 5), ball((16, 16, 60), (8, 8, 50), 5)
    inputs = [image(good), image(good), image(stray)]
    assert np.array_equal(array(atlasfusion.combine(inputs, average="median").labels), good)
    assert array(atlasfusion.combine(inputs).labels).sum() < good.sum() / 2
