"""A run takes over the last one's library and registrations only where that changes nothing."""

import os
import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.io.checkpoints import Checkpoints
from atlasfusion.io.inputs.kept_library import KeptLibrary
from atlasfusion.io.inputs.library import read_library
from atlasfusion.pipeline.session import keeping_between_runs
from atlasfusion.runtime.job import one_by_one
from support import array, image, registered_case, write_library


@pytest.mark.parametrize(("prepared", "deformations"), [("no", 2), ("template", 1)])
def test_another_fusion_setting_registers_nothing_and_gives_a_fresh_runs_voxels(
    phantoms, monkeypatch, prepared, deformations
):
    def run(**options):
        scan, shared = phantoms / "targets/images/p5.nii.gz", {"leave_out": ["p3", "p4"], "prepared": prepared}
        result = atlasfusion.segment(scan, atlases=phantoms / "atlases", **{"effort": "low", **shared, **options})
        return np.stack([array(result.labels), array(result.confidence)])

    computed, save = [], Checkpoints._save
    monkeypatch.setattr(Checkpoints, "_save", lambda *arguments: computed.append(1) or save(*arguments))
    other = {"beta": 1, "patch_radius": 1, "search_radius": 1, "method": "weighted"}
    fresh = run(**other)
    with keeping_between_runs():
        first = run()
        assert len(computed) >= 1 + deformations, "where the scan lies, and each atlas's deformation"
        computed.clear()
        second = run(**other, threads=1)
        assert not computed
        run(effort="medium")
        assert len(computed) >= deformations
    assert np.array_equal(second, fresh) and not np.array_equal(second, first)


def test_only_so_many_registrations_are_kept_and_the_longest_unused_go_first(tmp_path):
    kept = Checkpoints(tmp_path, most_bytes=2500)

    def computed(*sizes):
        for file in tmp_path.iterdir():  # the clock of some file systems is too coarse to tell the runs apart
            os.utime(file, (0, file.stat().st_mtime - 10))
        calls = []
        run = kept.resuming(bytes, lambda size: calls.append(size) or bytes(size))
        assert [len(run(size)) for size in sizes] == list(sizes)
        kept.clear()
        return calls

    assert [computed(1000, 1001), computed(1001), computed(1002)] == [[1000, 1001], [], [1002]]
    assert [computed(1001, 1002), computed(1000)] == [[], [1000]]


def read(kept, source, leave_out=(), structures=()):
    return kept.read(source, leave_out, False, structures, False, False, one_by_one)


def contents(library):
    atlases = [(own.name, own.hash, own.labels.array.tobytes(), own.image.array.tobytes()) for own in library.atlases]
    places = [(scan.origin, scan.files) for scan in library.scans]
    return atlases, places, library.structures, library.paths, library.warnings


def change_last_voxel(file):
    """With the file's size and time as they were."""
    before, data = file.stat(), file.read_bytes()
    file.write_bytes(data[:-2] + bytes([1 + (data[-2] == 1), 0]))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "a label": lambda folder: change_last_voxel(folder / "labels/a1.nii"),
    "an intensity": lambda folder: change_last_voxel(folder / "images/a1.nii"),
    "a name": lambda folder: (folder / "labels.ctbl").write_text("1 Liver 255 0 0 255\n"),
    "an atlas gone": lambda folder: [file.unlink() for file in folder.glob("*/a2.nii")],
    "an atlas renamed": lambda folder: [file.rename(file.with_name("a9.nii")) for file in folder.glob("*/a2.nii")],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_library_is_read_again_when_it_has_changed_and_only_then(tmp_path, change):
    kept, folder = KeptLibrary(), write_library(tmp_path, registered_case(1, count=3)[2], ".nii")
    first = read(kept, folder)
    assert read(kept, folder).atlases[0] is first.atlases[0]
    CHANGES[change](folder)
    assert contents(read(kept, folder)) == contents(read_library(folder)) != contents(first)


def test_other_atlases_or_structures_are_another_library(tmp_path):
    kept, folder = KeptLibrary(), write_library(tmp_path, registered_case(1, count=3)[2])
    for choice in ({}, {"leave_out": ["a1"]}, {"structures": [2]}, {}):
        assert contents(read(kept, folder, **choice)) == contents(read_library(folder, **choice))


@pytest.mark.parametrize("suffix", [".nhdr", ".hdr"])
def test_voxels_that_lie_beside_their_header_are_never_stale(tmp_path, suffix):
    kept, folder = KeptLibrary(), write_library(tmp_path, registered_case(1, count=2)[2], suffix)
    first = read(kept, folder)
    change_last_voxel(next(file for file in folder.glob("labels/a1.*") if file.suffix != suffix))
    assert contents(read(kept, folder)) != contents(first)


def test_a_mask_that_joins_an_atlas_is_seen(tmp_path):
    kept, (scan, labels) = KeptLibrary(), registered_case(1, count=1)[2][0]
    sitk.WriteImage(scan, tmp_path / "scan.nii")
    (masks := tmp_path / "masks").mkdir()
    for value in (1, 2):
        sitk.WriteImage(image(np.uint8(array(labels) == value)), masks / f"organ {value}.nii")
        assert len(read(kept, [(tmp_path / "scan.nii", masks)]).structures) == value


def test_copies_in_another_place_are_not_read_again(tmp_path):
    """As a scene's atlases are copied for each run."""
    kept, first = KeptLibrary(), write_library(tmp_path / "first", registered_case(1, count=2)[2], ".nrrd")
    old, new = (
        list(zip(sorted(folder.glob("images/*")), sorted(folder.glob("labels/*")), strict=True))
        for folder in (first, shutil.copytree(first, tmp_path / "second"))
    )
    before, after = read(kept, old), read(kept, new)
    assert after.atlases[0] is before.atlases[0] and contents(after) == contents(read_library(new))
