"""The built-in registration's steps, and the resampling kernels, against scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from atlasfusion.data.soft_labels import WHOLE, warp_labels
from atlasfusion.geometry.grid import Grid
from atlasfusion.geometry.resample import regridded
from atlasfusion.registration import fine_fit_numba
from atlasfusion.registration.fine_fit import FixedLevel, ascend_correlation
from atlasfusion.runtime.kernels import frozen
from atlasfusion.runtime.lanes import WIDTH, aligned_zeros

CASES = given(st.integers(0, 1000), st.tuples(st.integers(1, 6), st.integers(2, 7), st.integers(2, 9)))


def random_case(seed, shape):
    random = np.random.default_rng(seed)
    return random.random(shape, np.float32), random.normal(0, 1.5, (3, *shape)).astype(np.float32)


def fitted(fixed, moving, iterations, outlines=None):
    levels = FixedLevel.pyramid(fixed, len(iterations))
    return ascend_correlation(levels, moving, np.ones(levels[-1].cells.shape, bool), iterations, outlines)


@given(st.integers(0, 1000), st.integers(1, 6), st.integers(2, 7), st.sampled_from([WIDTH, 2 * WIDTH]))
def test_a_cell_is_read_where_its_vector_points(seed, nz, ny, nx):
    random, shape, margin = np.random.default_rng(seed), (nz, ny, nx), fine_fit_numba.MARGIN
    values = random.random([2 * length for length in shape], np.float32)
    shift = random.uniform(-1, 1, (3, *shape)).astype(np.float32)
    field, moved, scratch = map(aligned_zeros, [(nz, ny, 3, nx), (nz, ny, 8, nx), (5, nz, ny, 3, nx)])
    field[...] = np.moveaxis(shift, 0, 2)
    (level,) = FixedLevel.pyramid(values, 1)
    padded = frozen(np.pad(values, [(margin, margin), (margin, margin), (margin, margin + 1)], "edge"))
    runs, one = frozen(np.array([(z, y, 0, nx) for z, y in np.ndindex(nz, ny)])), np.ones(1, np.float32)
    weight = np.ones(shape, np.float32)
    fine_fit_numba.ascend(level.voxels, level.windows, padded, weight, runs, one, 0.15, field, moved, scratch)
    for voxel, step in zip(np.moveaxis(moved, 2, 0), np.ndindex(2, 2, 2), strict=True):
        indices = 2 * (np.indices(shape) + shift) + np.reshape(step, (3, 1, 1, 1))
        np.testing.assert_allclose(voxel, ndimage.map_coordinates(values, indices, order=1, mode="nearest"), atol=1e-5)


def test_a_band_around_the_outlines_is_fitted_as_well_as_the_whole_and_the_rest_stays():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((24, 96, 48), np.float32), 2, mode="wrap")
    fixed, outlines = (texture - texture.min()) / np.ptp(texture), np.zeros((12, 48, 24), bool)
    outlines[:, 8] = True
    field = 2 * fitted(fixed, np.roll(fixed, 2, 2), (24, 12), outlines)
    np.testing.assert_allclose(np.median(field[:, outlines], axis=1), [0, 0, 2], atol=0.2)
    assert not field[:, :, 30:].any()


@CASES
def test_warped_labels_keep_their_two_largest_shares(seed, shape):
    values, shift = random_case(seed, shape)
    labels, indices = (4 * values).astype(np.uint16), np.indices(shape, np.float32) + shift / 3
    shares = [ndimage.map_coordinates(1.0 * (labels == k), indices, order=1, mode="nearest") for k in range(4)]
    second, first = np.sort(shares, axis=0)[-2:]
    for precision in (np.float32, np.float64):  # numba's kernel, and numpy's
        soft = warp_labels(labels, indices.astype(precision), 4).packed
        seen = soft[..., 0] != 4
        np.testing.assert_allclose(np.choose(soft[..., 0] % 4, shares)[seen], first[seen], atol=1e-4)
        np.testing.assert_allclose(soft[seen, 2] / WHOLE, (second / (first + second))[seen], atol=1e-3)


def test_a_known_deformation_is_recovered_without_folds_despite_another_brightness():
    random, shape = np.random.default_rng(0), (32, 36, 40)
    moving = ndimage.gaussian_filter(random.normal(size=shape), 1.5)
    moving = (moving - moving.min()) / np.ptp(moving)
    truth = ndimage.gaussian_filter(random.normal(size=(3, *shape)), (0, 8, 8, 8))
    truth *= 1.5 / truth.std()
    fixed = 0.5 * ndimage.map_coordinates(moving, np.indices(shape) + truth, order=3, mode="nearest") + 0.2
    on_cells = fitted(fixed, moving, (36, 24))
    grid = Grid(shape, np.eye(4))
    shift = 2 * regridded(on_cells, grid.halved(), grid)
    assert np.linalg.norm(shift - truth, axis=0)[5:-5, 5:-5, 5:-5].mean() < 0.3
    jacobians = np.array([np.gradient(axis) for axis in np.indices(shape) + shift])
    assert np.linalg.det(jacobians.transpose(2, 3, 4, 0, 1)).min() > 0


@pytest.mark.parametrize("depth", [1, 2, 8])
def test_the_fine_fit_finds_a_shift_however_few_slices_there_are(depth):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((48, 48), np.float32), 2, mode="wrap")
    fixed = np.repeat([(texture - texture.min()) / np.ptp(texture)], depth, axis=0)
    field = fitted(fixed, np.roll(fixed, 2, 2), (24, 12))
    np.testing.assert_allclose(np.median(2 * field, axis=(1, 2, 3)), [0, 0, 2], atol=0.2)
