"""Large scans are worked on as finely as their structures need, and the results lie on their own grid."""

import numpy as np
import pytest
from scipy import ndimage

import atlasfusion
from atlasfusion.geometry import resolution
from atlasfusion.geometry.grid import Grid, Volume, whole
from atlasfusion.geometry.resample import resample
from support import array, ball, image, same_geometry

SHAPE = (150, 200)


def case(seed):
    random = np.random.default_rng(seed)
    centre = np.array([75, 65]) + random.integers(-4, 5, 2)
    labels = ball(SHAPE, centre, random.uniform(34, 40)) + 2 * ball(SHAPE, centre + np.array([0, 75]), 25)
    scan = ndimage.gaussian_filter(60.0 * labels + 20, 1) + random.normal(0, 5, SHAPE)
    return image(scan.astype(np.float32)), image(labels.astype(np.uint8))


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(resolution, "MANY_VOXELS", 5000)
    monkeypatch.setattr(resolution, "WORKING_VOXELS", 2500)
    monkeypatch.setattr("atlasfusion.pipeline.read.WORKING_VOXELS", 2500)


def was_coarsened(result):
    return any("worked on in voxels" in note for note in result.notes)


def test_the_result_lies_on_the_scans_grid_and_keeps_to_the_mask(small_budget):
    atlases, (scan, truth) = [case(seed) for seed in range(3)], case(3)
    result = atlasfusion.segment(scan, atlases=atlases)
    assert was_coarsened(result) and same_geometry(result.labels, scan) and same_geometry(result.confidence, scan)
    assert min(atlasfusion.evaluate(result.labels, truth).table.column("dice")) > 0.97
    assert result.volumes == {label: (array(result.labels) == label).sum() for label in (1, 2)}

    mask = np.indices(SHAPE)[1] < 71
    masked = array(atlasfusion.segment(scan, atlases=atlases, mask=image(mask.astype(np.uint8))).labels)
    assert masked[:, 70].any() and not masked[~mask].any()
    for options in ({"resolution": "full"}, {"posteriors": True}):
        assert not was_coarsened(atlasfusion.segment(scan, atlases=atlases, **options))


def test_a_library_is_validated_on_its_coarser_copies(small_budget):
    results = atlasfusion.library.validate([case(seed) for seed in range(3)])
    assert min(results.tables["atlases"].column("mean_dice")) > 0.96
    assert all(was_coarsened(result) for result in results.values())


def test_a_thin_structure_keeps_the_grid_fine(small_budget):
    labels, grid = ball((40, 40, 40), (20, 20, 20), 15).astype(np.uint8), Grid((40, 40, 40), np.eye(4))
    assert resolution.grid_for_structures(Volume(labels, grid), whole(grid.shape)).spacing.min() > 2.5
    labels[5:35, 2:5, 2:5] = 2
    assert resolution.grid_for_structures(Volume(labels, grid), whole(grid.shape)) is None


def test_refined_labels_follow_the_shares_between_coarse_voxels():
    fine = Grid((45, 45, 45), np.eye(4))
    coarse, truth = resolution.coarsened(fine, 3), ball(fine.shape, (22, 20, 40), 14)
    share = resample(Volume(truth, fine), coarse).array
    found = Volume((share > 0.5).astype(np.uint8), coarse)
    labels, confidence = resolution.refined_labels(found, np.maximum(share, 1 - share), fine)
    blocks = np.kron(found.array, np.ones((3, 3, 3)))
    assert (labels != truth).sum() < (blocks != truth).sum() / 3
    assert confidence[22, 20, 44] > 0.99 and 0.45 < confidence.min() < 0.55
