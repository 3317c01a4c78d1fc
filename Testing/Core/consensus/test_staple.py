import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.phantom import simulated_tracing
from support import array, ball, blobs, image


def tracings(seed, labels, count):
    truth = image(blobs(seed, (20, 24, 28), labels, 3).astype(np.uint8))
    return [simulated_tracing(truth, 10 * seed + k, 0.5 + 0.3 * k) for k in range(count)]


@pytest.mark.parametrize(("labels", "count"), [(2, 3), (2, 4), (4, 3), (4, 5), (7, 6)])
def test_it_agrees_with_simpleitk_wherever_that_decides(labels, count):
    inputs = tracings(count, labels, count)
    theirs, ours = array(sitk.MultiLabelSTAPLE(inputs, 255)), array(atlasfusion.combine(inputs, method="staple").labels)
    assert ours.max() < labels and (theirs != 255).mean() > 0.9
    assert np.array_equal(ours[theirs != 255], theirs[theirs != 255])


def test_binary_rates_equal_simpleitks():
    inputs, peer = tracings(1, 2, 5), sitk.STAPLEImageFilter()
    probability = array(peer.Execute(inputs))
    result = atlasfusion.combine(inputs, method="staple")
    assert np.array_equal(array(result.labels), probability > 0.5)
    np.testing.assert_allclose(result.tables["performance"].column("sensitivity"), peer.GetSensitivity(), atol=1e-3)
    np.testing.assert_allclose(result.tables["performance"].column("specificity"), peer.GetSpecificity(), atol=1e-3)


def test_two_inputs_leave_no_hole():
    first, second = map(array, inputs := tracings(2, 4, 2))
    labels = array(atlasfusion.combine(inputs, method="staple").labels)
    assert np.array_equal(labels[first == second], first[first == second])
    assert ((labels == first) | (labels == second)).mean() > 0.999


@pytest.mark.parametrize("method", ["staple", "vote", "shape"])
def test_all_256_values_of_uint8(method):
    truth = np.arange(256, dtype=np.uint8).reshape(16, 16).repeat(6, 0).repeat(6, 1)
    labels = array(atlasfusion.combine([image(truth), image(truth), image(np.roll(truth, 1, 1))], method=method).labels)
    assert len(np.unique(labels)) == 256 and (labels == truth).mean() > 0.98


def test_more_than_2_to_the_24_voxels():
    maps = np.zeros((3, 260, 260, 260), np.uint8)
    for labels, radius in zip(maps, (14, 15, 16), strict=True):
        labels[-40:, -40:, -40:] = ball((40, 40, 40), (20, 20, 20), radius)
    result = atlasfusion.combine([image(labels) for labels in maps], method="staple")
    assert np.array_equal(array(result.labels), maps[1])
    assert result.tables["performance"].column("sensitivity")[0] == pytest.approx(
        maps[0].sum() / maps[1].sum(), abs=1e-3
    )
