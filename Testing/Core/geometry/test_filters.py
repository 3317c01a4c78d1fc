"""Filters and resampling, with numba and without, against scipy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from atlasfusion.geometry import filters, resample
from atlasfusion.geometry.grid import Grid, Volume, translation
from atlasfusion.runtime.kernels import using_kernels

CASES = given(
    st.integers(0, 1000),
    st.tuples(st.integers(1, 6), st.integers(2, 9), st.integers(2, 21)),
    st.sampled_from(["numba", "numpy"]),
)


@CASES
def test_filters(seed, shape, kernels):
    random = np.random.default_rng(seed)
    values, sigma, size = random.random(shape, np.float32), random.uniform(0, 2, 3), 2 * random.integers(0, 4, 3) + 1
    with using_kernels(kernels):
        blurred, mean = filters.gaussian_filter(values, sigma), filters.box_mean(values, 5)
    np.testing.assert_allclose(blurred, ndimage.gaussian_filter(values, sigma, mode="nearest", truncate=3), atol=1e-5)
    np.testing.assert_allclose(mean, ndimage.uniform_filter(values, 5, mode="nearest"), atol=1e-5)
    assert np.array_equal(filters.maximum_filter(values, size), ndimage.maximum_filter(values, size))
    assert np.array_equal(filters.minimum_filter(values > 0.1, size), ndimage.minimum_filter(values > 0.1, size))


@CASES
def test_interpolation_at_points_and_onto_grids(seed, shape, kernels):
    random = np.random.default_rng(seed)
    values, source = random.random((2, *shape), np.float32), Grid(shape, np.eye(4))
    affine = translation(random.uniform(-2, 2, 3)) @ np.diag([*random.uniform(0.3, 3, 3), 1])
    target = Grid(tuple(random.integers(2, 14, 3).tolist()), affine)
    indices = resample.index_field(source, target)
    expected = [ndimage.map_coordinates(channel, indices, order=1, mode="nearest") for channel in values]
    one = Volume(values[0], source)
    nearest = ndimage.affine_transform(values[0], affine, output_shape=target.shape, order=0, mode="grid-constant")
    assert np.array_equal(resample.resample_nearest(one, target), nearest)
    with using_kernels(kernels):
        np.testing.assert_allclose(resample.sample(values, indices), expected, atol=1e-5)
        np.testing.assert_allclose(resample.regridded(values, source, target), expected, atol=1e-5)
        blurred = resample.smoothed(one, target.spacing.min()).array
        expected = ndimage.map_coordinates(blurred, indices, order=1, mode="nearest")
        np.testing.assert_allclose(resample.resample(one, target).array, expected, atol=1e-5)
