"""The scan counts for more than the library: missing tissue, lesions, fluid, other contrasts and skulls."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import atlasfusion
from atlasfusion.phantom import phantom
from support import array, ball, dice, image

SHAPE = (24, 32, 44)
LEFT, RIGHT = (ball(SHAPE, (12, 16, x), 7) for x in (32, 11))
LESION = ball(SHAPE, (12, 16, 32), 3)
TISSUE = np.broadcast_to(np.linspace(10, 50, SHAPE[1])[:, None], SHAPE).copy()
TISSUE[:, :, :2] = 200, 0  # fat and air, which set the scale


def body(seed, left=150.0, right=150.0, lesion=0.0):
    values = np.select([LEFT > 0, RIGHT > 0], [left, right], TISSUE) + lesion * (LESION > 0)
    return image((values + np.random.default_rng(seed).normal(0, 1.5, SHAPE)).astype(np.float32))


BOTH = LEFT + 2 * RIGHT
HEALTHY = [(body(seed), image(BOTH)) for seed in (1, 2, 3)]


def segmented(scan, atlases=HEALTHY, **options):
    return atlasfusion.segment(scan, atlases=atlases, registered=True, **options)


@pytest.mark.parametrize("method", ["joint", "staple"])
def test_a_removed_organ_is_not_drawn_and_the_verdict_names_it(method):
    result = segmented(body(0, left=TISSUE), method=method)
    assert np.array_equal(array(result.labels), 2 * RIGHT)
    assert result.verdict == "check" and "other tissue in its place: Label 1." in result.reason


def test_without_cleaning_a_removed_organ_is_only_named():
    result = segmented(body(0, left=TISSUE), cleaning="no")
    assert dice(result.labels, BOTH) > 0.8 and "may not be there: Label 1." in " ".join(result.warnings)


def test_a_removed_organ_is_not_drawn_by_the_other_methods():
    scans = [body(seed, left=TISSUE) for seed in (4, 5)]
    for method in (atlasfusion.groupwise, atlasfusion.longitudinal):
        for result in method(scans, atlases=HEALTHY, registered=True).values():
            assert result.volumes[1] == 0 < result.volumes[2]


def test_an_organ_that_is_unlike_its_partner_is_drawn_and_named():
    result = segmented(body(0, left=120))
    assert np.array_equal(array(result.labels), BOTH) and "may not be there: Label 1." in result.reason
    assert segmented(body(0, left=120, right=120)).verdict == "good"


@pytest.mark.parametrize("ill_atlases", [1, 3])
def test_a_faint_lesion_is_drawn_only_where_the_scan_has_it(ill_atlases):
    ill = [(body(10 + k, lesion=-20), image(BOTH + 2 * LESION)) for k in range(ill_atlases)]
    atlases = [*ill, *HEALTHY[ill_atlases - 1 :]]
    healthy, with_lesion = (segmented(body(0, lesion=lesion), atlases) for lesion in (0, -20))
    assert np.array_equal(array(healthy.labels), BOTH) and (healthy.verdict == "good") == (ill_atlases == 1)
    assert dice(array(with_lesion.labels) == 3, LESION) > 0.8
    assert "not clear whether the scan has Label 3" in segmented(body(0, lesion=-10), atlases).reason


def test_a_nulled_wall_is_another_contrast_and_a_dim_scan_is_not():
    cavity, wall, other_cavity = (ball(SHAPE, (12, 16, x), radius) for x, radius in ((26, 7), (26, 10), (16, 11)))

    def heart(seed, muscle, blood):
        values = np.select([cavity > 0, wall > 0, other_cavity > 0], [blood, muscle, blood], TISSUE * 1.5)
        return image((values + np.random.default_rng(seed).normal(0, 1.5, SHAPE)).astype(np.float32))

    atlases = [(heart(seed, 45, 150), image(wall + cavity)) for seed in (1, 2, 3)]
    nulled = segmented(heart(0, 3, 110), atlases)
    assert "another contrast" in nulled.reason and "anatomy" not in nulled.reason
    assert segmented(heart(0, 42, 110), atlases).verdict == "good"


def test_a_stripped_atlas_does_not_fill_the_fluid_in_a_sulcus():
    brain = ball((30, 30, 30), (15, 15, 15), 12)
    sulcus = brain.astype(bool)
    sulcus[:, :, :14] = sulcus[:, :, 16:] = sulcus[:20] = False
    noise = np.random.default_rng(0).normal(0, 3, (3, *brain.shape))
    atlases = [(image(brain * (100 + own)), image(brain)) for own in noise[:2]]
    found = array(segmented(image(brain * (100 + noise[2] - 70 * sulcus)), atlases).labels) > 0
    assert not found[sulcus].any() and found[(brain > 0) & ~sulcus].mean() > 0.97


def test_a_whole_head_is_stripped_as_its_atlases_are():
    def brain_of(seed):
        scan = sitk.ConstantPad(phantom(seed, spacing=4)[0], [5] * 3, [5] * 3)
        values = array(scan) / np.percentile(array(scan), 99)
        brain = ndimage.binary_fill_holes(ndimage.binary_closing(values > 0.35))
        return scan, values, brain

    def with_cortex(seed):
        scan, values, brain = brain_of(seed)
        cortex = brain & ~ndimage.binary_erosion(brain, iterations=2)
        return image(values * brain, like=scan), image(brain.astype(np.uint8) + cortex, like=scan)

    scan, values, brain = brain_of(5)
    distance = ndimage.distance_transform_edt(~brain)
    head = np.select([brain, distance < 1.5, distance < 3, distance < 4], [values, 0.1, 0.7, 2.5], 0.02)
    head += np.random.default_rng(0).normal(0, 0.02, head.shape)
    result = atlasfusion.segment(image(head, like=scan), atlases=[with_cortex(seed) for seed in (1, 2)])
    assert "stripped to the part" in " ".join(result.notes)
    assert not array(result.labels)[distance >= 1.5].any() and dice(array(result.labels) > 0, brain) > 0.96


def test_a_real_liver_that_is_far_darker_than_the_atlases_is_drawn_and_named(data):
    library = data / "abdomen/atlases"
    result = atlasfusion.segment(library / "images/chaos15.nii.gz", atlases=library, leave_out=["chaos15"])
    assert atlasfusion.evaluate(result, library / "labels/chaos15.nii.gz").table.column("dice")[0] > 0.7
    assert result.verdict == "check"
