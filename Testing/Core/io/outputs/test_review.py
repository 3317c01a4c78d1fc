"""Decisions and corrections in an output folder."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import atlasfusion
from atlasfusion.data.structure import Structure
from atlasfusion.geometry.frame import stored_grid
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.outputs.lock import locked
from atlasfusion.io.outputs.records import read_run
from atlasfusion.io.outputs.review import in_force, outdated, read_reviews, save_review
from atlasfusion.io.outputs.summary import statistics_table
from Core.io.samples import refused
from support import array

A, B, C = "a0.nii.gz", "a1.nii.gz", "a2.nii.gz"
RELEASED = Path(__file__).parents[3] / "Releases/0.2.0/outputs"


def segment(study, method="vote"):
    options = {"registered": True, "kernels": "numpy", "method": method}
    atlasfusion.segment(study / "cohort/images", atlases=study / "library", output=study / "out", **options)
    return study / "out"


def decide(folder, name, decision, corrected=None):
    (case,) = (case for case in read_run(folder / "run.json").cases if case.name == name)
    return save_review(folder, name, case.labels_sha256, decision, corrected)


def correct(folder, name):
    """Erase the first structure, and draw a new one of three voxels."""
    structures = read_run(folder / "run.json").structures
    labels, first = array(folder / "labels" / name).copy(), min(structures)
    labels[labels == first] = 0
    labels.flat[:3] = 99
    kept = {value: structure for value, structure in structures.items() if value != first}
    grid = stored_grid(read_image(folder / "labels" / name))
    layers = labels.reshape(1, -1, *labels.shape[-2:])
    return labels, decide(folder, name, "corrected", (layers, {**kept, 99: Structure("Cyst", (1, 0, 0))}, grid))


def volumes(folder, name):
    with (folder / "volumes.csv").open(encoding="utf-8-sig") as file:
        return {int(row["label"]): row for row in csv.DictReader(file) if row["scan"] == name}


def originals(folder):
    files = [folder / "run.json", *(path for path in (folder / "labels").rglob("*") if path.is_file())]
    return {path: path.read_bytes() for path in files}


def test_the_volumes_follow_each_decision_and_the_originals_stay(study):
    out = segment(study)
    before, computed = originals(out), volumes(out, A)
    assert list(computed[1])[-1] == "review" and computed[1]["review"] == ""
    decide(out, A, "accepted")
    labels, review = correct(out, B)
    decide(out, C, "rejected")

    assert volumes(out, A) == {value: {**row, "review": "accepted"} for value, row in computed.items()}
    rows = volumes(out, B)
    assert {value: float(row["volume_mm3"]) for value, row in rows.items()} == {
        value: np.sum(labels == value) for value in (1, 2, 3, 99)
    }
    assert rows[99]["name"] == "Cyst" and rows[1]["review"] == "corrected" and not rows[1]["confidence"]
    assert {(row["volume_mm3"], row["review"]) for row in volumes(out, C).values()} == {("", "rejected")}
    assert np.array_equal(array(out / review.correction.file), labels) and originals(out) == before

    run = read_run(out / "run.json")
    for case in run.cases:
        case.cut_by_field_of_view = [3] if case.name == A else []
    table = {row[0]: row[1:] for row in statistics_table(run, in_force(read_reviews(out), run)).rows}
    first, second = np.sum(array(out / "labels" / A) == 2), np.sum(labels == 2)
    assert table["Label 2"] == pytest.approx([2, (first + second) / 2, abs(int(first) - int(second)) / 2**0.5])
    assert table["Label 3"] == [1, np.sum(labels == 3), None] and table["Cyst"] == [1, 3, None]


def test_a_failed_scan_counts_only_once_it_is_accepted(study):
    out = segment(study)
    run = read_run(out / "run.json")
    for case in run.cases:
        case.verdict, case.cut_by_field_of_view = "failed" if case.name == A else "good", []
    assert set(statistics_table(run, {}).column("scans")) == {2}
    assert set(statistics_table(run, {A: decide(out, A, "accepted")}).column("scans")) == {3}


def test_a_change_of_mind_loses_no_correction(study):
    out = segment(study)
    computed = volumes(out, B)
    labels, first = correct(out, B)
    decide(out, B, "rejected")
    again = decide(out, B, "accepted")
    assert (again.decision, again.correction) == ("corrected", first.correction)
    decide(out, B, None)
    assert volumes(out, B) == computed and decide(out, B, "accepted").correction is None
    assert correct(out, B)[1].correction.file != first.correction.file
    assert np.array_equal(array(out / first.correction.file), labels)


def test_a_later_run_neither_loses_a_review_nor_applies_it_to_other_labels(study):
    out = segment(study)
    labels, review = correct(out, B)
    corrected, voted = volumes(out, B), array(out / "labels" / B)
    assert volumes(segment(study), B) == corrected

    segment(study, "joint")
    run, fused = read_run(out / "run.json"), array(out / "labels" / B)
    assert not np.array_equal(fused, voted)
    assert {value: (float(row["volume_mm3"]), row["review"]) for value, row in volumes(out, B).items()} == {
        value: (np.sum(fused == value), "") for value in (1, 2, 3)
    }
    assert outdated(read_reviews(out), run) == {B: review}
    with refused("another run has replaced the result"):
        save_review(out, B, review.labels_sha256, "accepted")

    assert volumes(segment(study), B) == corrected, "the same labels again"
    assert np.array_equal(array(out / review.correction.file), labels)


@pytest.mark.parametrize(("text", "words"), [("{", "damaged"), (json.dumps({"format_version": 2}), "newer")])
def test_decisions_that_cannot_be_read_are_never_replaced_and_stop_a_run_before_its_work(study, text, words):
    out = segment(study)
    decide(out, A, "accepted")
    (out / "review/decisions.json").write_text(text)
    before = originals(out)
    with refused(words):
        decide(out, B, "accepted")
    with refused(words):
        segment(study, "joint")
    assert (out / "review/decisions.json").read_text() == text and originals(out) == before


def test_no_decision_is_stored_while_a_run_writes(study):
    out = segment(study)
    with locked(out / ".atlasfusion/lock", out), refused("another run is writing"):
        decide(out, A, "accepted")


@pytest.mark.parametrize(("command", "name"), [("segment", "p5.nii.gz"), ("raters_segment", "consensus/p5.nii.gz")])
def test_a_folder_of_release_0_2_0_can_be_reviewed(tmp_path, command, name):
    out = shutil.copytree(RELEASED / command, tmp_path / "out")
    voxel = float(volumes(out, name)[10]["volume_mm3"]) / np.sum(array(out / "labels" / name) == 10)
    correct(out, name)
    assert float(volumes(out, name)[99]["volume_mm3"]) == pytest.approx(3 * voxel)
