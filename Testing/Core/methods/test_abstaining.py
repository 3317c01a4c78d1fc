"""Atlases have no vote on what they did not trace: in fusion, in training and in validation."""

import json

import numpy as np
import pytest

import atlasfusion
from atlasfusion.data.atlas import AlignedAtlas
from atlasfusion.data.soft_labels import SoftLabels
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import ScanSource
from atlasfusion.learning import TrainingSet
from atlasfusion.methods.latent import CommonSpace
from atlasfusion.methods.raters import fuse_each
from atlasfusion.options.methods import LatentOptions
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.steps import Pipeline
from atlasfusion.registration.alignment import failed_matches
from atlasfusion.runtime.job import start_job
from support import array, ball, dice, image, registered_case, write_library, write_segments

SCAN, TRUTH, ATLASES = registered_case(7, count=5)
# Each structure is many voxels thick, so that a Dice does not rest on the ties along its edge.
THICK_SCAN, THICK_TRUTH, THICK = registered_case(7, count=5, shape=(128, 128), smooth=12)


def without(atlas, *values):
    scan, labels = atlas
    return scan, image(np.where(np.isin(array(labels), values), 0, array(labels)).astype(np.uint8))


def segmented(atlases, scan=SCAN, **options):
    return atlasfusion.segment(scan, atlases=atlases, registered=True, correction="no", **options)


@pytest.mark.parametrize("method", ["joint", "vote", "staple", "shape"])
def test_a_structure_that_most_atlases_lack_comes_out_as_from_those_that_have_it(method):
    result = segmented([*(without(atlas, 2) for atlas in THICK[:3]), *THICK[3:]], THICK_SCAN, method=method)
    expected = array(segmented(THICK[3:], THICK_SCAN, method=method).labels) == 2
    assert dice(array(result.labels) == 2, expected) > 0.9
    assert "5 atlases have Label 2 (2). The rest abstain" in result.warnings[0]
    assert "Some atlases lack Label 2 within their field of view" in " ".join(result.notes)


def test_atlases_that_each_traced_another_structure_leave_no_gap():
    atlases = [without(atlas, *lacking) for lacking in ((2, 3), (1, 3), (1, 2)) for atlas in THICK[:2]]
    partly, wholly = (dice(segmented(own, THICK_SCAN).labels, THICK_TRUTH) for own in (atlases, THICK[:2]))
    assert partly > wholly - 0.04


def test_a_lesion_of_one_atlas_is_given_only_to_a_scan_that_shows_it():
    organ, lesion = ball((16, 16, 16), (8, 8, 8), 6), ball((16, 16, 16), (8, 8, 8), 2.5)
    noise = np.random.default_rng(0).normal(0, 3, (5, 16, 16, 16))
    healthy = [image(100.0 * organ + own) for own in noise[:3]]
    ill = [image(100.0 * organ - 80 * lesion + own) for own in noise[3:]]
    atlases = [(healthy[0], image(organ)), (healthy[1], image(organ)), (ill[0], image(organ + lesion))]
    assert np.array_equal(array(segmented(atlases, healthy[2], method="vote").labels), organ)
    assert np.array_equal(array(segmented(atlases, ill[1], method="vote").labels), organ + lesion)


def test_a_tiny_rare_label_is_voted_against_unless_the_file_says_that_it_was_not_traced(tmp_path):
    organ = np.ones((12, 12, 12), np.uint8)
    speck = ball(organ.shape, (5, 5, 5), 0)
    scan = image(np.random.default_rng(0).normal(size=organ.shape))
    segments = [("Organ", 0, 1), ("Speck", 0, 2)]
    files = [
        write_segments(tmp_path / "has.seg.nrrd", [organ + speck], segments),
        write_segments(tmp_path / "absent.seg.nrrd", [organ], segments[:1]),
        write_segments(tmp_path / "empty.seg.nrrd", [organ], segments),
    ]
    library = read_library([(scan, file) for file in files])
    assert [atlas.untraced for atlas in library.atlases] == [set(), set(), {2}]


def half_ignored(folder):
    """Three of the atlases are traced in their upper half only."""
    atlases = [(scan, array(labels).astype(np.uint8)) for scan, labels in ATLASES]
    for _, labels in atlases[:3]:
        labels[:7] = 4
    write_library(folder, [(scan, image(labels)) for scan, labels in atlases])
    (folder / "dataset.json").write_text(json.dumps({"labels": {"background": 0, "ignore": 4}}))
    return folder


def test_ignored_voxels_are_left_to_the_other_atlases(tmp_path):
    found = array(segmented(half_ignored(tmp_path), method="vote").labels)
    votes = np.array([array(labels) for _, labels in ATLASES])
    agreed = votes[3, :7] == votes[4, :7]
    assert np.array_equal(found[:7][agreed], votes[3, :7][agreed])
    counts = np.array([(votes[:, 7:] == label).sum(axis=0) for label in range(4)])
    assert np.array_equal(found[7:][counts.max(axis=0) > 2], counts.argmax(axis=0)[counts.max(axis=0) > 2])


def test_a_structure_that_no_atlas_in_use_has_is_named():
    result = segmented([(SCAN + 1, without((SCAN, image(TRUTH)), 2)[1]), ATLASES[0]], max_atlases=1)
    assert "None of the atlases that were used for it has Label 2" in " ".join(result.notes)


def test_the_correction_learns_nothing_from_what_was_not_traced(monkeypatch):
    taught = []

    def record(_, classifier, site, truth):
        taught.append((classifier.label, site.band & truth, site.box))

    monkeypatch.setattr(TrainingSet, "add", record)
    monkeypatch.setattr(TrainingSet, "learn", lambda *_: {})
    scan, labels = ATLASES[0]
    atlases = [without(ATLASES[0], 2), (scan + 1, labels), (scan + 2, labels)]
    atlasfusion.segment(SCAN, atlases=atlases, registered=True, correction="learned", method="vote")
    assert {label for label, *_ in taught} == {0, 1, 2, 3}
    for label, examples, box in taught:
        assert examples.any() or label == 0
        assert (array(labels)[box][examples] == label).all()


def test_validation_judges_an_atlas_only_on_what_it_traced(tmp_path):
    scan, labels = ATLASES[0]
    half = array(labels).astype(np.uint8)
    half[:7] = 4
    write_library(tmp_path, [without(ATLASES[0], 2), (scan + 1, image(half)), (scan + 2, labels), (scan + 3, labels)])
    (tmp_path / "dataset.json").write_text(json.dumps({"labels": {"ignore": 4}}))
    results = atlasfusion.library.validate(tmp_path, registered=True, method="vote")
    assert results.tables["structures"].column("lowest_dice") == [1, 1, 1]


def test_the_one_atlas_with_a_large_structure_is_not_taken_for_a_failed_registration():
    small, large = ball((20, 20, 20), (3, 3, 3), 2), 2 * ball((20, 20, 20), (12, 12, 12), 7)
    maps = {"a": small, "b": small, "c": small, "d": small + large, "e": large}
    atlases = {
        name: AlignedAtlas(labels[None], SoftLabels.from_hard(labels), untraced=frozenset({1, 2} - set(labels.flat)))
        for name, labels in maps.items()
    }
    assert failed_matches(atlases, dict.fromkeys(maps, 0.9), 3) == {}


MOSTLY_LACKING = [*(without(atlas, 2) for atlas in ATLASES[:3]), *ATLASES[3:]]


def test_atlases_still_abstain_by_way_of_another_visit():
    results = atlasfusion.longitudinal([SCAN, SCAN + 1], atlases=MOSTLY_LACKING, registered=True)
    assert all(dice(array(result.labels) == 2, TRUTH == 2) > 0.9 for result in results.values())


def test_atlases_abstain_in_the_latent_atlass_start():
    options = LatentOptions.resolve(registered=True)
    with start_job(1, None) as job:
        space = CommonSpace(read_library(MOSTLY_LACKING), {}, options, job)
    assert np.allclose(space.example()[2], np.mean([array(own) == 2 for _, own in ATLASES[3:]], axis=0), atol=0.01)


def test_every_rater_abstains_where_an_atlas_does():
    library = read_library([(*atlas, rater) for atlas in MOSTLY_LACKING for rater in "AB"], raters=True)
    pipeline = Pipeline(library.keeping_warps(), SegmentOptions.resolve(registered=True))
    target = pipeline.read(ScanSource("scan", (SCAN,)))
    with start_job(1, None) as job:
        fused = fuse_each(target.image, pipeline.align(target, job), library, pipeline.options, job)
    assert dice(fused["A"].winner == 2, TRUTH == 2) > 0.9
