"""Each step of each scenario is one test. They share one start of the application.

Every file in scenarios/ is found by itself. It must not depend on another having run.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from install import shipped_files

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
SOURCES = {path.stem: path.read_text() for path in sorted((HERE / "scenarios").glob("*.py"))}
# start_up must come before anything has been imported, and all_modules reloads the panels.
PLACES = {"start_up": -1, "all_modules": 1}
# A scenario with the line `OWN_START = True` is run by a test of its own.
SCENARIOS = sorted(
    (name for name, source in SOURCES.items() if "\nOWN_START = True" not in source),
    key=lambda name: PLACES.get(name, 0),
)
ON_REAL_SCANS = {name for name in SCENARIOS if "ATLASFUSION_DATA" in SOURCES[name]}
STEPS = [(scenario, step) for scenario in SCENARIOS for step in re.findall(r"(?m)^def step_(\w+)", SOURCES[scenario])]


@pytest.fixture(scope="session")
def outcome(request, application):
    """Of the scenarios that the selected tests are from."""
    chosen = {item.callspec.params["scenario"] for item in request.session.items if item.name.startswith("test_step[")}
    chosen -= set() if "ATLASFUSION_DATA" in os.environ else ON_REAL_SCANS
    return application([scenario for scenario in SCENARIOS if scenario in {"start_up", *chosen}])


@pytest.mark.parametrize(("scenario", "step"), STEPS)
def test_step(request, scenario, step):
    if scenario in ON_REAL_SCANS:
        request.getfixturevalue("data")
    outcome = request.getfixturevalue("outcome")
    if error := outcome.get(f"{scenario}.{step}", f"The application did not get this far. {outcome['application']}"):
        pytest.fail(error, pytrace=False)


def test_the_application_ends_well_with_no_python_error_in_its_log(outcome):
    assert not outcome["application"]


def test_the_installed_layout_is_whole_and_runs(application, tmp_path):
    if "Slicer_DIR" not in os.environ or not shutil.which("cmake"):
        pytest.skip("needs cmake and a Slicer build tree: set Slicer_DIR")
    cache = Path(os.environ["Slicer_DIR"], "CMakeCache.txt").read_text()  # noqa: SIM112
    compilers = [f"-D{setting}" for setting in re.findall(r"(?m)^CMAKE_(?:C|CXX)_COMPILER:.*", cache)]
    for arguments in (
        ["-S", ROOT, "-B", tmp_path / "build", "-DBUILD_TESTING=OFF", *compilers],
        ["--build", tmp_path / "build"],
        ["--install", tmp_path / "build", "--prefix", tmp_path / "installed"],
    ):
        subprocess.run(["cmake", *arguments], check=True)
    (scripted,), (batch,) = (
        list((tmp_path / "installed").rglob(name)) for name in ("qt-scripted-modules", "cli-modules")
    )
    for module in (path.parent for path in ROOT.glob("*/CMakeLists.txt")):
        for source in [*module.rglob("*.py"), *module.rglob("*.xml")]:
            assert (
                batch / source.name if source.parent.name == "CLI" else scripted / source.relative_to(module)
            ).exists()
    by_cmake = {path for folder in (scripted, batch) for path in folder.rglob("*.*") if path.suffix != ".pyc"}
    assert by_cmake == {scripted.parent / name for name in shipped_files(ROOT)}
    outcome = application(["installed"], [scripted, batch])
    assert outcome == {"installed.the_panels_and_the_batch_modules_run": "", "application": ""}
