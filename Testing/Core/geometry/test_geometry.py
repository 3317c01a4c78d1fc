import itertools

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlasfusion.data.soft_labels import WHOLE, SoftLabels, warp_labels
from atlasfusion.geometry.frame import Frame, stored_array
from atlasfusion.geometry.grid import Grid, transform_points
from atlasfusion.geometry.labels import voxel_counts
from support import array, blobs, image, same_geometry


@given(st.integers(0, 10**6), st.tuples(*[st.integers(2, 5)] * 3))
def test_the_standard_orientation_keeps_every_voxel_where_itk_has_it(seed, shape):
    random = np.random.default_rng(seed)
    original = image(np.arange(np.prod(shape)).reshape(shape), spacing=random.uniform(0.3, 4, 3))
    original.SetDirection((Rotation.random(random_state=seed).as_matrix() * random.choice([-1, 1], 3)).ravel())
    original.SetOrigin(random.uniform(-99, 99, 3))
    frame = Frame.of(original)
    standard = frame.standard(stored_array(original))
    for index in itertools.product(*map(range, standard.shape)):
        point = transform_points(frame.grid.affine, np.array(index))[::-1]
        assert original[original.TransformPhysicalPointToIndex(point.tolist())] == standard[index]
    assert (np.diag(frame.grid.affine) > 0).all()
    assert same_geometry(frame.image(standard), original) and np.array_equal(
        array(frame.image(standard)), array(original)
    )


@pytest.mark.parametrize("shape", [(5, 6), (1, 5, 6), (5, 1, 6), (5, 6, 1)])
def test_a_single_slice_becomes_planar_and_comes_back(shape):
    original = image(np.arange(30).reshape(shape))
    frame = Frame.of(original)
    assert frame.grid.shape == (1, 5, 6)
    assert np.array_equal(array(frame.image(frame.standard(stored_array(original)))), array(original))


def test_radii_shrink_along_thick_axes():
    assert Grid((9, 9, 9), np.diag([5, 0.5, 0.5, 1])).radii(2) == (0, 4, 4)
    assert Grid((9, 9, 9), np.diag([3, 2.93, 2.93, 1])).radii(2) == (2, 2, 2)
    assert Grid((1, 9, 9), np.diag([0.1, 1, 2, 1])).radii(2) == (0, 2, 1)


@given(st.integers(0, 1000))
def test_warped_labels_hold_the_two_largest_interpolated_shares(seed):
    labels, points = (
        blobs(seed, (6, 7, 8), 4, 0.8),
        np.random.default_rng(seed).uniform(-1, 7, (3, 5, 5, 5)).astype(np.float32),
    )
    soft = warp_labels(labels, points, 4).packed
    shares = np.array([ndimage.map_coordinates(1.0 * (labels == v), points, order=1, mode="nearest") for v in range(4)])
    outside = ((points < -0.5) | (points > np.reshape(labels.shape, (3, 1, 1, 1)) - 0.5)).any(axis=0)
    second, first = np.sort(shares, axis=0)[-2:]
    assert np.array_equal(soft[..., 0], np.where(outside, 4, shares.argmax(axis=0)))
    np.testing.assert_allclose((soft[..., 2] / WHOLE)[~outside], (second / (first + second))[~outside], atol=1e-4)


def test_stored_arrays_are_copies():
    original = sitk.Image(3, 3, 3, sitk.sitkUInt8)
    stored_array(original)[...] = 1
    assert not array(original).any()


@given(st.integers(0, 1000))
def test_soft_labels_are_warped_with_their_shares(seed):
    random = np.random.default_rng(seed)
    soft = np.stack(
        [blobs(seed, (5, 5, 5), 3, 1), random.integers(0, 3, (5, 5, 5)), random.integers(0, WHOLE // 2, (5, 5, 5))], -1
    )
    share, points = soft[..., 2] / WHOLE, random.uniform(0, 4, (3, 4, 4, 4)).astype(np.float32)
    maps = [(soft[..., 0] == v) * (1 - share) + (soft[..., 1] == v) * share for v in range(3)]
    expected = np.argmax([ndimage.map_coordinates(values, points, order=1) for values in maps], axis=0)
    assert np.array_equal(warp_labels(SoftLabels(soft.astype(np.uint16)), points, 3).winner, expected)


@given(st.integers(0, 1000), st.integers(1, 6))
def test_voxel_counts(seed, used):
    labels = np.random.default_rng(seed).integers(0, used, (3, 4, 5), np.uint8)
    assert voxel_counts(labels, 7).tolist() == [(labels == label).sum() for label in range(7)]
