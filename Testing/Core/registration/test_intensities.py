"""Blanks, padding, other contrasts and other scales of intensity."""

import numpy as np
import pytest
from scipy import ndimage

import atlasfusion
from atlasfusion.geometry.intensity import blank, normalised
from atlasfusion.phantom import phantom
from atlasfusion.registration.pair import removed_part
from support import array, dice, image

RADIUS = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
NOISE = np.random.default_rng(0).random(RADIUS.shape)


@pytest.fixture(scope="module")
def atlases():
    return [phantom(seed, spacing=4) for seed in (1, 2, 3)]


@pytest.mark.parametrize("fill", [-2000, -3024, -32768, 0])
def test_padding_becomes_air_and_leaves_the_scale_alone(fill):
    scan = (np.select([RADIUS < 7, RADIUS < 10], [700, 0], -1024) + 60 * NOISE).astype(np.int16)
    outside = RADIUS > 19
    padded = normalised(np.where(outside, fill, scan).astype(np.int16))
    assert padded[~outside] == pytest.approx(normalised(scan)[~outside], abs=0.02)
    assert np.median(padded[outside]) == pytest.approx(0, abs=0.005)


def test_a_white_background_is_not_padding():
    assert normalised(np.where(RADIUS < 15, 250 * NOISE, 255))[0, 0, 0] == 1


def test_a_black_cavity_is_not_blank():
    assert np.array_equal(blank(((RADIUS > 6) & (RADIUS < 15)) * 1.0)[20, 20, [0, 8, 20]], [True, False, False])


def test_what_only_one_image_has_lost_is_not_compared():
    brain, larger, head = ((radius > RADIUS) * (0.3 + 0.5 * NOISE) for radius in (12, 13, 19))
    scalp = (RADIUS > 13) & (RADIUS < 16)
    assert removed_part(brain, larger).mean() < 0.01 and not removed_part(head, brain).any()
    assert removed_part(brain, head)[scalp].all() and not removed_part(brain, head)[RADIUS < 12].any()


def test_masked_atlases_serve_a_whole_scan(atlases):
    masked = [(image(array(a) * ndimage.binary_dilation(array(b) > 0, iterations=4), like=a), b) for a, b in atlases]
    scan, truth = phantom(5, spacing=4)
    assert dice(atlasfusion.segment(scan, atlases=masked).labels, truth) > 0.84


def test_another_contrast_is_segmented_with_a_warning(atlases):
    scan, truth = phantom(5, spacing=4)
    result = atlasfusion.segment(image(-array(scan).astype(np.float32), like=scan), atlases=atlases)
    assert dice(result.labels, truth) > 0.84 and any("another contrast" in warning for warning in result.warnings)


def test_scale_and_offset_change_nothing(atlases):
    scan, _ = phantom(5, spacing=4)
    values = array(scan).astype(np.float32)
    plain = atlasfusion.segment(scan, atlases=atlases).labels
    for changed in (values * np.float32(1e-7), values + 5000):
        assert dice(atlasfusion.segment(image(changed, like=scan), atlases=atlases).labels, plain) > 0.99
