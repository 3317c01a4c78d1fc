"""Which structures count as cut, by the scan's edge or by a mask, against known truths."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import atlasfusion
from atlasfusion.data.atlas import Atlas
from atlasfusion.geometry.grid import Grid, Volume
from atlasfusion.measures.field_of_view import Landing, Shapes, cut_by_mask, share_beyond, share_on_cutting_edge
from atlasfusion.registration.alignment import landed
from support import array, ball, blobs, image

SPACING = (2.0, 2.0, 3.0)
BOTH = [1, 2]
ORGANS = 50.0 * blobs(0, (12, 64, 64), 3, smooth=2.5)


def ventricle(size=1.0, seed=0):
    """A scan and its labels: half an ellipsoid, wall 1 and cavity 2, whose wide base lies in the first slice."""
    z, y, x = np.indices((round(11 * size), 48, 48)) - np.reshape([0, 23.5, 23.5], (3, 1, 1, 1))
    radius = np.sqrt((z / 10.6) ** 2 + (y / 13) ** 2 + (x / 11) ** 2) / size
    labels = np.select([radius < 0.7, radius < 1], [2, 1]).astype(np.uint8)
    organs = ndimage.map_coordinates(
        ORGANS, np.array([z, y, x]) / size + np.reshape([0, 32, 32], (3, 1, 1, 1)), order=0
    )
    scan = 30 + np.choose(labels, [organs, 60, 180]) + np.random.default_rng(seed).normal(0, 3, labels.shape)
    return image(scan.astype(np.float32), spacing=SPACING), image(labels, spacing=SPACING)


@pytest.fixture(scope="module")
def library():
    return [ventricle(size, seed) for seed, size in enumerate((0.95, 1.05), 1)]


def atlas_of(labels):
    grid = Grid(labels.shape, np.eye(4))
    return Atlas("atlas", Volume(labels[None].astype(np.float32), grid), Volume(labels, grid))


def cut_warnings(result):
    return [warning for warning in result.warnings if " cuts " in warning]


def test_a_bent_field_is_inverted_and_goes_on_beyond_the_scan():
    atlas = atlas_of(ball((40, 30, 30), (20, 15, 15), 10))
    scan = Grid((16, 30, 30), np.eye(4))
    z, y, x = np.indices(scan.shape, np.float32)
    field = np.array([z + 4.5, y + 2 * np.sin(x / 4), x])
    landing = landed(Shapes.of(atlas), atlas.labels.grid, field, scan)
    z, y, x = landing.shapes.points
    errors = np.abs(landing.points - [z - 4.5, y - 2 * np.sin(x / 4), x])
    assert errors.max() < 0.1
    assert share_beyond(scan, 2, [landing])[1] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("direction", [1, -1])
def test_a_blunt_end_is_whole_only_on_the_side_where_the_atlas_has_it(axis, direction):
    def turned(labels):
        return np.moveaxis(labels[::direction], 0, axis)

    dome = ball((16, 30, 30), (0, 15, 15), 12)
    shapes = Shapes.of(atlas_of(dome))
    points = shapes.points.copy()
    points[0] = 7.5 + direction * (points[0] - 7.5)
    landing = Landing(shapes, np.insert(points[1:], axis, points[0], axis=0))
    assert share_on_cutting_edge(atlas_of(turned(dome)).labels, 2, [landing])[1] == 0
    assert share_on_cutting_edge(atlas_of(turned(dome[::-1])).labels, 2, [landing])[1] == 1


def test_an_atlas_that_settled_upside_down_has_no_say_on_the_ends():
    dome = atlas_of(ball((13, 30, 30), (0, 15, 15), 12))
    upright = Landing.unmoved(dome)
    z, y, x = upright.points
    upside_down, on_its_side = (Landing(upright.shapes, np.array(points)) for points in ([12 - z, y, x], [y - 3, z, x]))
    assert share_on_cutting_edge(dome.labels, 2, [upside_down])[1] == 1
    assert share_on_cutting_edge(dome.labels, 2, 3 * [upright] + 2 * [upside_down, on_its_side])[1] == 0
    assert share_on_cutting_edge(dome.labels, 2, [upside_down, upside_down, upright])[1] == 1


def test_an_atlas_that_was_squeezed_into_the_scan_does_not_hide_a_cut():
    dome = ball((21, 44, 44), (0, 22, 22), 20)
    shapes, half = Shapes.of(atlas_of(dome)), atlas_of(dome[10:]).labels
    squeezed = Landing(shapes, shapes.points * np.reshape([0.5, 1, 1], (3, 1, 1)))
    assert share_beyond(half.grid, 2, [squeezed])[1] == 0
    assert share_on_cutting_edge(half, 2, [squeezed])[1] == 1


@pytest.mark.parametrize(("kept", "cut"), [(0, True), (15, True), (19, True), (23, False), (30, False)])
def test_a_mask_cuts_a_ball_from_a_tenth_on(kept, cut):
    """It leaves out all, a half, a fifth, 3% and nothing."""
    atlas = atlas_of(ball((30, 30, 30), (14.5, 14.5, 14.5), 10))
    mask = Volume(np.indices((30, 30, 30))[0] < kept, atlas.labels.grid)
    assert cut_by_mask(mask, 2, [Landing.unmoved(atlas)]).tolist() == [False, cut]


@pytest.mark.parametrize(("size", "preset"), [(0.8, "standard"), (1.2, "fast")])
def test_a_ventricle_that_ends_as_the_atlases_do_is_whole_and_half_of_one_is_not(library, size, preset):
    scan = ventricle(size)[0]
    middle = scan.GetDepth() // 2
    scans = [scan, scan[:, :, middle:], scan[:, :, :middle], scan[24:, :, :]]
    whole, *halves = (atlasfusion.segment(one, atlases=library, preset=preset) for one in scans)
    assert (whole.cut_by_field_of_view, cut_warnings(whole)) == ([], [])
    assert any("Taken as whole" in note for note in whole.notes)
    for half in halves:
        assert half.cut_by_field_of_view == BOTH
        assert cut_warnings(half)[0].startswith("The field of view cuts")


def test_a_picture_is_judged_in_its_plane(library):
    scan = ventricle()[0][:, 24, :]
    atlases = [(one[:, 24, :], labels[:, 24, :]) for one, labels in library]
    assert atlasfusion.segment(scan, atlases=atlases).cut_by_field_of_view == []
    assert atlasfusion.segment(scan[:, :5], atlases=atlases).cut_by_field_of_view == BOTH


def test_registered_atlases_that_end_at_the_edge_leave_a_structure_whole():
    result = atlasfusion.segment(ventricle()[0], atlases=[ventricle(seed=seed) for seed in (1, 2)], registered=True)
    assert result.cut_by_field_of_view == []
    assert any("Taken as whole" in note for note in result.notes)


@pytest.mark.parametrize("method", [atlasfusion.groupwise, atlasfusion.latent, atlasfusion.longitudinal])
def test_every_method_tells_a_whole_ventricle_from_half_of_one(library, method):
    results = method([ventricle()[0], ventricle(seed=6)[0][:, :, :5]], atlases=library)
    assert [results[name].cut_by_field_of_view for name in sorted(results.verdicts)] == [[], BOTH]


@pytest.mark.parametrize("registered", [False, True])
def test_a_mask_that_cuts_is_named_and_one_that_surrounds_marks_nothing(registered):
    scan, labels = ventricle()
    atlases = [ventricle(seed=seed) for seed in (1, 2)]
    z, _, x = np.indices(array(labels).shape)

    def within(mask):
        mask = image(mask.astype(np.uint8), like=scan)
        return atlasfusion.segment(scan, atlases=atlases, mask=mask, registered=registered)

    for mask in (z < 2, x < 21):
        third = within(mask)
        assert third.cut_by_field_of_view == BOTH and third.verdict != "good"
        assert [warning.split(" cuts ")[0] for warning in cut_warnings(third)] == ["The mask or region"]
    for mask in (array(labels) > 0, x < 33):
        whole = within(mask)
        assert (whole.cut_by_field_of_view, cut_warnings(whole)) == ([], [])
    assert within(array(labels) == 2).cut_by_field_of_view == [1]


@pytest.mark.parametrize("patient", ["patient017", "patient053"])
def test_a_real_heart_is_whole_and_its_halves_are_cut(data, patient):
    """A dilated heart and a short one, from three atlases."""
    folder = data / "heart"
    scans = sorted((folder / "atlases/images").iterdir())[:3]
    atlases = [(scan, folder / "atlases/labels" / scan.name) for scan in scans]
    scan = sitk.ReadImage(folder / f"tuning/images/{patient}.nii.gz")
    cavity = array(folder / f"tuning/labels/{patient}.nii.gz") == 3
    middle, column = scan.GetDepth() // 2, round(ndimage.center_of_mass(cavity)[2])
    assert atlasfusion.segment(scan, atlases=atlases).cut_by_field_of_view == []
    for half in (scan[:, :, middle:], scan[:, :, :middle], scan[:column, :, :]):
        assert {2, 3} <= set(atlasfusion.segment(half, atlases=atlases).cut_by_field_of_view)
