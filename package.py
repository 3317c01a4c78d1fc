"""Make the file that "Install from file" in Slicer's Extensions Manager takes. It needs only Python.

The extension has no compiled code, so no Slicer build tree is needed: the archive has only to hold the files where
that version of Slicer looks for them (qSlicerExtensionsManagerModel::extractExtensionArchive).
"""

import argparse
import re
import zipfile
from pathlib import Path

from install import shipped_files

ROOT = Path(__file__).resolve().parent
NAME = "AtlasFusion"


def description() -> str:
    """The .s4ext file, from the values in CMakeLists.txt."""
    values = dict(re.findall(r'set\(EXTENSION_(\w+) "([^"]*)"\)', (ROOT / "CMakeLists.txt").read_text("utf-8")))
    keys = ["DEPENDS", "CATEGORY", "CONTRIBUTORS", "DESCRIPTION"]
    keys += [key for key in ("HOMEPAGE", "ICONURL", "SCREENSHOTURLS") if values[key].startswith("http")]
    return "".join(f"{key.lower()} {values[key]}\n" for key in keys)


def write_package(folder: Path, slicer_version: str, mac_revision: int | None = None) -> Path:
    """One for Linux and Windows, or with `mac_revision` one for that revision of Slicer on macOS."""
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


def _major_minor(text: str) -> str:
    if not (found := re.fullmatch(r"(\d+\.\d+)(\.\d+)?", text)):
        raise argparse.ArgumentTypeError(f"got {text!r}; write it as in 5.10")
    return found[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("slicer_version", type=_major_minor, metavar="VERSION", help="Slicer's, such as 5.10")
    parser.add_argument("--mac-revision", type=int, metavar="N", help="for macOS: what slicer.app.revision gives")
    parser.add_argument("--folder", type=Path, default=ROOT / "dist", help="where to write (default: dist)")
    print(write_package(**vars(parser.parse_args())))
