"""A patient's name reaches nothing that is stored, and nothing is more readable than the scans were."""

import os
import stat
import sys

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.commands.main import main
from Core.io.outputs.studies import QUICK, lay_out, paint, rows_of, segment, two_balls
from Core.io.samples import refused, write_series
from support import array, image

NAME, ID, DATE, REMOVED = "0010|0010", "0010|0020", "0008|0020", "0012|0062"


def series(folder, seed, tags):
    scan = image(array(two_balls(seed)[0]).astype(np.int16))
    uids = {"0020|000d": f"1.2.3.{seed}", "0020|0052": f"1.2.4.{seed}"}
    write_series(folder, scan, f"1.2.826.0.1.3680043.2.1125.{seed}", lambda _: {**uids, **tags})
    return folder


def stored(out):
    """Every name and byte, except the DICOM exports' contents."""
    files = [path for path in out.rglob("*") if path.is_file()]
    contents = [path.read_bytes() for path in files if path.suffix != ".dcm"]
    return b"\n".join([*(str(path.relative_to(out)).encode() for path in files), *contents]).lower()


def test_no_name_is_stored_and_the_review_still_finds_each_scan(tmp_path, capsys):
    archive = lay_out(tmp_path) / "archive"
    scans = [
        series(archive / "Quixley^Zelda_MRN77/T1", 21, {NAME: "Quixley^Zelda", ID: "MRN77"}),
        series(archive / "ottovandermolen/T1", 22, {NAME: "Vandermolen^Otto2", ID: "MRN78"}),
        series(archive / "2021/Wu Xiaoling", 23, {NAME: "WU^XIAOLING", ID: "MRN79"}),
    ]
    broken = series(archive / "Yarborough/T1", 24, {NAME: "Yarborough^Ann", ID: "MRN80"})
    damaged = sorted(broken.iterdir())[3]
    damaged.write_bytes(damaged.read_bytes()[:-200])
    results, _ = segment(tmp_path, "archive")
    assert len(results) == 3 and len(results.failures) == 1 and "MRN77_T1.nii.gz" in results
    paint(tmp_path / "out/labels/MRN77_T1.nii.gz")

    moved = tmp_path.rename(tmp_path.with_name(f"{tmp_path.name}_moved"))
    assert main(["review", str(moved / "out"), "--export", "rtstruct"]) == 0
    printed = capsys.readouterr().out
    assert all(str(moved / scan.relative_to(tmp_path)) in printed for scan in scans)
    assert pydicom.dcmread(moved / "out/dicom/MRN77_T1.rtstruct.dcm").PatientName == "Quixley^Zelda"
    everything = stored(moved / "out")
    assert not [
        word for word in ("quixley", "zelda", "vandermolen", "xiaoling", "yarborough") if word.encode() in everything
    ]


@pytest.mark.parametrize("tags", [{NAME: "Alpha^Study", REMOVED: "YES"}, {NAME: "Alpha", ID: "Alpha"}])
def test_a_pseudonym_is_kept(tmp_path, tags):
    assert segment(lay_out(tmp_path), series(tmp_path / "Alpha", 21, tags))[0].name == "Alpha.nii.gz"


def test_an_atlas_and_a_subject_are_not_named_after_the_patient(tmp_path):
    visits = [series(tmp_path / f"visits/Quixley {k}", 20 + k, {NAME: "Quixley^Zelda", ID: "7"}) for k in (1, 2)]
    (lay_out(tmp_path) / "study.csv").write_text(
        "subject,age,image\nZelda Q,60,visits/Quixley 1\nZelda Q,61,visits/Quixley 2\n"
    )
    options = {**QUICK, "method": "independent", "atlases": tmp_path / "library", "output": tmp_path / "out"}
    atlasfusion.longitudinal(tmp_path / "study.csv", **options)
    assert len(rows_of(tmp_path / "out/rates.csv")) == 2
    by_number = atlasfusion.longitudinal(tmp_path / "visits", **{**options, "output": None})
    assert list(by_number) == [row["scan"] for row in rows_of(tmp_path / "out/change.csv")[:2]]
    atlasfusion.library.add(tmp_path / "library", visits[0], two_balls(21)[1])
    series(tmp_path / "library/images/Quixley_Z", 23, {NAME: "Quixley^Zelda", ID: "7"})
    sitk.WriteImage(two_balls(23)[1], tmp_path / "library/labels/Quixley_Z.nii.gz")
    segment(tmp_path)
    for kind in ("images", "labels"):
        next((tmp_path / "library" / kind).glob("Quixley*")).rename(tmp_path / kind)
    assert not any(word in stored(tmp_path / own) for word in (b"quixley", b"zelda") for own in ("out", "library"))


def test_visits_go_in_the_order_of_their_dicom_dates(tmp_path):
    dates = {"1": "20230601", "2": "20210601", "3": "20220601"}
    visits = [series(tmp_path / "visits" / name, 20 + int(name), {DATE: date}) for name, date in dates.items()]
    options = {**QUICK, "method": "independent", "atlases": lay_out(tmp_path) / "library"}
    for scans in (tmp_path / "visits", visits):
        change = atlasfusion.longitudinal(scans, **options).tables["change"]
        assert change.column("scan")[:3] == ["2.nii.gz", "3.nii.gz", "1.nii.gz"]
        assert change.column("years")[:3] == pytest.approx([0, 1, 2], abs=0.01)
    with refused("DICOM dates say the opposite"):
        atlasfusion.longitudinal(visits, dates=[60, 61, 62], **options)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
@pytest.mark.parametrize(
    ("private", "mode", "readers"), [("", 0, 0o044), ("scans", 0o700, 0), ("scans/a.nii.gz", 0o640, 0o040)]
)
def test_nothing_is_more_readable_than_the_scans(tmp_path, private, mode, readers):
    usual = os.umask(0o022)
    try:
        (lay_out(tmp_path) / "out").mkdir()
        if private:
            (tmp_path / private).chmod(mode)
        segment(tmp_path, export=["masks"])
        segment(tmp_path, "scans/a.nii.gz", output=tmp_path / "out/single.nii.gz")
        paint(tmp_path / "out/labels/a.nii.gz")
        atlasfusion.review(tmp_path / "out")
        atlasfusion.library.add(tmp_path / "out/grown", tmp_path / "scans/a.nii.gz", two_balls(10)[1])
    finally:
        os.umask(usual)
    files = [path for path in (tmp_path / "out").rglob("*") if path.is_file() and "/." not in str(path)]
    files.remove(tmp_path / "out/labels/a.nii.gz")
    assert {stat.S_IMODE(path.stat().st_mode) & 0o044 for path in [*files, tmp_path / "out/.atlasfusion"]} == {readers}
