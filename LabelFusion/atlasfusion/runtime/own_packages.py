"""The packages that Slicer lacks: which they are, what pip is asked for, and how a process comes to import them."""

from __future__ import annotations

import os
import platform
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from .system import home_folder


class Package(NamedTuple):
    module: str
    """What we import of it."""
    oldest: str
    use: str
    with_numpy: bool = True


KERNELS, LEARNING, NETWORK = "numba", "scikit-learn", "torch"
OPTIONAL = {
    KERNELS: Package("numba", "0.60", "fast registration and label fusion"),
    LEARNING: Package("sklearn.ensemble", "1.4", "training, and the presets Accurate and Best"),
    NETWORK: Package("torch", "2.2", "the preset Best; it takes about 1 GB"),
    "scikit-image": Package("skimage.measure", "0.22", "exporting surfaces"),
    "nibabel": Package("nibabel", "5.1", "NIfTI, Analyze, .mgz and MINC files"),
    "h5py": Package("h5py", "3.10", "MINC 2 files"),
    "pydicom": Package("pydicom.pixels", "3.0.1", "DICOM files", with_numpy=False),
    "highdicom": Package("highdicom", "0.27", "exporting DICOM SEG"),
    "Pillow": Package("PIL.Image", "10.1", "PNG, JPEG and TIFF files", with_numpy=False),
    "tifffile": Package("tifffile", "2023.7.10", "TIFF files"),
    "openpyxl": Package("openpyxl", "3.1", "tables from Excel", with_numpy=False),
    "distributed": Package("distributed", "2024.1", "a Dask cluster", with_numpy=False),
}
"""By their names for pip."""


def requested_packages(message: str) -> list[str]:
    """Give the packages that a refusal asks for. Each refusal for want of a package says 'pip install NAME'."""
    named = re.findall(r"'pip install ([\w-]+)'", message)
    return [name for name in OPTIONAL if name in named]


def pip_arguments(names: Collection[str], system: str, machine: str, offline: bool = False) -> list[str]:
    """Say what pip is to get for these packages. `system` is as `sys.platform`, `machine` as `platform.machine()`."""
    arguments = [f"{name}>={OPTIONAL[name].oldest}" for name in dict.fromkeys(names)]
    if any(OPTIONAL[name].with_numpy for name in names):
        arguments.append("scipy")  # Slicer's may not accept the numpy that comes with them
    if NETWORK in names and (system, machine) == ("darwin", "x86_64"):
        arguments.append("numpy<2")  # torch's last version for Intel Macs, 2.2.2, needs that but does not say so
    if NETWORK in names and system == "linux" and not offline:
        # PyPI has only a torch for GPUs, of several gigabytes. pip prefers the "+cpu" version from torch's makers.
        arguments.append("--extra-index-url=https://download.pytorch.org/whl/cpu")
    return ["--only-binary=:all:", *arguments]


def packages_root() -> Path:
    """Give the folder for this version of Python and kind of processor, which compiled packages must fit."""
    return home_folder() / "packages" / f"{sys.implementation.cache_tag}-{platform.machine()}"


def installations() -> list[Path]:
    """List them, oldest first. Each is a new numbered folder, since Windows cannot replace one that is in use."""
    return sorted((path for path in packages_root().glob("*") if path.name.isdecimal()), key=lambda p: int(p.name))


def package_variables(folder: Path | None = None) -> dict[str, str]:
    """Give the variables with which a child prefers the packages in `folder`, by default the newest installation."""
    folders = [folder] if folder else installations()[-1:]
    paths = [*map(str, folders), os.environ.get("PYTHONPATH", "")]
    # With ITK_AUTOLOAD_PATH, SimpleITK would load Slicer's plug-ins, which were built against another ITK.
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "ITK_AUTOLOAD_PATH": ""}


def use_own_packages() -> None:
    """Have this process and its children prefer them. Call it before importing numpy, never in the application."""
    sys.path[:0] = map(str, installations()[-1:])
    os.environ.update(package_variables())
