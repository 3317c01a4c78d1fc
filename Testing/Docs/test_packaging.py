"""The package for the Extensions Manager, and what the Extensions Index asks that needs no public address."""

import ast
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import install
from package import write_package

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("revision", "top"), [(None, ""), (34045, "Slicer.app/Contents/Extensions-34045/AtlasFusion")], ids=["", "macOS"]
)
def test_the_package_has_slicers_layout_and_runs_on_its_own(tmp_path, revision, top):
    with zipfile.ZipFile(write_package(tmp_path / "dist", "5.10", revision)) as archive:
        archive.extractall(tmp_path / "unpacked")
    (only,) = (tmp_path / "unpacked").iterdir()
    lines = (only / top / "share/Slicer-5.10/AtlasFusion.s4ext").read_text("utf-8").splitlines()
    assert {"depends NA", "category Segmentation"} <= set(lines)
    scripted, batch = (only / top / "lib/Slicer-5.10" / name for name in ("qt-scripted-modules", "cli-modules"))
    modules = sorted(path.parent.name for path in ROOT.glob("*/CMakeLists.txt"))
    assert sorted(path.stem for path in scripted.glob("*.py")) == modules
    listed = re.findall(r"NAME (\w+)", "".join(path.read_text("utf-8") for path in ROOT.glob("*/CLI/CMakeLists.txt")))
    assert {path.name for path in batch.iterdir()} == {name + suffix for name in listed for suffix in (".py", ".xml")}

    def printed(*arguments):
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.check_output([sys.executable, "-S", *arguments], cwd=scripted, env=variables, text=True)

    assert "Neuromorphometrics" in printed("-m", "atlasfusion", "library", "list")
    assert "<executable>" in printed(batch / "AtlasFusionSegment.py", "--xml")


def test_every_source_file_is_shipped_and_none_hides_another():
    sources = {
        path
        for module in install.MODULES
        for path in (ROOT / module).rglob("[!.]*")
        if path.is_file() and path.suffix != ".pyc" and path.name not in ("CMakeLists.txt", "py.typed")
    }
    assert sources <= set(install.shipped_files(ROOT).values())


def test_the_index_can_read_the_description():
    cmake, entry = (ROOT / "CMakeLists.txt").read_text("utf-8"), (ROOT / "AtlasFusion.json").read_bytes()
    assert re.search(r"project\((\w+)", cmake)[1] == "AtlasFusion" and b"\r" not in entry
    assert f'set(EXTENSION_CATEGORY "{json.loads(entry)["category"]}")' in cmake
    for key in ("ICONURL", "SCREENSHOTURLS"):
        for address in re.search(rf'set\(EXTENSION_{key} "([^"]+)"\)', cmake)[1].split():
            assert (ROOT / address[address.index("Resources/") :]).is_file() and "$" not in address


def test_the_installer_parses_in_an_old_slicer_and_the_readme_has_the_manuals_line():
    ast.parse((ROOT / "install.py").read_bytes(), feature_version=(3, 9))
    (line,) = re.findall(r"(?m)^import runpy.*", (ROOT / "docs/install.md").read_text("utf-8"))
    assert line in (ROOT / "README.md").read_text("utf-8")
