"""The record of a run: what was done, with what, and what came of it."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from pathlib import Path

from ..runtime.system import versions
from .case import CaseRecord
from .structure import Structure
from .table import Plot, Table

CITATIONS = {
    "joint": "Wang H, Suh JW, Das SR, Pluta JB, Craige C, Yushkevich PA. Multi-atlas segmentation with joint "
    "label fusion. IEEE TPAMI, 2013.",
    "weighted": "Artaechevarria X, Muñoz-Barrutia A, Ortiz-de-Solórzano C. Combination strategies in multi-atlas "
    "image segmentation: application to brain MR data. IEEE TMI, 2009.",
    "vote": "Rohlfing T, Brandt R, Menzel R, Maurer CR. Evaluation of atlas selection strategies for atlas-based "
    "image segmentation with application to confocal microscopy images of bee brains. NeuroImage, 2004.",
    "staple": "Warfield SK, Zou KH, Wells WM. Simultaneous truth and performance level estimation (STAPLE). "
    "IEEE TMI, 2004.",
    "shape": "Rohlfing T, Maurer CR. Shape-based averaging for combination of multiple segmentations. MICCAI, 2005.",
    "groupwise": "Wang H, Yushkevich PA. Groupwise segmentation with multi-atlas joint label fusion. MICCAI, 2013.",
    "latent": "Riklin Raviv T, Van Leemput K, Wells WM, Golland P. Joint segmentation of image ensembles via latent "
    "atlases. MICCAI, 2009.",
    "longitudinal": "Huo Y, Resnick SM, Landman BA. 4D multi-atlas label fusion using longitudinal images. 2017.",
    "correction": "Wang H, Das SR, Suh JW, Altinay M, Pluta J, Craige C, Avants B, Yushkevich PA. A learning-based "
    "wrapper method to correct systematic errors in automatic image segmentation. NeuroImage, 2011.",
    "network": "Ronneberger O, Fischer P, Brox T. U-Net: convolutional networks for biomedical image segmentation. "
    "MICCAI, 2015.",
    "raters": "Wang H, Yushkevich PA. Guiding automatic segmentation with multiple manual segmentations. MICCAI, 2012.",
    "simpleitk": "Registration: SimpleITK, https://simpleitk.org.",
}


Setting = str | int | float | bool | list[float] | None


def _now() -> str:
    return datetime.datetime.now().astimezone().isoformat(sep=" ", timespec="minutes")


@dataclass(kw_only=True)
class Run:
    """One run. As a study stands, its latest run, with all the study's cases and tables."""

    command: str
    library: str = ""
    settings: str = ""
    """Short names for the atlases, and for all else that decides a result. The cases that the run made have them."""
    date: str = field(default_factory=_now)
    versions: dict[str, str] = field(default_factory=lambda: dict(versions()))
    options: dict[str, Setting]
    """Those that can change a result, as they were really used."""
    structures: dict[int, Structure]
    input_files: list[str] = field(default_factory=list)
    input_hashes: dict[str, str | dict[str, str]] = field(default_factory=dict)
    """Of everything that a result depends on, other than its own scan."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    citations: list[str] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    """By the name of their CSV file."""
    plots: dict[str, Plot] = field(default_factory=dict)
    images: list[str] = field(default_factory=list)
    """The names of images that belong to the whole run, such as a learned atlas."""
    cases: list[CaseRecord] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    """By scan, why it has no result."""
    runs: list[Run] = field(default_factory=list)
    """As a study stands, the runs that its cases and tables come from, oldest first and without their cases."""

    def made(self, case: CaseRecord) -> bool:
        return (self.library, self.settings) == (case.library, case.settings)

    def maker_of(self, case: CaseRecord) -> Run:
        """Find the run that made a case. Where that is no longer known, give an empty one."""
        unknown = Run(command="", date="Date unknown", versions={}, options={}, structures={})
        return next((run for run in self.runs if run.made(case)), unknown)

    def note(self, *notes: str) -> None:
        """Add those of the notes that are new."""
        self.notes = list(dict.fromkeys([*self.notes, *notes]))

    def add_inputs(self, *inputs: object) -> None:
        """Record those of the inputs that are files, so that no output replaces one."""
        self.input_files += [str(Path(file).absolute()) for file in inputs if isinstance(file, str | Path)]

    def cite(self, *topics: str) -> None:
        """Add papers, by their keys in `CITATIONS`."""
        self.citations = list(dict.fromkeys([*self.citations, *(CITATIONS[topic] for topic in topics)]))
