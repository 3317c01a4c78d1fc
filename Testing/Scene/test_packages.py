"""The real pip installs wheels that are made here, with no index."""

import importlib.metadata
import json
import os
import subprocess
import sys
import zipfile
from importlib.machinery import PathFinder
from pathlib import Path

import pytest

from atlasfusion import AtlasFusionError, InputError, segment
from atlasfusion.io.formats.dicom.files import parsing
from atlasfusion.runtime.own_packages import borrowed_packages, installations, packages_root
from LabelFusionLib.scene import packages
from LabelFusionLib.scene.atlas_choice import AtlasChoice
from LabelFusionLib.scene.settings import Settings
from LabelFusionLib.scene.worker import Worker

ROOT = Path(__file__).parents[2]


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    """A function that publishes a package of one module."""
    (wheels := tmp_path / "wheels").mkdir()
    monkeypatch.setenv("ATLASFUSION_HOME", str(tmp_path / "my home"))
    for name, value in {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(wheels), "PIP_CONFIG_FILE": os.devnull}.items():
        monkeypatch.setenv(name, value)

    def make(name, version="1.0", code="", requires=None):
        monkeypatch.setitem(packages.OPTIONAL, name, packages.Package(name, "1.0", "tests", with_numpy=False))
        info, metadata = f"{name}-{version}.dist-info", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
        with zipfile.ZipFile(wheels / f"{name}-{version}-py3-none-any.whl", "w") as file:
            file.writestr(f"{name}.py", code)
            file.writestr(f"{info}/METADATA", metadata + (f"Requires-Dist: {requires}\n" if requires else ""))
            file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
            file.writestr(f"{info}/RECORD", "")

    return make


def distributions():
    return sorted((found.name, found.version) for found in importlib.metadata.distributions())


def test_installations_add_up_survive_failures_and_leave_the_application_as_it_was(wheel):
    wheel("tqdm", "1.5")  # older than the application's, as numba needs numpy to be on an Intel Mac
    wheel("first", code="import tqdm; assert not hasattr(tqdm, 'trange')", requires="tqdm<2")
    wheel("second")
    wheel("old", "0.9")
    before = distributions()
    assert packages.install(["first"]) == []
    assert packages.install(["old", "second"]) == ["old"]
    assert packages.missing_packages(["first", "second", "old"]) == {"old": packages.ABSENT}
    assert distributions() == before and list(packages_root().iterdir()) == installations()[-1:]

    def cancel(step):
        raise AtlasFusionError

    with pytest.raises(AtlasFusionError):
        packages.install(["tqdm"], cancel)
    (folder,) = packages_root().iterdir()
    (folder / "second.py").write_text("raise ImportError('needs another numpy')")
    assert packages.blamed("It needs second or third, not seconds.") == {"second": "ImportError: needs another numpy"}
    assert "unusable: ImportError" in packages.offer(packages.missing_packages(["second"]))


def test_an_installation_that_does_not_work_is_dropped(wheel):
    wheel("crashing", code="import os; os._exit(3)")
    assert packages.install(["crashing"]) == ["crashing"] and not list(packages_root().iterdir())


def test_a_package_that_is_too_old_is_missing(monkeypatch):
    monkeypatch.setitem(packages.OPTIONAL, "tqdm", packages.Package("tqdm", "999.0", "tests"))
    assert packages.missing_packages(["tqdm"]) == {"tqdm": f"version {importlib.metadata.version('tqdm')} is too old"}


@pytest.mark.parametrize("child", ["worker", "batch module"])
def test_children_prefer_our_packages_and_do_not_load_slicers_itk(wheel, tmp_path, monkeypatch, child):
    monkeypatch.setenv("ITK_AUTOLOAD_PATH", str(tmp_path))
    seen = tmp_path / "seen.json"
    for number, code in (
        ("9", "raise SystemExit(1)"),
        ("10", f"json.dump(dict(os.environ), open({str(seen)!r}, 'w'))"),
    ):
        (packages_root() / number).mkdir(parents=True)
        (packages_root() / number / "numpy.py").write_text(f"import json, os\n{code}\nraise SystemExit(0)")
    if child == "worker":
        worker = Worker("library.list", {}, tmp_path)
        worker.process._process.wait()
        worker.close()
    else:
        command = [sys.executable, ROOT / "LabelFusion/CLI/AtlasFusionTrain.py", "--atlases", "a", "--output", "m.npz"]
        subprocess.run(command, check=True, cwd=tmp_path)
    variables = json.loads(seen.read_text())
    assert not variables.get("ITK_AUTOLOAD_PATH") and str(packages_root() / "10") in variables["PYTHONPATH"]


def test_the_application_borrows_only_what_it_lacks_and_only_for_a_while(wheel):
    (packages_root() / "1").mkdir(parents=True)
    for name in ("reader", "pydicom"):
        (packages_root() / "1" / f"{name}.py").touch()
    before = list(sys.path), dict(os.environ)
    with borrowed_packages():
        assert PathFinder.find_spec("reader") and "my home" not in PathFinder.find_spec("pydicom").origin
    assert (sys.path, os.environ) == before and not PathFinder.find_spec("reader")


def test_refusals_name_a_package_that_can_be_offered(phantoms, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setattr(packages, "missing_packages", lambda names, waiting: names)
    with pytest.raises(InputError, match="'pip install distributed'") as no_dask:
        segment(phantoms / "targets/images", atlases=phantoms / "atlases", scheduler="never used")
    with pytest.raises(InputError, match="pydicom 3") as old_pydicom, parsing("a.dcm"):
        raise ModuleNotFoundError("No module named 'pydicom.pixels'")
    assert packages.blamed(str(no_dask.value)) == ["distributed"]
    assert packages.blamed(str(old_pydicom.value)) == ["pydicom"]


def test_best_without_torch_gets_it_offered_and_on_linux_in_its_build_for_cpus(phantoms, monkeypatch, tmp_path):
    monkeypatch.setattr("atlasfusion.pipeline.learn.is_installed", lambda module: module != "torch")
    monkeypatch.setattr(packages, "missing_packages", lambda names, waiting: names)
    with pytest.raises(InputError) as refusal:
        segment(phantoms / "targets/images", atlases=phantoms / "atlases", preset="best")
    assert packages.blamed(str(refusal.value)) == ["torch"] and "torch" not in packages.USUAL

    commands = []
    monkeypatch.setenv("ATLASFUSION_HOME", str(tmp_path))
    monkeypatch.setattr(packages, "_python", lambda words, *_: commands.append(words) or packages._Outcome(False, ""))
    for name in ("torch", "numba"):
        commands.clear()
        assert packages.install([name]) == [name]
        assert ("whl/cpu" in " ".join(commands[0])) == (name == "torch" and sys.platform == "linux")


def test_a_library_that_the_panel_cannot_list_without_a_package_says_what_to_press(scene, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    (tmp_path / "library.xlsx").write_bytes(b"PK")
    atlases = AtlasChoice(Settings(scene, "Test"))
    atlases.choose_library(str(tmp_path / "library.xlsx"))
    assert "Press Install optional packages" in atlases.missing()
