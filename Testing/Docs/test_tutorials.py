"""Every command and code block of the README and the tutorials runs, and what their text claims is true."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import pydicom
import pytest

import run as run_script
from Docs.blocks import ROOT, assert_shown, blocks, follow, run
from support import dice

RUN_BY_CI = {"python run.py test": "python3 run.py test", "pip install .": 'pip" wheel --quiet --no-deps'}
"""The README's lines that make a new environment, each with its part of .ci/run."""


@pytest.fixture(scope="module")
def practice_data(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("tutorials"))
        follow("docs/tutorial-study.md", until="## 1.")
        return Path.cwd()


@pytest.fixture
def practice(practice_data, monkeypatch):
    monkeypatch.chdir(practice_data)


def rows(file):
    return list(csv.DictReader(Path(file).read_text("utf-8-sig").splitlines()))


def ours_in(folder):
    program = folder / "atlasfusion"
    program.write_text(f'#!/bin/sh\nPYTHONPATH="{ROOT / "LabelFusion"}" exec "{sys.executable}" -m atlasfusion "$@"\n')
    program.chmod(0o755)


def test_every_tutorial_has_a_test():
    tests = Path(__file__).read_text("utf-8") + (ROOT / "Testing/Application/scenarios/tutorial.py").read_text("utf-8")
    assert [page.name for page in ROOT.glob("docs/tutorial-*.md") if page.name not in tests] == []


def test_output_that_a_page_shows_is_compared_by_its_words_and_their_order():
    assert_shown("scan_1  good 0.9\n...\nDone.", "scan_1 good 0.85\nscan_2 check 0.5\nDone.")
    for shown in ("scan_1 check 0.85", "scan_2 good 0.85", "Done.\nscan_1 good 0.85"):
        with pytest.raises(AssertionError):
            assert_shown(shown, "scan_1 good 0.85\nDone.")


@pytest.mark.skipif(os.name == "nt", reason="its stand-in for the environment is a shell script")
def test_the_readme(practice, tmp_path, monkeypatch, capfd):
    """The line for Slicer's console is run by Testing/Application/scenarios/one_step.py."""
    ours_in(tmp_path)
    monkeypatch.setattr(run_script, "environment", lambda extras: tmp_path)  # .ci/run makes a real one

    code = [(language, text) for language, text in blocks("README.md") if not text.startswith("import runpy")]
    assert {language for language, _ in code} == {"sh"}
    for line in (line.partition("#")[0].strip() for _, text in code for line in text.splitlines()):
        if line in RUN_BY_CI:
            assert RUN_BY_CI[line] in (ROOT / ".ci/run").read_text("utf-8")
        elif line.startswith("python run.py"):
            assert run_script.main(line.split()[2:]) == 0
        else:
            assert run(line) == 0

    printed = capfd.readouterr().out
    assert float(re.search(r"(?m)^mean +(\S+)", printed)[1]) > 0.95
    assert [Path(report).exists() for report in re.findall(r"open (\S+)", printed)] == [True, True]
    assert run("atlasfusion demo .") == 2, "a folder with other files is refused"


def test_from_no_tracing_to_a_checked_study(practice):
    names = follow("docs/tutorial-study.md", start="## 1.")
    assert dice("person_1.seg.nrrd", "library/labels/atlas_1.nii.gz") > 0.93
    assert dice("first_study/labels/person_3.nii.gz", "library/labels/atlas_3.nii.gz") > 0.85
    assert all(float(row["mean_dice"]) > 0.9 for row in rows("validation/structures.csv"))
    assert set(names["volumes"]) == {"patient_a.nii.gz", "patient_b.nii.gz"}
    assert len(list(Path("examples/images").glob("person_*"))) == 2


def test_from_an_archive_and_back(practice):
    follow("docs/tutorial-radiotherapy.md")
    written = pydicom.dcmread("planning/dicom/new_patient.rtstruct.dcm")
    scan = pydicom.dcmread("new_patient/slice_01.dcm")
    assert (written.PatientID, written.StudyInstanceUID) == (scan.PatientID, scan.StudyInstanceUID)
    assert [roi.ROIName for roi in written.StructureSetROISequence] == ["Left hippocampus", "Right hippocampus"]


def test_change_over_time(practice):
    follow("docs/longitudinal.md", until="## In Slicer")
    truth = {"hippocampus": -5, "ventricle": 5, "thalamus": 0}
    for row in rows("change/rates.csv"):
        assert float(row["percent_per_year"]) == pytest.approx(truth[row["name"].split()[1]], abs=3)


def test_several_raters(practice):
    follow("docs/raters.md", until="## In Slicer")
    volumes = {row["scan"].partition("/")[0]: float(row["volume_mm3"]) for row in rows("by_rater/volumes.csv")}
    assert volumes["Generous"] > volumes["consensus"] > volumes["Tight"]


@pytest.mark.skipif(os.name == "nt", reason="it is a shell script")
def test_a_script_that_calls_ants_by_name_reaches_ours(practice, tmp_path):
    ours_in(tmp_path)
    _, (_, shim) = blocks("docs/ants.md")
    scan, labels = "library/images/atlas_1.nii.gz", "library/labels/atlas_1.nii.gz"
    call = f"antsJointFusion -d 3 -t {scan} {f'-g {scan} -l {labels} ' * 2}-s 0 -o 'by name.nii.gz'"
    script = f'PATH="{tmp_path}:$PATH"\n{shim}{call}'
    subprocess.run(["sh", "-ec", script], check=True)
    assert dice("by name.nii.gz", labels) == 1


def test_the_python_page(practice):
    names = follow("docs/python.md")
    assert names["dice"] > 0.9 and Path("traced_4.seg.nrrd").exists() and not names["results"].failures
