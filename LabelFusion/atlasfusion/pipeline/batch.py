"""Many cases: checking all before any work, resuming, and carrying on past a bad one."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..data.case import Case, Timepoint
from ..errors import AtlasFusionError, InputError, bad_input
from ..io.checkpoints import Checkpoints
from ..io.inputs.scans import ScanSource
from ..io.paths import fingerprint
from ..runtime.job import Job
from .learn import prepare
from .memory import cases_at_once, require_memory
from .session import Session, reason_for
from .steps import Pipeline

_MANY_REGISTRATIONS = 30


@dataclass(frozen=True)
class Group:
    """Scans that succeed or fail together: one scan, or one person's visits."""

    scans: Sequence[ScanSource]
    timepoints: Sequence[Timepoint] = ()
    """If they are visits or frames, each one's place in time."""
    checkpoints: Checkpoints | None = None
    """Where its registrations are kept, by whichever process does them."""

    @property
    def name(self) -> str:
        return self.scans[0].name


Work = Callable[[Group, Job], list[Case]]
"""It is sent to other processes, so it must pickle."""


class Batch:
    """Groups of scans that go through one pipeline, each on its own."""

    def __init__(self, session: Session, pipeline: Pipeline, groups: Sequence[Group], alone: bool) -> None:
        """If a group is `alone`, its failure is raised rather than noted."""
        self._session = session
        self._pipeline = pipeline
        self._groups = groups
        self._alone = alone
        self._sizes = {source: len(group.scans) for group in groups for source in group.scans}
        self._keys: dict[str, str] = {}
        self._timepoints: dict[str, Timepoint] = {}
        self._checked: dict[ScanSource, str] = {}
        self._most_bytes = 0.0

    def run(self, work: Work, folders: Sequence[str] = ("",)) -> None:
        """Check every group, prepare the pipeline, and do the groups that have no results yet.

        Each scan gets one result in each of the `folders`.
        """
        session = self._session
        hashes = session.identify(list(self._sizes), self._check, self._alone)
        self._name_series(hashes)
        waiting = [group for group in self._groups if self._is_waiting(group, hashes, folders)]
        session.require_some_readable(len(self._sizes))
        prepare(self._pipeline, session, scans=sum(len(group.scans) for group in waiting))
        if session.checkpoints:
            waiting = [replace(g, checkpoints=session.checkpoints.of_case(hashes[g.scans[0]])) for g in waiting]

        outcomes = session.job.cases(
            functools.partial(_with_checkpoints, work),
            waiting,
            lambda group: "" if self._alone else group.name,
            self._at_once(waiting),
        )
        with contextlib.closing(outcomes):  # so that an error here stops the work
            for group, outcome in outcomes:
                if isinstance(outcome, BaseException):
                    self._fail(group, outcome)
                    continue
                for case in outcome:
                    case.record.key = self._keys[group.name]
                    case.record.timepoint = self._timepoints.get(case.record.name)
                    session.output.add(case)
                if group.checkpoints:
                    group.checkpoints.clear()

    def _name_series(self, hashes: Mapping[ScanSource, str]) -> None:
        """Give each series a name that also stands for the content of its scans, in whichever groups those are."""
        timed = [pair for group in self._groups for pair in zip(group.scans, group.timepoints, strict=False)]
        contents: dict[str, list[str | None]] = {}
        for source, when in timed:
            contents.setdefault(when.series, []).append(hashes.get(source))
        for source, when in timed:
            self._timepoints[source.name] = replace(when, series=fingerprint(when.series, contents[when.series])[:16])

    def _at_once(self, groups: Sequence[Group]) -> int:
        """How many groups to work on at once. Each further one takes a process, with a copy of the library."""
        session, options = self._session, self._pipeline.options
        scans = [source for group in groups for source in group.scans]
        is_long = not options.registered and len(scans) * len(session.library.atlases) >= _MANY_REGISTRATIONS
        are_files = all(isinstance(channel, Path) for source in scans for channel in source.channels)
        if not is_long or not are_files:
            return 1
        return min(session.job.threads, len(groups) // 2, cases_at_once(self._most_bytes, session.library, session.job))

    def _check(self, source: ScanSource) -> str:
        """Refuse a scan that cannot be segmented, and give its hash."""
        if source not in self._checked:
            session, pipeline = self._session, self._pipeline
            scan = pipeline.reader.check(source)
            need = require_memory(
                scan, session.library, pipeline.options, session.job, self._sizes[source], pipeline.model
            )
            self._most_bytes = max(self._most_bytes, need)
            self._checked[source] = scan.hash
        return self._checked[source]

    def _is_waiting(self, group: Group, hashes: Mapping[ScanSource, str], folders: Sequence[str]) -> bool:
        """Whether it is sound, and neither decided nor done by an earlier run."""
        session = self._session
        try:
            if unsound := [source for source in group.scans if source not in hashes]:
                raise InputError(session.run.failures[unsound[0].name])
            own = [hashes[source] for source in group.scans]
            self._keys[group.name] = key = session.case_key(*own)
            timepoints = [self._timepoints[source.name] for source in group.scans if group.timepoints]
            if session.output.reuse(_result_names(group, folders), key, timepoints):
                return False
            if list(map(self._check, group.scans)) != own:
                raise bad_input(group.scans[0].origin, "it was replaced while the run was under way", "Run it again")
        except (InputError, MemoryError) as error:
            self._fail(group, error)
            return False
        return True

    def _fail(self, group: Group, error: BaseException) -> None:
        if self._alone and isinstance(error, InputError):
            raise error from None
        if self._alone:
            raise AtlasFusionError(f"{group.scans[0].origin}: {reason_for(error)}") from None
        for source in group.scans:
            self._session.run.failures[source.name] = reason_for(error)


def _with_checkpoints(work: Work, group: Group, job: Job) -> list[Case]:
    return work(group, replace(job, checkpoints=group.checkpoints))


def _result_names(group: Group, folders: Sequence[str]) -> list[str]:
    return [folder + source.name for source in group.scans for folder in folders]
