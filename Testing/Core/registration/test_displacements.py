"""The search over displacements."""

import numpy as np
import pytest
from scipy import ndimage

from atlasfusion.registration import displacements, kernels_numpy
from atlasfusion.registration.displacements import search_displacements, self_similarity


def texture(shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.2)
    return (noise / np.ptp(noise) + 0.5).astype(np.float32)


def described(image):
    return self_similarity(image, np.ones(image.shape, bool))


@pytest.mark.parametrize("shape", [(16, 24, 40), (1, 24, 40)])
def test_two_halves_that_slide_are_followed_in_another_contrast(shape):
    fixed = texture(shape)
    moving = np.concatenate([np.roll(fixed[..., :20], 3, axis=1), np.roll(fixed[..., 20:], -2, axis=1)], axis=2)
    bias = np.linspace(0.5, 1, shape[2], dtype=np.float32)
    shift = search_displacements(described(fixed), described((1 - moving) * bias), radius=4)
    assert np.median(shift[:, :, 6:-6, :14], axis=(1, 2, 3)) == pytest.approx([0, 3, 0], abs=0.2)
    assert np.median(shift[:, :, 6:-6, 26:], axis=(1, 2, 3)) == pytest.approx([0, -2, 0], abs=0.2)


def test_numpy_finds_what_numba_finds(monkeypatch):
    image = texture((9, 12, 13))
    fixed, moving = self_similarity(image, image > 0.3), self_similarity(np.roll(image, 1, 2), image < 0.7)
    compiled = search_displacements(fixed, moving, radius=2)
    monkeypatch.setattr(displacements, "load_kernels", lambda _: kernels_numpy)
    assert compiled.any() and np.array_equal(search_displacements(fixed, moving, radius=2), compiled)
