import importlib.util
import os
from pathlib import Path

import pytest
import SimpleITK as sitk
from hypothesis import HealthCheck, settings

from atlasfusion.io.formats.label_names import write_color_table
from atlasfusion.phantom import STRUCTURES, phantom
from atlasfusion.runtime.system import cache_folder
from support import registered_case, write_library

HAS_TORCH = importlib.util.find_spec("torch") is not None

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path):
    """The network's tests need torch, which only CI must have."""
    return (collection_path.name == "network" and not HAS_TORCH and not os.environ.get("CI")) or None


def pytest_terminal_summary(terminalreporter):
    if not HAS_TORCH:
        terminalreporter.write_line("The network was not tested, since torch is not installed.")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        # One set of compiled kernels serves all tests, whichever cache each of them uses.
        patch.setenv("NUMBA_CACHE_DIR", os.environ.get("NUMBA_CACHE_DIR") or str(cache_folder() / "kernels"))
        patch.setenv("ATLASFUSION_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("ATLASFUSION_HOME", str(tmp_path_factory.mktemp("home")))
        yield


@pytest.fixture(scope="session")
def data():
    if "ATLASFUSION_DATA" not in os.environ:
        pytest.skip("needs real scans: set ATLASFUSION_DATA")
    folder = Path(os.environ["ATLASFUSION_DATA"]).absolute()
    assert (folder / "hippocampus").is_dir(), f"ATLASFUSION_DATA names {folder}, which does not hold the scans"
    return folder


@pytest.fixture(scope="session")
def phantoms(tmp_path_factory):
    """Coarse phantoms: a library `atlases` of four, and a library `targets` of three. Do not change them."""
    folder = tmp_path_factory.mktemp("phantoms")
    for name, seeds in (("atlases", range(1, 5)), ("targets", range(5, 8))):
        for seed in seeds:
            for kind, image in zip(("images", "labels"), phantom(seed, spacing=4), strict=True):
                (folder / name / kind).mkdir(parents=True, exist_ok=True)
                sitk.WriteImage(image, folder / name / kind / f"p{seed}.nii.gz")
        write_color_table(folder / name / "labels.ctbl", STRUCTURES)
    return folder


@pytest.fixture
def study(tmp_path):
    atlases = registered_case(1, count=6)[2]
    write_library(tmp_path / "library", atlases[:3])
    write_library(tmp_path / "cohort", atlases[3:])
    return tmp_path
