"""Where a run's results go when they do not go to a study: into memory, or into one file."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import SimpleITK as sitk

from ...data.case import Case, CaseRecord, Timepoint, rater_of
from ...data.run import Run
from ...data.structure import Structure
from ...errors import bad_input
from ..formats.segmentations import write_segmentation
from ..paths import fingerprint
from .checks import table_files
from .ledger import Ledger
from .standing import as_it_stands

Loaders = dict[str, Callable[[], Case]]
_OPTIONS_THAT_KEEP_THE_LABELS = ("posteriors", "weight_maps", "fused_image")


@dataclass(frozen=True)
class Claim:
    """A scan that a run was given."""

    name: str
    """As the run calls it. In a study, another scan may have that name already."""
    content: str | None
    files: Sequence[Path] = ()
    stamp: str | None = None


class Output:
    """Keeps a run's results in memory. Its methods take the names by which the run calls its scans."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.images: dict[str, sitk.Image] = {}
        self._names: dict[str, str] = {}
        """Each claimed scan's name in the output, in the order given."""
        self._cases: dict[str, Case] = {}

    def content_of(self, stamp: str) -> str | None:
        """The hash of a scan whose files are as an earlier run found them."""
        return None

    def claim(self, scans: Sequence[Claim]) -> None:
        """Say which scans the run has, before any of their results."""
        self._names |= {scan.name: scan.name for scan in scans}

    def name_of(self, name: str) -> str:
        return rater_of(name) + self._names[name.removeprefix(rater_of(name))]

    def own_labels(self, name: str) -> Path | None:
        """A person's file that lies where this scan's labels belong, and that no record describes."""
        return None

    def decided(self, name: str) -> CaseRecord | None:
        """This scan's case as it stands, if no run may replace it."""
        return None

    def reuse(self, names: Sequence[str], key: str, timepoints: Sequence[Timepoint] = ()) -> bool:
        """Take over these results, if each is decided or was made from the same inputs and options."""
        return False

    def add(self, case: Case) -> None:
        record = case.record
        if record.name.removeprefix(rater_of(record.name)) not in self._names:
            self.claim([claim_of(record)])
        if not record.settings:
            record.library, record.settings = self._name_run()
        self._add(case)

    def _add(self, case: Case) -> None:
        self._cases[case.record.name] = case
        self.run.cases.append(case.record)

    def add_image(self, name: str, image: sitk.Image) -> None:
        """An image that belongs to the whole run. `name` is its path in an output folder, without the suffix."""
        self.images[name] = image
        self.run.images = list(self.images)

    def warn(self, name: str, warning: str) -> None:
        """Add to a result what only the whole run could tell."""
        self._cases[name].record.warn(warning)

    def load(self, record: CaseRecord) -> Case:
        return replace(self._cases[record.name], record=record)

    def standing(self) -> Run:
        self._name_run()
        places = {name: place for place, name in enumerate(self._names)}
        cases = sorted(self.run.cases, key=lambda case: places[case.name.removeprefix(rater_of(case.name))])
        return as_it_stands([self.run], cases)

    def results(self) -> tuple[Run, Loaders]:
        """The study with only this run's scans, in the order given, and with this command's tables."""
        study = self.standing()
        cases = {case.name: case for case in study.cases}
        places = {name: place for place, name in enumerate(self._names.values())}
        names = dict.fromkeys(case.name for case in self.run.cases if case.name in cases)
        study.cases = [
            cases[name] for name in sorted(names, key=lambda name: places[name.removeprefix(rater_of(name))])
        ]
        study.tables = {name: own for name, own in study.tables.items() if f"{name}.csv" in table_files(study.command)}
        study.input_files, study.failures = self.run.input_files, self.run.failures
        return study, {case.name: functools.partial(self.load, case) for case in study.cases}

    def _name_run(self) -> tuple[str, str]:
        """Short names for the run's atlases and for its settings. Each ends in a hash of what it stands for."""
        run = self.run
        others = {name: hashed for name, hashed in run.input_hashes.items() if name != "atlases"}
        options = {name: value for name, value in run.options.items() if name not in _OPTIONS_THAT_KEEP_THE_LABELS}
        if isinstance(atlases := run.input_hashes.get("atlases"), dict) and atlases:
            count = f"{len(atlases)} atlases" if len(atlases) > 1 else "1 atlas"
            run.library = f"{count} {fingerprint(sorted(atlases.values()), list(run.structures))[:6]}"
        words = [run.command, options.get("preset"), run.versions.get("atlasfusion"), fingerprint(options, others)[:6]]
        run.settings = " ".join(map(str, filter(None, words)))
        return run.library, run.settings


def claim_of(record: CaseRecord) -> Claim:
    name = record.name.removeprefix(rater_of(record.name))
    return Claim(name, record.content, [Path(file) for file in record.scan_files or ()], record.scan_stamp)


class FileOutput(Output):
    """Also writes one scan's labels to a file. It replaces only a file that we wrote, and that nobody has edited."""

    def __init__(self, run: Run, path: Path, private_bits: int) -> None:
        super().__init__(run)
        self._path = path
        self._private_bits = private_bits
        if path.exists() and path.stat().st_size and not _ledger_of(path).is_ours(path.name):
            cause = "it was edited, or AtlasFusion did not write it, so it may hold work of yours"
            raise bad_input(path, cause, "Move or delete it, or choose another output")

    def _add(self, case: Case) -> None:
        write_single_file(self._path, case.labels, case.structures, self._private_bits)
        super()._add(case)


def write_single_file(
    path: Path, labels: sitk.Image, structures: Mapping[int, Structure], private_bits: int = 0
) -> None:
    """Write labels outside a study. A file of that name that is not ours moves to `kept/`, unless it is empty."""
    path.parent.mkdir(parents=True, exist_ok=True)
    ledger = _ledger_of(path, private_bits)
    if path.is_file() and not path.stat().st_size:
        ledger.vouch([path.name])
    with ledger.writing() as draft:
        write_segmentation(draft / path.name, labels, structures)


def _ledger_of(path: Path, private_bits: int = 0) -> Ledger:
    return Ledger(path.parent, path.with_name(f".{path.name}.atlasfusion"), private_bits)
