"""Completing a tracing with a library, and letting a result follow its corrections."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import atlasfusion
from atlasfusion.commands.main import main
from atlasfusion.pipeline import steer
from atlasfusion.registration import alignment
from support import array, ball, dice, image, write_library, write_segments

SHAPE = (44, 28, 30)
Z, Y, X = np.indices(SHAPE)
WALL = (Y < 4) * (0.5 + X / 20) + (X > 26) * (Y > 15) * 0.7  # tells which way round a scan lies


def column(first):
    """Two of five like beads, from the `first` on. The image cannot tell which."""
    return sum(label * ball(SHAPE, (6 + 8 * (first + label - 1), 14, 15), 3.7) for label in (1, 2))


def scan_of(tissue, seed):
    noise = np.random.default_rng(seed).normal(0, 4, SHAPE)
    return image(np.float32(40 + 80 * ndimage.gaussian_filter(tissue + WALL, 0.6) + noise))


def beads(seed):
    return scan_of(column(0) + column(2) + column(3) > 0, seed)


def organs(seed, radius=8):
    labels = ball(SHAPE, (13, 14, 15), radius) + 2 * ball(SHAPE, (33, 12, 13), 5)
    return scan_of(labels, seed), labels


def library():
    return [(scan, image(labels)) for scan, labels in (organs(1, 7), organs(2, 9))]


@pytest.mark.parametrize("kernels", ["numba", "numpy"])
def test_one_slice_is_enough_and_stays_as_drawn(kernels):
    scan, truth = organs(0)
    drawn = truth * (Z == 13)
    drawn[13, 14, 15] = 0
    result = atlasfusion.complete(scan, image(drawn), atlases=library(), kernels=kernels)
    assert dice(result.labels, truth) > 0.9 and np.array_equal(array(result.labels)[13], drawn[13])
    assert result.verdict == "check" and not any("one slice" in warning for warning in result.warnings)


def test_the_traced_slices_overrule_a_library_that_outlines_otherwise():
    scan, truth = organs(0)
    wanted = ball(SHAPE, (13, 14, 15), 10.5)
    found = array(atlasfusion.complete(scan, image(wanted * (Z % 3 == 0)), atlases=library()).labels)
    assert dice(found, wanted) > 0.93 > 0.7 > dice(truth, wanted)


def test_the_atlas_that_reproduces_the_drawn_slice_outweighs_two_that_outline_otherwise(monkeypatch):
    monkeypatch.setattr(alignment.Pull, "__call__", lambda _, warp: warp)  # so that only the weights can tell
    monkeypatch.setattr(steer, "carried_beyond", lambda image, labels, traced, other, *_: other)
    scan, truth = organs(0)
    wide = np.maximum(truth, ball(SHAPE, (13, 14, 15), 10))
    atlases = [(organs(seed)[0], image(labels)) for seed, labels in enumerate((wide, truth, wide), 1)]
    found = array(atlasfusion.complete(scan, image(truth * (Z == 13)), atlases=atlases).labels)
    assert dice(found == 1, np.uint8(truth == 1)) > 0.95 > 0.7 > dice(wide == 1, np.uint8(truth == 1))


def test_one_slice_is_carried_along_a_tube_that_the_atlas_does_not_have_so():
    wide = (np.hypot(Y - 14, X - 14) < 9) & (np.abs(Z - 22) < 15)
    truth = np.uint8(wide & (np.hypot(Y - 14, X - 14 - (Z - 22) / 8) > 5))
    atlas = (scan_of(wide, 1), image(np.uint8(wide)))
    found = array(atlasfusion.complete(scan_of(truth, 0), image(truth * (Z == 22)), atlases=[atlas]).labels)
    assert found[wide & (truth == 0)].mean() < 0.2 and dice(found, truth) > 0.9


@pytest.mark.parametrize(("last", "ends"), [(29, True), (31, False)])
def test_a_slice_that_was_traced_out_of_step_ends_the_structure(last, ends):
    tube = np.uint8((np.hypot(Y - 14, X - 14) < 6) & (Z >= 7) & (Z <= 35))
    drawn = image(tube * np.isin(Z, [*range(7, last, 4), last]))
    found = array(atlasfusion.complete(scan_of(tube, 0), drawn, atlases=[(scan_of(tube, 1), image(tube))]).labels)
    assert found[last + 1 :].any() != ends


def test_a_whole_tracing_comes_back_as_it_is():
    scan, truth = organs(0, 7.5)
    assert np.array_equal(array(atlasfusion.complete(scan, image(truth), atlases=library()).labels), truth)
    assert np.array_equal(array(atlasfusion.complete(scan, image(truth), original=image(truth)).labels), truth)


@pytest.mark.parametrize("known", [X == 15, ball(SHAPE, (22, 14, 15), 2) > 0], ids=["slice", "dab"])
def test_a_correction_puts_right_a_result_that_is_a_level_off(known):
    atlases = [(beads(seed), image(column(1))) for seed in (1, 2)]
    original, truth = array(atlasfusion.segment(beads(0), atlases=atlases).labels), column(2)
    original[30, 14, 17] = truth[30, 14, 17] = 9  # the library knows nothing of it
    corrected = np.where(known, truth, original)
    result = atlasfusion.complete(beads(0), image(corrected), original=image(original), atlases=atlases)
    assert dice(result.labels, truth) > 0.9 > 0.4 > dice(original, truth)
    assert np.array_equal(array(result.labels)[known], truth[known]) and "anew" in result.warnings[0]


def test_a_dab_finds_a_missing_organ_and_the_other_stays():
    scan, truth = organs(0)
    original = ball(SHAPE, (13, 14, 15), 6.5)
    corrected = image(original + 2 * ball(SHAPE, (33, 12, 13), 1.5) * (Z == 33))
    found = array(atlasfusion.complete(scan, corrected, original=image(original), atlases=library()).labels)
    assert dice(found == 2, np.uint8(truth == 2)) > 0.85 and np.array_equal(found == 1, original == 1)
    alone = atlasfusion.complete(scan, corrected, original=image(original))
    assert "followed only nearby: Label 2" in alone.warnings[0]


@pytest.mark.parametrize("has_library", [False, True])
def test_an_erasure_is_followed_but_other_errors_and_structures_stay(has_library):
    scan, truth = organs(0)
    leak, other_leak = (ball(SHAPE, (13, 14, x), 4.5) > truth for x in (23, 7))
    original = np.uint8(np.where(Z < 25, truth + leak + other_leak, np.roll(truth, 2, axis=2)))
    corrected = original * ~(leak & (Z == 13))
    atlases = library() if has_library else None
    found = array(atlasfusion.complete(scan, image(corrected), original=image(original), atlases=atlases).labels)
    assert found[leak].sum() < 0.4 * corrected[leak].sum() and np.array_equal(found[13], corrected[13])
    beside = ndimage.binary_dilation(leak, iterations=2)  # a few voxels of the organ's own rim may go with it
    assert np.array_equal(found[~beside], original[~beside]) and (found != original)[~leak].sum() < 0.05 * leak.sum()


def test_the_command_matches_segments_to_the_library_by_name(tmp_path):
    scan, truth = organs(0)
    sitk.WriteImage(scan, tmp_path / "scan.nrrd")
    write_library(tmp_path / "library", library(), ".nrrd")
    for file in list((tmp_path / "library/labels").iterdir()):
        write_segments(file.with_suffix(".seg.nrrd"), [array(file)], [("Liver", 0, 1), ("Left kidney", 0, 2)])
        file.unlink()
    drawn = write_segments(tmp_path / "drawn.seg.nrrd", [(truth == 2) * (Z == 33)], [("Kidney_L", 0, 1)])
    words = ["complete", tmp_path / "scan.nrrd", drawn, "--atlases", tmp_path / "library", "--quiet"]
    assert main([*map(str, words), "--output", str(tmp_path / "out.nrrd")]) == 0
    assert dice(tmp_path / "out.nrrd", truth) > 0.9
    write_segments(drawn, [(truth == 2) * (Z == 33)], [("Spleen", 0, 1)])
    assert main([*map(str, words), "--output", str(tmp_path / "other.nrrd")]) == 2


@pytest.mark.parametrize(
    ("original", "cause"),
    [(organs(0)[1][1:], "does not lie over"), (np.roll(organs(0, 7)[1], 2, axis=1), "differs from")],
    ids=["another grid", "another scan"],
)
def test_an_original_that_does_not_belong_is_refused(tmp_path, original, cause):
    scan, truth = organs(0)
    with pytest.raises(atlasfusion.InputError, match=cause):
        atlasfusion.complete(scan, image(truth), original=image(original), output=tmp_path / "out")
    assert not list(tmp_path.iterdir())
