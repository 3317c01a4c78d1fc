"""The fits between visits, against motions and deformations that are known."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from atlasfusion.geometry.grid import Grid, Volume, transform_points, translation
from atlasfusion.geometry.resample import sample
from atlasfusion.registration.fine_fit import Problem, demons, fit_rigid
from atlasfusion.registration.visits import follow_change


@pytest.mark.parametrize("shape, spacing", [((1, 48, 48), (1, 1, 1)), ((16, 32, 32), (2, 1, 1))])
@pytest.mark.parametrize("shrinking", [0, 0.01, 0.03])
def test_a_slight_shrinking_is_found_despite_a_bias_field(shape, spacing, shrinking):
    """The mean of eight textures, since the strain found in one varies by 4%."""
    strain, round_trip = np.mean([followed(shape, spacing, shrinking, seed) for seed in range(8)], axis=0)
    assert strain == pytest.approx(-shrinking, rel=0.1, abs=3e-4)
    assert round_trip < 0.02


def followed(shape, spacing, shrinking, seed):
    """The strain that is found, and the largest error in voxels of going there and back."""
    grid, random = Grid(shape, np.diag([*spacing, 1.0])), np.random.default_rng(seed)
    texture = ndimage.gaussian_filter(random.normal(size=shape), (1, 1.5, 1.5))
    first = (0.5 + 0.1 * texture / texture.std()).astype(np.float32)
    voxels = np.indices(shape, np.float32)
    from_centre = voxels - (np.reshape(shape, (3, 1, 1, 1)) - 1) / 2
    motion = np.array([0, 0.5, 1.3])
    in_first = voxels + from_centre * shrinking / (1 - shrinking) - motion[:, None, None, None]
    second = ndimage.map_coordinates(first, in_first, order=3, mode="nearest") * (0.8 + 0.004 * voxels[2])
    there, back = follow_change(Volume(first, grid), Volume(second, grid), translation(motion))

    middle = tuple(slice(n // 4, n - n // 4) for n in shape)
    strains = [np.gradient(there.shift[axis], axis=axis)[middle].mean() for axis in np.flatnonzero(grid.axes)]
    round_trip = sample(back.indices(grid, grid), there.indices(grid, grid))
    return np.mean(strains), np.abs(round_trip - voxels)[:, *middle].max()


@pytest.mark.parametrize("shape", [(1, 64, 64), (24, 28, 32)])
def test_simpleitks_fits_are_exact_and_the_same_in_threads_on_any_number_of_cores(shape):
    grid = Grid(shape, np.eye(4))
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5)
    fixed = (0.5 + 0.1 * texture / texture.std()).astype(np.float32)
    true = translation([0, 0.4, -0.7])
    true[1:3, 1:3] = [[np.cos(0.02), -np.sin(0.02)], [np.sin(0.02), np.cos(0.02)]]
    moving = 0.8 * ndimage.affine_transform(fixed, np.linalg.inv(true), mode="nearest")
    problem = Problem(fixed, moving, np.ones(shape, bool))

    def fits(_=None):
        return fit_rigid(problem, 2), demons(problem, (5, 5))

    usual = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    try:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
        alone = fits()
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(5)
        with ThreadPoolExecutor(2) as threads:
            together = list(threads.map(fits, range(2)))
    finally:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(usual)
    assert np.abs(transform_points(alone[0] - true, grid.corners())).max() < 0.15
    np.testing.assert_equal(together, [alone, alone])
