"""The demo, and its sample data."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..errors import bad_input
from ..io.formats.images import write_image
from ..io.formats.label_names import write_color_table
from ..io.paths import PathLike, require_writable, visible, write_text
from ..phantom import STRUCTURES, phantom
from ..results import Result
from ..runtime.job import ProgressCallback
from .evaluate import Evaluation, evaluate
from .segment import segment

_MARK = ".atlasfusion-sample"
_SETS = {"atlases": range(1, 6), "targets": range(6, 7)}


@dataclass(frozen=True)
class Demo:
    folder: Path
    result: Result
    evaluation: Evaluation


def write_sample(folder: Path, spacing: float = 2.0) -> None:
    """Write phantoms as two libraries, `atlases` and `targets`."""
    for name, seeds in _SETS.items():
        for seed in seeds:
            for kind, image in zip(("images", "labels"), phantom(seed, spacing), strict=True):
                write_image(folder / name / kind / _file_name(seed), image)
        write_color_table(folder / name / "labels.ctbl", STRUCTURES)


def _claim(folder: Path) -> None:
    if folder.is_dir() and visible(folder) and not (folder / _MARK).exists():
        raise bad_input(folder, "it already holds other files", "Give a new or empty folder")
    require_writable(folder, folder)
    write_text(folder / _MARK, "")


def _file_name(seed: int) -> str:
    return f"phantom_{seed:02}.nii.gz"


def demo(
    folder: PathLike = "atlasfusion-demo", *, threads: int | None = None, progress: ProgressCallback | None = None
) -> Demo:
    """Write a small phantom cohort into a folder, segment one case from the others, and measure the result.

    Args:
        folder: A new or empty folder, or that of an earlier demo.
        threads: Cores to use; all by default.
        progress: Called with the fraction done and the current step. Raise from it to cancel.

    Returns:
        An object with the `folder`, the `result` and its `evaluation`.
    """
    folder = Path(folder)
    _claim(folder)
    write_sample(folder)
    scan = next((folder / "targets" / "images").iterdir())
    result = segment(scan, atlases=folder / "atlases", output=folder / "output", threads=threads, progress=progress)
    assert isinstance(result, Result)
    return Demo(folder, result, evaluate(folder / "output", folder / "targets", threads=threads))
