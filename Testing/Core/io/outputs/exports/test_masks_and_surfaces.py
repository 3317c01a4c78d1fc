from collections import Counter

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import example, given, settings
from hypothesis import strategies as st

from atlasfusion.io.outputs.exports import structure_file_names
from Core.io.outputs.exports.exporting import (
    SHAPE,
    THREE,
    exported,
    label_maps,
    named,
    read_stl,
    voxel_centres,
    winding_in_space,
)
from Core.io.samples import oblique, ras
from support import array, ball, image, same_geometry


@given(values=label_maps)
def test_any_label_map_survives_as_masks(tmp_path, values):
    labels = oblique(values)
    for value, file in zip(THREE, exported("masks", labels, tmp_path), strict=True):
        stored = nibabel.load(file)
        assert file == tmp_path / f"masks/scan/Label {value}.nii.gz"
        assert np.array_equal(stored.get_fdata().T, values == value)
        assert np.allclose(stored.affine, ras(labels), atol=1e-4)


def test_masks_of_layers_overlap(tmp_path):
    first, second = ball(SHAPE, (2, 3, 3), 2), ball(SHAPE, (2, 3, 5), 2)
    files = exported("masks", sitk.Compose([oblique(first), oblique(2 * second)]), tmp_path)
    assert np.array_equal([array(file) for file in files], [first, second, 0 * first])


def test_masks_keep_a_planar_and_a_sheared_grid(tmp_path):
    planar, sheared = image(np.eye(5, dtype=np.uint8), spacing=(0.5, 2)), image(ball(SHAPE, (2, 3, 3), 2))
    sheared.SetDirection((1, 0, 0, 0, 1, 0.6, 0, 0, 0.8))
    for labels in (planar, sheared):
        mask = sitk.ReadImage(exported("masks", labels, tmp_path)[0])
        assert same_geometry(mask, labels) and np.array_equal(array(mask), array(labels))


@pytest.mark.parametrize("mirrored", [False, True])
@settings(max_examples=15)
@given(values=label_maps)
@example(values=np.indices(SHAPE).sum(axis=0).astype(np.uint16) % 2)
def test_any_label_map_survives_as_closed_outward_surfaces(tmp_path, mirrored, values):
    labels = oblique(values)
    if mirrored:
        labels.SetDirection((np.reshape(labels.GetDirection(), (3, 3)) * (1, -1, 1)).ravel())
    centres = voxel_centres(labels).reshape(-1, 3)
    present = [value for value in THREE if value in values]
    for value, file in zip(present, exported("stl", labels, tmp_path), strict=True):
        normals, triangles = read_stl(file)
        assert file == tmp_path / f"surfaces/scan/Label {value}.stl"
        assert np.allclose(winding_in_space(triangles, centres), (values == value).ravel(), atol=1e-3)
        edges = Counter((tuple(t[k - 1]), tuple(t[k])) for t in triangles for k in range(3))
        assert all(count == 1 and edges[end, start] == 1 for (start, end), count in edges.items())
        crossed = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        assert np.allclose(normals, crossed / np.linalg.norm(crossed, axis=1, keepdims=True), atol=1e-3)


def test_a_surface_holds_the_volume_of_its_voxels(tmp_path):
    values = ball((24, 24, 24), (12, 12, 12), 10)
    (file,) = exported("stl", oblique(values), tmp_path)
    assert np.linalg.det(read_stl(file)[1]).sum() / 6 == pytest.approx(values.sum() * 0.5 * 0.75 * 4, rel=0.01)
    assert b"SPACE=LPS" in file.read_bytes()[:80]


def test_names_that_collide_once_made_safe_are_told_apart():
    names = structure_file_names(named("a/b", "a_b", "A_B", "a_b_1", "../x", "CON", "", "é", "e\u0301"))
    expected = ["a_b_1_1", "a_b", "A_B_3", "a_b_1", "_x", "CON_", "unnamed", "é", "e\u0301_9"]
    assert list(names.values()) == expected


@given(names=st.lists(st.text(st.characters(), max_size=100) | st.text("aA./\\ ", max_size=3), min_size=1, max_size=4))
@example(names=["🫁" * 100, "🫁" * 101, "\ud800\0", "../../up"])
def test_any_name_gives_a_file_of_its_own_in_the_folder(tmp_path_factory, names):
    folder = tmp_path_factory.mktemp("names")
    values = np.resize(np.arange(1, len(names) + 1, dtype=np.uint8), (2, 2, 2))
    files = exported("masks", image(values), folder, structures=named(*names))
    assert {file.parent for file in folder.rglob("*") if file.is_file()} == {folder / "masks/scan"}
    assert len({file.name.casefold() for file in files}) == len(names)
    for value, file in enumerate(files, 1):
        assert np.array_equal(nibabel.load(file).get_fdata().T, values == value)
