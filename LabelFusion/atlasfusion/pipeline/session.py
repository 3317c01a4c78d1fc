"""What every method's run has in common: its job, its library, its record and its output."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import SimpleITK as sitk

from ..completion.atlases import complete_atlas
from ..data.atlas import Library
from ..data.case import CaseRecord
from ..data.run import Run
from ..data.structure import Structure
from ..errors import AtlasFusionError, InputError
from ..io.checkpoints import Checkpoints
from ..io.formats.images import require_written_format
from ..io.inputs.kept_library import KeptLibrary
from ..io.inputs.library import LibrarySource, read_library
from ..io.inputs.scans import Scans, ScanSource, find_scans, read_scan
from ..io.outputs.exports import check_exportable, check_exports
from ..io.outputs.layout import STATE
from ..io.outputs.opening import open_output
from ..io.outputs.output import Claim, Output
from ..io.paths import PathLike, fingerprint, image_suffix
from ..options.declaration import KernelOptions, Options
from ..options.pipeline import RegistrationOptions
from ..registration.channels import with_aligned_channels
from ..results import Results
from ..runtime.cluster import Scheduler
from ..runtime.compiling import compiling_ahead
from ..runtime.job import Job, ProgressCallback, start_job
from ..runtime.kernels import kernels_in_use, using_kernels
from ..runtime.scratch import scratch_folder
from ..runtime.system import cache_folder
from .doubts import without_wrong_atlases
from .read import may_coarsen
from .traced import own_case

_MOST_REASONS = 10
_MOST_KEPT_BYTES = 2e9


class _Kept(NamedTuple):
    library: KeptLibrary
    registrations: Checkpoints


_kept: ContextVar[_Kept | None] = ContextVar("kept", default=None)


@contextlib.contextmanager
def keeping_between_runs() -> Iterator[None]:
    """In this block, a run takes over the last one's library and registrations wherever their inputs are the same."""
    with scratch_folder() as folder:
        token = _kept.set(_Kept(KeptLibrary(), Checkpoints(folder, _MOST_KEPT_BYTES)))
        try:
            yield
        finally:
            _kept.reset(token)


class Session:
    """One call of a method that uses a library."""

    def __init__(self, run: Run, library: Library, job: Job, closing: contextlib.ExitStack) -> None:
        self.run = run
        self.library = library
        self.job = job
        self.output = Output(run)
        self._closing = closing
        self._scans: list[ScanSource] = []
        kept = _kept.get()
        self.checkpoints = job.checkpoints = kept.registrations if kept else None

    def find_scans(self, scans: Scans) -> list[ScanSource]:
        sources = find_scans(scans, self.library.channels)
        self.add_scans(sources)
        return sources

    def add_scans(self, sources: Sequence[ScanSource]) -> None:
        self._scans += sources
        self.run.add_inputs(*(channel for source in sources for channel in source.channels))

    def write_to(self, output: PathLike | None, scans: int, export: Collection[str] = ()) -> None:
        """Check the output against the inputs so far, and send all results there. A study also keeps checkpoints."""
        exports = check_exports(export, output)
        for source in self._scans:
            check_exportable(exports, source.channels, source.name)
            if output is not None and not image_suffix(output):
                require_written_format(Path(output, source.name))
        self.output = self._closing.enter_context(open_output(output, self.run, scans, exports))
        if output is not None and not image_suffix(output) and not self.checkpoints:
            self.checkpoints = self.job.checkpoints = self._closing.enter_context(
                _until_done(Path(output, STATE, "work"))
            )

    @contextlib.contextmanager
    def training(self, job: Job, key: str) -> Iterator[Job]:
        """Give a job whose checkpoints lie in the cache, so that they outlast a kill whatever the output."""
        folder = cache_folder() / "training" / key
        with contextlib.suppress(OSError):  # it only saves time
            folder.parent.mkdir(parents=True, exist_ok=True)
        with _until_done(folder) as checkpoints:
            yield replace(job.step(), checkpoints=checkpoints)

    def results(self) -> Results:
        study, cases = self.output.results()
        return Results(cases, study, self.output.images)

    def case_key(self, *hashes: str) -> str:
        """Equal keys give equal results."""
        run = self.run
        return fingerprint(run.command, run.versions, run.options, run.structures, run.input_hashes, hashes)

    def identify(
        self, sources: Sequence[ScanSource], read_hash: Callable[[ScanSource], str], alone: bool = False
    ) -> dict[ScanSource, str]:
        """Give each sound scan's hash, and claim its case in the output. Only scans that are new there are read.

        The others are noted as failures, unless they are `alone`: then the error is raised.
        """
        claims = {}
        for source in sources:
            self.job.announce(f"Checking {source.name}")
            with contextlib.nullcontext() if alone else self.skipping_failure(source.name):
                stamp = source.stamp()  # first, so that a later change shows
                content = (stamp and self.output.content_of(stamp)) or read_hash(source)
                files = [Path(channel) for channel in source.channels if not isinstance(channel, sitk.Image)]
                claims[source] = Claim(source.name, content, files, stamp)
        self.require_some_readable(len(sources))
        self.output.claim(list(claims.values()))
        for source in claims if not self.library.tracings else ():
            if file := self.output.own_labels(source.name):
                with contextlib.suppress(InputError):  # they are not this scan's, and move aside when it has its own
                    self.output.add(own_case(read_scan(source), file, self.library.structures))
        return {source: str(claim.content) for source, claim in claims.items()}

    def cohort(
        self, sources: Sequence[ScanSource], read_hash: Callable[[ScanSource], str]
    ) -> tuple[dict[ScanSource, str], dict[ScanSource, CaseRecord]]:
        """As `identify`, for scans that are segmented together. Also takes over, and gives, the decided cases."""
        hashes, decided = self.identify(sources, read_hash), {}
        for source in hashes:
            with self.skipping_failure(source.name):
                if case := self.output.decided(source.name):
                    self.output.reuse([source.name], key="")
                    decided[source] = case
        return {source: hashes[source] for source in self.not_failed(list(hashes))}, decided

    def readable(self, sources: Sequence[ScanSource], check: Callable[[ScanSource], object]) -> list[ScanSource]:
        """The scans that pass a check. The others are noted as failures."""
        for source in sources:
            self.job.announce(f"Checking {source.name}")
            with self.skipping_failure(source.name):
                check(source)
        self.require_some_readable(len(sources))
        return self.not_failed(sources)

    def not_failed(self, sources: Sequence[ScanSource]) -> list[ScanSource]:
        """The scans that are still in the run, of which there must be one."""
        left = [source for source in sources if source.name not in self.run.failures]
        if not left:
            reasons = [f"{name}: {reason}" for name, reason in self.run.failures.items()]
            raise AtlasFusionError("\n".join(reasons[:_MOST_REASONS]))
        return left

    def require_some_readable(self, scans: int) -> None:
        if len(self.run.failures) == scans:
            reasons = list(dict.fromkeys(self.run.failures.values()))
            raise InputError("\n".join(reasons[:_MOST_REASONS]))

    @contextlib.contextmanager
    def skipping_failure(self, name: str) -> Iterator[None]:
        """Note a scan's failure, and go on with the others."""
        try:
            yield
        except (AtlasFusionError, MemoryError) as error:
            self.run.failures[name] = reason_for(error)


@contextlib.contextmanager
def _until_done(folder: Path) -> Iterator[Checkpoints]:
    """Keep checkpoints in a folder, and remove them only if the block ends well."""
    checkpoints = Checkpoints(folder)
    yield checkpoints
    checkpoints.clear()


@contextlib.contextmanager
def open_session(
    command: str,
    options: Options,
    atlases: LibrarySource | Library,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    progress: ProgressCallback | None = None,
    scheduler: Scheduler = None,
    raters: bool = False,
) -> Iterator[Session]:
    """Start the job, read the library and begin the record. The output is finished when the block ends well."""
    kernels = options.kernels if isinstance(options, KernelOptions) else "auto"
    with (
        using_kernels(kernels),
        start_job(options.threads, progress, scheduler) as job,
        contextlib.ExitStack() as closing,
    ):
        registered = isinstance(options, RegistrationOptions) and options.registered
        compiles = isinstance(options, RegistrationOptions) and not registered and options.kernels != "numpy"
        if compiles and job.threads > 1 and not scheduler:
            closing.enter_context(compiling_ahead(for_this_run=True))
        if isinstance(atlases, Library):
            library = atlases
        else:
            read = kept.library.read if (kept := _kept.get()) else read_library
            library = read(
                atlases,
                leave_out,
                raters,
                structures,
                registered,
                may_coarsen(options),
                job.step("Reading the library", 0).reading,
                complete_atlas,
                with_aligned_channels,
            )
            library = without_wrong_atlases(library, registered)
        run = start_run(command, options, library.structures)
        run.add_inputs(*library.paths)
        run.input_hashes["atlases"] = {atlas.name: atlas.hash for atlas in library.atlases}
        run.warnings += library.warnings
        run.notes += library.notes
        yield Session(run, library, job, closing)


def start_run(command: str, options: Options, structures: Mapping[int, Structure]) -> Run:
    """A record that holds the options as they are really used, and a note for each fallback."""
    run = Run(command=command, options=options.deciding(), structures=dict(structures))
    if not isinstance(options, KernelOptions):
        return run
    run.options["kernels"] = kernels = kernels_in_use()
    registers = isinstance(options, RegistrationOptions) and not options.registered
    if kernels == "numpy" and registers:
        run.cite("simpleitk")
    if kernels == "numpy" and options.kernels == "auto":
        run.note(
            "numba is not available, so SimpleITK deformed the atlases, and the labels were fused with numpy. "
            "The labels differ from those of a run with numba."
            if registers
            else "numba is not available, so the labels were fused with numpy. That only takes longer."
        )
    return run


def reason_for(error: BaseException) -> str:
    """A failure in the user's words."""
    return str(error) if isinstance(error, AtlasFusionError) else "Memory ran out. Use fewer atlases or threads."
