"""A real installation of packages, by pip from its usual index."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import slicer
from user import FOLDER, answering, wait_until, with_sample

from atlasfusion.runtime.own_packages import installations, packages_root
from atlasfusion.runtime.system import home_folder
from LabelFusionLib.scene import packages

OWN_START = True


def site_packages():
    folders = [Path(path) for path in sys.path if path.endswith("site-packages")]
    files = [file for folder in folders for file in folder.rglob("*") if "__pycache__" not in file.parts]
    assert len(files) > 100
    return {file: (file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()}


def spoil(module):
    """An installation in which this module cannot be imported, whether or not Slicer has one that can."""
    (packages_root() / "1").mkdir(parents=True, exist_ok=True)
    (packages_root() / "1" / f"{module}.py").write_text("raise ImportError('it was built for another numpy')")


def quick_panel():
    panel = with_sample("LabelFusion")
    panel.pick("options.preset", "Fast")
    panel.untick("library_atlases", 2, 3, 4)
    return panel


def step_an_unusable_numba_is_offered_again_and_cancel_leaves_nothing():
    spoil("numba")
    panel = quick_panel()

    def cancel(*_):
        dialog = slicer.app.activeModalWidget()
        wait_until(lambda: dialog.visible)
        dialog.grab().save(str(Path(os.environ.get("ATLASFUSION_SCREENSHOTS", FOLDER), "installing.png")))
        dialog.cancel()
        return install(*_)

    install = packages.install
    with (
        mock.patch.object(packages, "install", cancel),
        mock.patch.object(packages, "USUAL", ["numba"]),  # trying each of the others takes a second
        answering("Install") as asked,
    ):
        panel.press("apply")
    assert "numba" in asked[0] and "unusable" in asked[0], asked
    assert "cancelled" in panel.said and not list(home_folder().glob(".*"))
    assert list(packages_root().iterdir()) == installations()
    panel.press("cancel")
    shutil.rmtree(packages_root())


def step_a_run_that_misses_a_package_gets_it_and_slicer_stays_the_same():
    before, path = site_packages(), list(sys.path)
    spoil("openpyxl")
    panel = quick_panel()
    panel.copy_library(FOLDER / "library")
    panel.untick("library_atlases", 2)
    for table in (FOLDER / "library").glob("labels.*"):
        table.unlink()
    shutil.copy(os.environ["NAMES_IN_EXCEL"], FOLDER / "library" / "labels.xlsx")
    with answering("Install") as asked:
        panel.press("apply")
        panel.finish()
    assert "openpyxl" in asked[0] and "numba" not in asked[0], asked
    assert panel.result is not None, panel.said
    assert panel.result.GetSegmentation().GetNthSegment(0).GetName() == "Named in Excel"
    assert [folder.name for folder in installations()] == ["2"] and (installations()[0] / "openpyxl").is_dir()
    assert site_packages() == before and sys.path == path
    found = importlib.util.find_spec("openpyxl")
    assert found is None or not Path(found.origin).is_relative_to(packages_root())


def step_with_slicers_old_pydicom_an_archive_gets_a_newer_one_from_a_folder():
    old = os.environ["OLD_PYDICOM"]
    search_path = os.pathsep.join(filter(None, [old, os.environ.get("PYTHONPATH")]))
    for name in [name for name in sys.modules if name.partition(".")[0] == "pydicom"]:  # nibabel brings it along
        del sys.modules[name]
    with mock.patch.dict(os.environ, PYTHONPATH=search_path), mock.patch.object(sys, "path", [old, *sys.path]):
        assert importlib.import_module("pydicom").__version__ == "2.4.4"
        panel = quick_panel()
        panel["library"].currentPath = os.environ["ARCHIVE"]
        assert "needs the package pydicom" in panel.said and not panel["apply"].enabled
        with answering("From a folder...", os.environ["WHEELS"]):
            panel.press("install_missing")
        assert panel["apply"].enabled and not panel["install_missing"].visible, panel.said
        assert "1 usable atlas, 1 structure, 0 problems" in panel.run("check_files")
