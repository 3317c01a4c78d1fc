"""Slicer's .mrb bundles: a zip archive with a scene (.mrml) and the files of its nodes.

Only the files that make the atlas are unpacked, and under names of ours, so no path in the archive is ever written to.
"""

from __future__ import annotations

import contextlib
import os
import posixpath
import re
import shutil
import urllib.parse
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

from ...errors import AtlasFusionError, InputError, bad_input
from ...limits import MOST_TABLE_BYTES
from ...runtime.scratch import scratch_folder
from ..paths import composed, image_suffix, require_file

MOST_UNPACKED_BYTES = 2**32
"""Of one file in a bundle."""
_DEEPEST_NESTING = 32
_MOST_NODES = 100_000
_MOST_LISTED = 4
# Formats that cannot point to a file outside the bundle, once NRRD's "data file" is ruled out.
_SELF_CONTAINED = (".nrrd", ".seg.nrrd", ".nii", ".nii.gz", ".mgz", ".mgh", ".png", ".tif", ".tiff")
_SAVE_AGAIN = "Save it again from Slicer"


@dataclass(frozen=True)
class _Node:
    kind: str
    """Its XML tag, such as "Volume"."""
    attributes: dict[str, str]

    @property
    def name(self) -> str:
        return self.attributes.get("name", "")

    def reference(self, role: str) -> str:
        """Give the ID of the first node that it refers to in a role, or nothing."""
        listed = f"{self.attributes.get('references', '')};{self.attributes.get('attributes', '')}"
        found = re.search(rf"(?:^|;){role}:([^ ;]+)", listed)
        return found[1] if found else self.attributes.get(f"{role}NodeRef", "").partition(" ")[0]


class Bundle:
    """An open bundle with one traced scan. Its methods unpack one file each, and give its path."""

    def __init__(self, path: Path, archive: zipfile.ZipFile, scratch: Path) -> None:
        self._path = path
        self._archive = archive
        self._scratch = scratch
        self._members = {_member_name(member): member for member in archive.infolist()}
        scene = self._scene_name()
        self._folder = posixpath.dirname(scene)
        self._nodes = _read_nodes(self._unpack(scene, "scene.mrml", MOST_TABLE_BYTES), path)
        self._labels = self._labels_node()
        self._scan = self._scan_node()
        if self._labels.reference("transform") != self._scan.reference("transform"):
            cause = f"in this Slicer bundle, a transform moves {self._labels.name!r} against {self._scan.name!r}"
            raise bad_input(path, cause, "Harden the transform in Slicer's Data module, and save it again")

    def scan(self) -> Path:
        """Unpack the volume that was traced."""
        return self._unpack_image(self._scan, "scan")

    def labels(self) -> Path:
        """Unpack the segmentation, or else the label map volume."""
        return self._unpack_image(self._labels, "labels")

    def color_table(self) -> Path | None:
        """Unpack the names of a label map volume's values, unless it uses one of Slicer's own tables."""
        display = self._nodes.get(self._labels.reference("display"))
        colors = self._nodes.get(display.attributes.get("colorNodeID", "")) if display else None
        if self._labels.kind != "LabelMapVolume" or not colors or not colors.reference("storage"):
            return None
        name = self._file_of(colors)
        return self._unpack(name, "colors.csv" if name.lower().endswith(".csv") else "colors.ctbl", MOST_TABLE_BYTES)

    def _scene_name(self) -> str:
        scenes = [
            name
            for name in self._members
            if name.lower().endswith(".mrml") and name.count("/") <= 1 and not posixpath.basename(name).startswith(".")
        ]
        if len(scenes) != 1:
            raise bad_input(self._path, f"it holds {len(scenes)} scenes, and a Slicer bundle has one", _SAVE_AGAIN)
        return scenes[0]

    def _shown(self, *kinds: str) -> list[_Node]:
        nodes = [node for node in self._nodes.values() if node.kind in kinds]
        return [node for node in nodes if node.attributes.get("hideFromEditors") != "true"]

    def _labels_node(self) -> _Node:
        """Find the segmentation, or else the label map. Beside a segmentation, a label map is taken for its export."""
        return self._only(self._shown("Segmentation") or self._shown("LabelMapVolume"), "segmentation")

    def _scan_node(self) -> _Node:
        """Find the volume that the labels were drawn on, or else the only one."""
        volumes = self._shown("Volume", "VectorVolume")
        drawn_on = {self._labels.reference("referenceImageGeometryRef"), self._labels.reference("AssociatedNodeID")}
        return self._only([node for node in volumes if node.attributes["id"] in drawn_on] or volumes, "scan")

    def _only(self, nodes: list[_Node], what: str) -> _Node:
        if not nodes:
            remedy = "Save the scan together with its segmentation"
            raise bad_input(self._path, f"this Slicer bundle holds no {what}", remedy)
        if len(nodes) > 1:
            names = ", ".join(repr(node.name) for node in nodes[:_MOST_LISTED])
            cause = f"this Slicer bundle holds {len(nodes)} {what}s ({names})"
            raise bad_input(self._path, cause, "Save one with only the scan and its segmentation")
        return nodes[0]

    def _file_of(self, node: _Node) -> str:
        storage = self._nodes.get(node.reference("storage"))
        written = storage.attributes.get("fileName", "") if storage else ""
        for spelling in (urllib.parse.unquote(written), written):
            name = composed(posixpath.normpath(posixpath.join(self._folder, spelling.replace("\\", "/"))))
            if name in self._members:
                return name
        raise bad_input(self._path, f"this Slicer bundle lacks the file of {node.name!r}", _SAVE_AGAIN)

    def _unpack_image(self, node: _Node, role: str) -> Path:
        name = self._file_of(node)
        if name.lower().endswith(".vtm"):
            cause = f"in this Slicer bundle, {node.name!r} is stored as surfaces"
            raise bad_input(self._path, cause, "Make 'Binary labelmap' its source representation, and save it again")
        if image_suffix(name) in _SELF_CONTAINED:
            file = self._unpack(name, role + image_suffix(name), MOST_UNPACKED_BYTES)
            if not _names_a_data_file(file):
                return file
        cause = f"in this Slicer bundle, {node.name!r} is not stored as one NRRD or NIfTI file"
        raise bad_input(self._path, cause, _SAVE_AGAIN)

    def _unpack(self, name: str, own_name: str, most_bytes: int) -> Path:
        """Unpack one file. The zip reader stops at the size that the archive states, so that is the one to check."""
        member = self._members[name]
        if member.file_size > most_bytes:
            cause = f"a file in this Slicer bundle unpacks to {member.file_size} bytes; the limit is {most_bytes}"
            raise bad_input(self._path, cause, "Save the scan and its segmentation as files of their own")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise bad_input(self._path, "it is not packed as Slicer packs a bundle", _SAVE_AGAIN)
        file = self._scratch / own_name
        with _refusing_damage(self._path), self._archive.open(member) as packed:
            try:
                with file.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
            except OSError as error:
                remedy = "Set TMPDIR to a folder with more room"
                raise AtlasFusionError(
                    f"{self._path}: it could not be unpacked ({error.strerror}). {remedy}."
                ) from None
        return file


def is_bundle(source: object) -> bool:
    """Tell a Slicer bundle by its suffix."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".mrb"


@contextlib.contextmanager
def open_bundle(path: Path) -> Iterator[Bundle]:
    """Open a bundle. What is unpacked lasts until the block ends, and a refusal of it names the bundle."""
    require_file(path)
    with _refusing_damage(path):
        archive = zipfile.ZipFile(path)
    with archive, scratch_folder() as scratch:
        try:
            yield Bundle(path, archive, scratch)
        except InputError as error:
            unpacked = re.escape(str(scratch)) + r"[/\\](\w+)[\w.]*\w"
            raise InputError(re.sub(unpacked, lambda file: f"{path} (its {file[1]})", str(error))) from None


@contextlib.contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, OverflowError, RuntimeError):
        raise bad_input(path, "this Slicer bundle is cut short or damaged", _SAVE_AGAIN) from None


def _member_name(member: zipfile.ZipInfo) -> str:
    """Decode a name as UTF-8 if it is that: Slicer does not always say so, and `zipfile` then assumes code page 437.

    Its `metadata_encoding` would refuse a whole bundle for one name that is really in that code page.
    """
    name = member.filename
    with contextlib.suppress(UnicodeError):
        name = name.encode("cp437").decode()
    return composed(name.replace("\\", "/"))


def _names_a_data_file(file: Path) -> bool:
    if not file.name.endswith(".nrrd"):
        return False
    with file.open("rb") as opened:
        while line := opened.readline(MOST_TABLE_BYTES).strip(b"\r\n"):
            if opened.tell() >= MOST_TABLE_BYTES or re.search(rb"(^|\r)data ?file:", line, re.IGNORECASE):
                return True
    return False


def _read_nodes(scene: Path, bundle: Path) -> dict[str, _Node]:
    """Read the scene's own nodes, by ID. Those nested deeper are the copies that scene views keep."""
    nodes: dict[str, _Node] = {}
    depth = 0

    def refuse(*_: object) -> None:
        raise bad_input(bundle, "the scene in this Slicer bundle is damaged", _SAVE_AGAIN)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _DEEPEST_NESTING or len(nodes) > _MOST_NODES:
            refuse()
        if depth == 2 and "id" in attributes:
            nodes[attributes["id"]] = _Node(tag, attributes)

    def end(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.StartDoctypeDeclHandler = refuse  # Slicer writes none, and its entities could fill the memory
    try:
        parser.Parse(scene.read_bytes(), True)
    except (expat.ExpatError, ValueError, LookupError):
        refuse()
    return nodes
