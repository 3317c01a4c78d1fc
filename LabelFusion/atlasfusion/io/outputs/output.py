"""Where a run's results go: into memory, into one file, or into a study."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from ...data.case import Case, CaseRecord, Timepoint, rater_of, without_rater
from ...data.run import Run
from ...data.structure import Structure
from ...errors import InputError, bad_input
from ...geometry.frame import stored_grid
from ..formats.dicom.folders import without_uids
from ..formats.dicom.privacy import masked, patient_of, without_names
from ..formats.images import components, whole_file, write_frames, write_image
from ..formats.segmentations import write_segmentation
from ..paths import fingerprint, folded
from .case_files import base_of, files_of
from .change import frames_by_series
from .corrections import Labels
from .layout import table_files
from .ledger import Ledger
from .standing import as_it_stands, case_as_it_stands
from .study import Study

Loaders = dict[str, Callable[[], Case]]
_OPTIONS_THAT_KEEP_THE_LABELS = ("posteriors", "weight_maps", "fused_image")
_APART = ("combine", "complete", "library validate", "raters segment")
"""The commands whose results cannot be counted together with any other's."""
_WITHOUT_LABELS = ("suggest", "raters agreement")
_MASKED = "Folders that bear a patient's name are masked. 'atlasfusion review' shows which scan each result is of."


@dataclass(frozen=True)
class Claim:
    """A scan that a run was given, and for which it needs a name in the output."""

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
        """Give the hash of a scan whose files have this stamp, if an earlier run read them."""
        return None

    def claim(self, scans: Sequence[Claim]) -> None:
        """Say which scans the run has, before any of their results."""
        self._names |= {scan.name: scan.name for scan in scans}

    def name_of(self, name: str) -> str:
        """Give the name that a result has in the output."""
        return rater_of(name) + self._names[without_rater(name)]

    def own_labels(self, name: str) -> Path | None:
        """Find a person's file that lies where this scan's labels belong, and that no record describes."""
        return None

    def decided(self, name: str) -> CaseRecord | None:
        """Give this scan's case as it stands, if a person has decided or drawn it, so that no run may replace it."""
        return None

    def reuse(self, names: Sequence[str], key: str, timepoints: Sequence[Timepoint] = ()) -> bool:
        """Take over these results, if each is decided or was made from the same inputs and options."""
        return False

    def add(self, case: Case) -> None:
        record = case.record
        if without_rater(record.name) not in self._names:
            self.claim([claim_of(record)])
        if not record.settings:
            record.library, record.settings = self._name_run()
        self._add(case)

    def _add(self, case: Case) -> None:
        self._cases[case.record.name] = case
        self.run.cases.append(case.record)

    def add_image(self, name: str, image: sitk.Image) -> None:
        """Keep an image that belongs to the whole run. `name` is its path in a folder, without the suffix."""
        self.images[name] = image
        self.run.images = list(self.images)

    def warn(self, name: str, warning: str) -> None:
        """Add to a result what only the whole run could tell."""
        self._cases[name].record.warn(warning)

    def load(self, record: CaseRecord) -> Case:
        return replace(self._cases[record.name], record=record)

    def standing(self) -> Run:
        self._name_run()
        return as_it_stands([self.run], self._in_order_given(self.run.cases))

    def _in_order_given(self, cases: Iterable[CaseRecord]) -> list[CaseRecord]:
        places = {name: place for place, name in enumerate(self._names.values())}
        return sorted(cases, key=lambda case: places[without_rater(case.name)])

    def results(self) -> tuple[Run, Loaders]:
        """Give the study with only this run's scans, in the order given, and with this command's tables."""
        study = self.standing()
        cases = {case.name: case for case in study.cases}
        names = dict.fromkeys(case.name for case in self.run.cases)
        study.cases = self._in_order_given(cases[name] for name in names if name in cases)
        study.tables = {name: own for name, own in study.tables.items() if f"{name}.csv" in table_files(study.command)}
        study.input_files, study.failures = self.run.input_files, self.run.failures
        return study, {case.name: functools.partial(self.load, case) for case in study.cases}

    def _name_run(self) -> tuple[str, str]:
        """Give the run short names for its atlases and its settings. Each ends in a hash of what it stands for."""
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
    name = without_rater(record.name)
    return Claim(name, record.content, [Path(file) for file in record.scan_files or ()], record.scan_stamp)


class FileOutput(Output):
    """Also writes one scan's or series' labels to a file. It replaces only a file of ours that nobody has edited."""

    def __init__(self, run: Run, path: Path, private_bits: int) -> None:
        super().__init__(run)
        self._path = path
        self._private_bits = private_bits
        if path.exists() and path.stat().st_size and not _ledger_of(path).is_ours(path.name):
            cause = "it was edited, or AtlasFusion did not write it, so it may hold work of yours"
            raise bad_input(path, cause, "Move or delete it, or choose another output")

    def _add(self, case: Case) -> None:
        super()._add(case)
        when = case.record.timepoint
        if not when or len(self._names) == 1:  # a frame may be saved by itself
            write_single_file(self._path, case.labels, case.structures, self._private_bits)
        elif len(self._cases) == when.count:
            frames = frames_by_series(self.run.cases)[when.series]
            with _writing_single_file(self._path, self._private_bits) as draft:
                write_frames(draft, [self._cases[frame.name].labels for frame in frames])


def write_single_file(
    path: Path, labels: sitk.Image, structures: Mapping[int, Structure], private_bits: int = 0
) -> None:
    """Write labels outside a study. A file of that name that is not ours moves to `kept/`, unless it is empty."""
    with _writing_single_file(path, private_bits) as draft:
        write_segmentation(draft, labels, structures)


@contextlib.contextmanager
def _writing_single_file(path: Path, private_bits: int) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    ledger = _ledger_of(path, private_bits)
    if path.is_file() and not path.stat().st_size:
        ledger.vouch([path.name])
    with ledger.writing() as draft:
        yield draft / path.name


def _ledger_of(path: Path, private_bits: int = 0) -> Ledger:
    return Ledger(path.parent, path.with_name(f".{path.name}.atlasfusion"), private_bits)


class FolderOutput(Output):
    """Adds to a study. It never replaces a case that a person has decided or drawn."""

    def __init__(self, run: Run, study: Study, exports: Sequence[str] = ()) -> None:
        super().__init__(run)
        self._study = study
        self._exports = exports
        self._by_stamp = {case.scan_stamp: case.scan_hash for case in study.cases.values()}
        self._places: dict[str, tuple[int, Claim]] = {}
        """By name in the study, each claimed scan's number there and its claim, with masked files."""
        self._is_entered = False
        self._patients = {word for file in run.input_files for word in patient_of(Path(file))}
        for other in study.runs:
            apart = other.command != run.command and {other.command, run.command} & set(_APART)
            if apart and run.command not in _WITHOUT_LABELS and any(map(other.made, study.cases.values())):
                cause = f"it holds results of '{other.command}', which cannot be counted with those of '{run.command}'"
                raise bad_input(study.folder, cause, "Choose another output")

    def content_of(self, stamp: str) -> str | None:
        return self._by_stamp.get(stamp)

    def claim(self, scans: Sequence[Claim]) -> None:
        """Name each scan's case: one that the study has keeps its name, and any other gets a name that is free.

        If a case's file now holds another scan, the new scan takes the name, and the old case gets "_earlier".
        """
        stored = {scan.name: replace(scan, files=[masked(file) for file in scan.files]) for scan in scans}
        known = self._known()
        names = self._matches(list(stored.values()), known)
        taken = {folded(base_of(name)) for name in (*known, *self._names.values())}

        def free(candidates: Iterator[str]) -> str:
            name = next(name for name in candidates if folded(base_of(name)) not in taken)
            taken.add(folded(base_of(name)))
            return name

        displaced = {
            scan.name: name
            for scan in stored.values()
            for name, case in known.items()
            if case.content != scan.content and _is_replaced(case, scan)
        }
        moved = {name: free(_numbered(name, "_earlier")) for name in dict.fromkeys(displaced.values())}
        for old, new in moved.items():
            self._rename(old, new, scan_replaced=not known[old].inputs_hash)
            taken.discard(folded(base_of(old)))
        for scan in sorted(scans, key=lambda scan: scan.name not in displaced):
            own = names.get(scan.name)
            if scan.name in displaced or own in moved or not own:
                names[scan.name] = free(_candidates(scan, displaced.get(scan.name), own))
            if own and (present := moved.get(own, own)) != names[scan.name]:
                self._rename(present, names[scan.name])

        known = self._known()
        numbers = itertools.count(max((case.number for case in known.values()), default=-1) + 1)
        for scan in stored.values():
            self._names[scan.name] = name = names[scan.name]
            self._places[name] = known[name].number if name in known else next(numbers), scan
            if name != scan.name:
                self._study.notes.append(f"In this study, the result for {scan.name} is called {name}.")
        if any(without_names(str(file), self._patients) != str(file) for scan in scans for file in scan.files):
            self.run.note(_MASKED)

    def _known(self) -> dict[str, CaseRecord]:
        """Give a case for each name that the study has, without raters' folders."""
        return {without_rater(name): case for name, case in self._study.cases.items()}

    def _matches(self, scans: Sequence[Claim], known: dict[str, CaseRecord]) -> dict[str, str]:
        """Pair scans with the cases of their content. Of several copies, each takes the one of its file or name."""
        free: dict[str | None, list[str]] = {}
        for name, case in known.items():
            if name not in self._names.values():
                free.setdefault(case.content, []).append(name)
        matches: dict[str, str] = {}
        for is_strict in (True, False):
            for scan in (scan for scan in scans if scan.content and scan.name not in matches):
                for name in free.get(scan.content, []):
                    if not is_strict or name == scan.name or known[name].scan_files == list(map(str, scan.files)):
                        matches[scan.name] = name
                        free[scan.content].remove(name)
                        break
        return matches

    def _rename(self, old: str, new: str, scan_replaced: bool = False) -> None:
        for name, case in list(self._study.cases.items()):
            if name == rater_of(name) + old:
                case.scan_replaced = scan_replaced
                self._study.rename_case(case, rater_of(name) + new)
        if scan_replaced:
            self._study.notes.append(f"The scan of {old} is now another. The result for the earlier one is {new}.")

    def _earlier(self, name: str) -> CaseRecord | None:
        """Give this scan's case, with whatever a person has done to it up to now."""
        name = self.name_of(name)
        if name in self._study.cases:
            self._study.refresh(self._study.cases[name])
        if name in self._study.unusable:
            raise InputError(self._study.unusable[name])
        record = self._study.cases.get(name)
        return record if record and self._study.has(record) else None

    def own_labels(self, name: str) -> Path | None:
        name = self.name_of(name)
        path = self._study.folder / "labels" / name
        if name in self._study.cases or not path.is_file():
            return None
        reviews = self._study.decisions.on(name, self._places[name][1].content)
        was_accepted = reviews and reviews[-1].decision == "accepted"
        return path if was_accepted or not self._study.ledger.is_ours(f"labels/{name}") else None

    def decided(self, name: str) -> CaseRecord | None:
        record = self._earlier(name)
        return case_as_it_stands(record) if record and _is_decided(record) else None

    def reuse(self, names: Sequence[str], key: str, timepoints: Sequence[Timepoint] = ()) -> bool:
        records = list(filter(None, map(self._earlier, names)))
        visits = dict(zip(map(self.name_of, names), timepoints, strict=False))

        def serves(record: CaseRecord) -> bool:
            if visits and (record.timepoint and record.timepoint.series) != visits[record.name].series:
                return False
            is_whole = all((self._study.folder / file).is_file() for file in files_of(record).made())
            return _is_decided(record) or (record.key == key and is_whole)

        if len(records) < len(names) or not all(map(serves, records)):
            return False
        for record in records:
            self._keep(record, timepoint=visits.get(record.name, record.timepoint))
        return True

    def _add(self, case: Case) -> None:
        given = case.record
        earlier = self._earlier(given.name)
        is_drawn = given.traced or self.run.command == "complete"  # which has the newer tracing
        if earlier and (_is_decided(earlier) or (earlier.traced and not is_drawn)):
            visit = {name: getattr(given, name) for name in ("timepoint", "to_baseline", "other_person")}
            self._keep(earlier, **(visit if given.timepoint else {}))
            return
        name = self.name_of(given.name)
        record = replace(given.computed or given, name=name, **self._place_of(name))
        if earlier and not given.timepoint:
            record.timepoint, record.to_baseline = earlier.timepoint, earlier.to_baseline
            record.other_person = earlier.other_person
        drawn = None
        if given.review and given.review.correction:  # results that are saved from another study bring their review
            drawn = Labels(components(case.labels), given.structures, stored_grid(case.labels))
            record.volumes, record.structures = drawn.volumes(), given.structures
        if not self._is_entered:
            self.enter()
        self._study.store(replace(case, record=record), self._exports)
        if given.review:
            self._study.decide(name, given.review.decision, drawn)
        self.run.cases.append(record)

    def _place_of(self, name: str) -> dict[str, Any]:
        """Give the fields of a case's record that say where its scan was found this time."""
        number, scan = self._places[without_rater(name)]
        files = {"scan_files": list(map(str, scan.files)), "scan_stamp": scan.stamp} if scan.files else {}
        return {"number": number, "scan_replaced": False, **files}

    def _keep(self, record: CaseRecord, **facts: object) -> None:
        """Count a case of the study among this run's, and note what is new about its scan."""
        facts |= self._place_of(record.name)
        if any(getattr(record, name) != fact for name, fact in facts.items()):
            if facts.get("to_baseline", record.to_baseline) != record.to_baseline:
                files_of(record).compared = []
            self._study.amend(record, **facts)
        if self._exports:
            self._study.refresh(record, self._exports)
        self.run.cases.append(record)

    def add_image(self, name: str, image: sitk.Image) -> None:
        with self._study.ledger.writing() as draft:
            write_image(draft / f"{name}.nrrd", image)
        super().add_image(name, image)

    def warn(self, name: str, warning: str) -> None:
        record = self._study.cases[self.name_of(name)]
        record.warn(warning)
        self._study.amend(record)

    def enter(self) -> None:
        """Put the run's record into the study, without the patients' names."""
        if not self.run.runs:
            self._name_run()
        for run in self.run.runs or [self.run]:  # saved results bring the runs that made them
            texts: dict[str, Any] = {
                field: [without_names(text, self._patients) for text in getattr(run, field)]
                for field in ("input_files", "warnings", "notes")
            }
            failures = {name: without_names(why, self._patients) for name, why in run.failures.items()}
            self._study.add_run(replace(run, cases=[], failures=failures, **texts))
        self._is_entered = True

    def results(self) -> tuple[Run, Loaders]:
        if self.run.command == "latent":  # a run that had nothing to do has not made its atlas again
            self.images = self._study.images()
        return super().results()

    def load(self, record: CaseRecord) -> Case:
        return self._study.load(record)

    def standing(self) -> Run:
        return self._study.standing_with_messages()


def _is_decided(record: CaseRecord) -> bool:
    """Tell whether no run may replace a case. A tracing from a library has a key, and gives way to a newer one."""
    return bool(record.review) or (record.traced and not record.key)


def _is_replaced(case: CaseRecord, scan: Claim) -> bool:
    """Tell whether this scan has taken the place of the case's. A consensus takes that of the one before it."""
    if case.inputs_hash:
        return case.name == scan.name
    return bool(scan.files) and not case.scan_replaced and case.scan_files == list(map(str, scan.files))


def _candidates(scan: Claim, vacated: str | None, own: str | None) -> Iterator[str]:
    """Propose names for a scan, best first. One that has a case keeps that case's format."""
    suffix = (own or scan.name).removeprefix(base_of(own or scan.name))
    name = base_of(vacated or scan.name) + suffix
    yield name
    if scan.files:
        yield f"{without_uids(masked(whole_file(scan.files[0]), with_id=True).parent.name)}_{name}"
    yield from _numbered(name)


def _numbered(name: str, ending: str = "") -> Iterator[str]:
    base = base_of(name)
    for number in itertools.count(1):
        yield f"{base}{ending}{f'_{number}' if number > 1 else ''}{name.removeprefix(base)}"
