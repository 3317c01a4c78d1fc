"""The demo, and the sample data that it and the Slicer modules use."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..errors import bad_input
from ..files.images import write_image
from ..files.label_names import write_color_table
from ..files.paths import PathLike, require_writable, visible, write_text
from ..jobs.job import ProgressCallback
from ..phantom import STRUCTURES, phantom
from ..results import Result
from .evaluate import Evaluation, evaluate
from .segment import segment

_MARK = ".atlasfusion-sample"
_SETS = {"atlases": range(1, 6), "targets": range(6, 7)}


@dataclass(frozen=True)
class Demo:
    folder: Path
    result: Result
    evaluation: Evaluation


def write_sample(folder: Path) -> None:
    """Write phantoms as two libraries, `atlases` and `targets`."""
    if folder.is_dir() and visible(folder) and not (folder / _MARK).exists():
        raise bad_input(folder, "it already holds other files", "Give a new or empty folder")
    require_writable(folder, folder)
    write_text(folder / _MARK, "")
    for name, seeds in _SETS.items():
        for seed in seeds:
            for kind, image in zip(("images", "labels"), phantom(seed), strict=True):
                write_image(folder / name / kind / f"phantom_{seed:02}.nii.gz", image)
        write_color_table(folder / name / "labels.ctbl", STRUCTURES)


def demo(
    folder: PathLike = "atlasfusion-demo", *, threads: int | None = None, progress: ProgressCallback | None = None
) -> Demo:
    """Write a small phantom cohort into a folder, segment one case from the others, and measure the result."""
    folder = Path(folder)
    write_sample(folder)
    scan = next((folder / "targets" / "images").iterdir())
    result = segment(scan, atlases=folder / "atlases", output=folder / "output", threads=threads, progress=progress)
    assert isinstance(result, Result)
    return Demo(folder, result, evaluate(folder / "output", folder / "targets", threads=threads))
