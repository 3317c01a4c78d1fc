"""Make the file that "Install from file" in Slicer's Extensions Manager takes, or wheels for an offline computer.

It needs only Python. The extension has no compiled code, so the archive has only to hold the files where that
version of Slicer looks for them (qSlicerExtensionsManagerModel::extractExtensionArchive).
"""

import argparse
import json
import re
import subprocess
import sys
import zipfile
from collections.abc import Collection
from pathlib import Path

from install import shipped_files

ROOT = Path(__file__).resolve().parent
NAME = "AtlasFusion"
sys.path.insert(0, str(ROOT / "LabelFusion"))

from atlasfusion.runtime.own_packages import NETWORK, OPTIONAL, pip_arguments  # noqa: E402

_MARKERS = ("sys_platform", "platform_system", "os_name", "platform_machine")
_MANYLINUX = ["manylinux2014_x86_64", *(f"manylinux_2_{glibc}_x86_64" for glibc in range(17, 29))]
_SYSTEMS = {
    "windows": (("win32", "Windows", "nt", "AMD64"), ["win_amd64"]),
    "linux": (("linux", "Linux", "posix", "x86_64"), _MANYLINUX),
    "macos": (("darwin", "Darwin", "posix", "x86_64"), ["macosx_13_0_x86_64"]),  # Slicer is an Intel program on any Mac
}
"""For each system that Slicer runs on: the values of `_MARKERS`, and the platforms whose wheels fit."""
# Even with --platform, pip follows the dependencies that this computer would need. So it is told the other's markers.
_PIP_AS_IF_THERE = """
import json, runpy, sys
from pip._vendor.packaging import markers
environment = {**markers.default_environment(), **json.loads(sys.argv.pop(1))}
markers.default_environment = environment.copy
runpy.run_module("pip", run_name="__main__")
"""


def description() -> str:
    """Give the .s4ext file, from the values in CMakeLists.txt."""
    values = dict(re.findall(r'set\(EXTENSION_(\w+) "([^"]*)"\)', (ROOT / "CMakeLists.txt").read_text("utf-8")))
    keys = ["DEPENDS", "CATEGORY", "CONTRIBUTORS", "DESCRIPTION"]
    keys += [key for key in ("HOMEPAGE", "ICONURL", "SCREENSHOTURLS") if values[key].startswith("http")]
    return "".join(f"{key.lower()} {values[key]}\n" for key in keys)


def write_package(folder: Path, slicer_version: str, mac_revision: int | None = None) -> Path:
    """Write the package for Linux and Windows, or with `mac_revision` for that revision of Slicer on macOS."""
    source = (ROOT / "LabelFusion" / "atlasfusion" / "__init__.py").read_text("utf-8")
    (version,) = re.findall(r'__version__ = "(.*)"', source)
    system = f"macOS-{mac_revision}" if mac_revision else "Linux-Windows"
    path = folder / f"{NAME}-{version}-Slicer-{slicer_version}-{system}.zip"
    top = f"{NAME}/Slicer.app/Contents/Extensions-{mac_revision}/{NAME}" if mac_revision else NAME
    folder.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".part")
    with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for name, file in sorted(shipped_files(ROOT).items()):
            archive.write(file, f"{top}/lib/Slicer-{slicer_version}/{name}")
        archive.write(ROOT / "LICENSE", f"{top}/share/Slicer-{slicer_version}/LICENSE")
        archive.writestr(f"{top}/share/Slicer-{slicer_version}/{NAME}.s4ext", description())
    return draft.replace(path)


def write_wheels(folder: Path, system: str, python: str, names: Collection[str]) -> Path:
    """Download these optional packages, and all that they depend on, for a system and Slicer's version of Python."""
    values, platforms = _SYSTEMS[system]
    markers = dict(zip(_MARKERS, values, strict=True), python_version=python, python_full_version=f"{python}.0")
    wheels = folder / f"{NAME}-wheels-{system}-Python-{python}"
    command = [sys.executable, "-c", _PIP_AS_IF_THERE, json.dumps(markers), "download", "--dest", str(wheels)]
    command += [f"--python-version={python}", *(f"--platform={platform}" for platform in platforms)]
    if subprocess.run([*command, *pip_arguments(names, values[0], values[3])], check=False).returncode:
        sys.exit(f"{wheels} is not complete. pip says why above.")
    return wheels


def _major_minor(text: str) -> str:
    if not (found := re.fullmatch(r"(\d+\.\d+)(\.\d+)?", text)):
        raise argparse.ArgumentTypeError(f"got {text!r}; write it as in 5.10")
    return found[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("slicer_version", nargs="?", type=_major_minor, metavar="VERSION", help="Slicer's, such as 5.10")
    what.add_argument("--wheels", choices=_SYSTEMS, help="download the optional packages for this system instead")
    parser.add_argument("--mac-revision", type=int, metavar="N", help="for macOS: what slicer.app.revision gives")
    parser.add_argument("--python", type=_major_minor, default="3.12", help="for --wheels: Slicer's (default: 3.12)")
    parser.add_argument("--packages", nargs="+", choices=OPTIONAL, metavar="NAME", help="for --wheels: only these")
    parser.add_argument("--torch", action="store_true", help="for --wheels: add torch, for the preset Best")
    parser.add_argument("--folder", type=Path, default=ROOT / "dist", help="where to write (default: dist)")
    given = parser.parse_args()
    if given.wheels:
        names = given.packages or [name for name in OPTIONAL if name != NETWORK]
        print(write_wheels(given.folder, given.wheels, given.python, [*names, NETWORK] if given.torch else names))
    else:
        print(write_package(given.folder, given.slicer_version, given.mac_revision))


if __name__ == "__main__":
    main()
