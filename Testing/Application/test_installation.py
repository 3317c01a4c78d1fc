"""Installing the extension, and its packages, in the desktop application."""

import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl

from Core.io import dicom_samples as dicom
from install import shipped_files
from package import write_wheels

ROOT = Path(__file__).parents[2]


def test_packages_are_installed_when_needed_and_slicer_stays_the_same(application, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["value", "name"])
    book.active.append([4, "Named in Excel"])
    book.save(tmp_path / "names.xlsx")
    series = dicom.slices(scan := dicom.scan())
    contours = dicom.structure_set(scan, {"Body": [dicom.box(2, 2, 20, 18, z) for z in (3, 4)]}, series)
    dicom.save_all([*series, contours], tmp_path / "archive/patient")
    subprocess.run([sys.executable, "-m", "pip", "install", "--target", tmp_path / "old", "pydicom==2.4.4"], check=True)
    outcome = application(
        ["own_packages"],
        NAMES_IN_EXCEL=tmp_path / "names.xlsx",
        ARCHIVE=tmp_path / "archive",
        OLD_PYDICOM=tmp_path / "old",
        WHEELS=write_wheels(tmp_path, "linux", "3.11", ["pydicom", "openpyxl"]),
    )
    assert len(outcome) == 4 and not any(outcome.values()), "\n".join(outcome.values())


def test_one_line_installs_from_empty_settings_and_another_removes(application, tmp_path):
    download = tmp_path / "AtlasFusion main"
    for path in [*shipped_files(ROOT).values(), ROOT / "install.py", ROOT / "LICENSE"]:
        (download / path.parent.relative_to(ROOT)).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, download / path.relative_to(ROOT))
    (other := tmp_path / "other").mkdir()
    variables = {
        "DOWNLOAD": download / "install.py",
        "CLONE": ROOT.as_posix(),
        "LONE_FILE": shutil.copy(ROOT / "install.py", tmp_path),
        "OTHER_MODULES": other.as_posix(),
        "XDG_DATA_HOME": tmp_path / "data",
    }
    # The flags follow the only module path, which is empty. They keep the user's own module paths out of this.
    for stage, flags in {
        "install_from_a_download": ["--disable-settings"],
        "update_from_the_clone_and_remove": ["--disable-settings", "--keep-temporary-settings"],
    }.items():
        outcome = application(["one_step"], [other, *flags], STAGE=stage, **variables)
        assert outcome == {"one_step.stage": "", "application": ""}, "\n".join(outcome.values())
