"""Each step of each scenario is one test; a scenario's steps share one start of the application."""

import functools
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def steps_of(scenario):
    text = (HERE / "scenarios" / f"{scenario}.py").read_text()
    return [*re.findall(r"(?m)^def step_(\w+)", text), "no_python_error_in_the_log"]


@pytest.fixture(scope="session")
def outcome(application):
    @functools.cache
    def run(scenario):
        try:
            return application(scenario)
        except AssertionError as error:
            return dict.fromkeys(steps_of(scenario), f"The application did not finish: {error}")

    return run


SCENARIOS = [path.stem for path in sorted((HERE / "scenarios").glob("*.py")) if path.stem != "installed"]


@pytest.mark.parametrize(("scenario", "step"), [(s, step) for s in SCENARIOS for step in steps_of(s)])
def test_step(request, scenario, step):
    if scenario == "real_scan":
        request.getfixturevalue("data")
    if error := request.getfixturevalue("outcome")(scenario)[step]:
        pytest.fail(error, pytrace=False)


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
    assert not any(application("installed", [scripted, batch]).values())
