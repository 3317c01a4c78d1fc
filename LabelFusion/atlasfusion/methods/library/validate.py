"""Leave-one-out validation of a library."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.atlas import Atlas
from ...data.run import Run
from ...data.table import Table
from ...errors import AtlasFusionError, bad_input
from ...geometry.frame import stored_array
from ...geometry.grid import Array
from ...geometry.labels import lookup
from ...io.inputs.library import LibrarySource
from ...io.paths import PathLike
from ...measures.overlap import confusion, dice
from ...options.pipeline import MethodOptions, segment_options
from ...pipeline.memory import require_memory
from ...pipeline.read import Target, require_registered
from ...pipeline.session import Session, open_session
from ...pipeline.steps import Pipeline
from ...results import Results
from ...runtime.job import Job, ProgressCallback

_LEAST_SHORTFALL = 0.12
_SPREADS = 4.0


def validate(
    library: LibrarySource,
    *,
    output: PathLike | None = None,
    leave_out: Collection[str] = (),
    progress: ProgressCallback | None = None,
    **options: Any,
) -> Results:
    """Segment each atlas from the others, and compare the result with its own labels.

    Args:
        library: A library's folder or table, or a list of (image, labels) pairs.
        output: A folder for the results, the tables and the report.
        leave_out: Names of atlases not to use.
        progress: Called with the fraction done and the current step. Raise from it to cancel.
        **options: As for `segment`.

    Returns:
        Results whose `tables["structures"]` holds the Dice to expect, and whose `tables["atlases"]`
        lists the atlases, worst first. `warnings` names those that look mislabelled.
    """
    settings = segment_options(MethodOptions.resolve(**options))
    with open_session("library validate", settings, library, leave_out, progress) as session:
        atlases = session.library
        if len(atlases.atlases) < 2:
            raise bad_input(atlases.scans[0].origin, "it is the only atlas", "Leave-one-out needs at least two")
        if settings.registered:
            require_registered(atlases.scans[0], atlases)
        require_memory(atlases.scans[0], atlases, settings, session.job)
        session.run.cite(settings.method)
        session.write_to(output, len(atlases.atlases))

        pipeline = Pipeline(atlases, settings)
        pipeline.prepare(session, len(atlases.atlases))
        scores: dict[str, Array] = {}
        for atlas, step in session.job.over(atlases.atlases, lambda atlas: atlas.name):
            with session.skipping_failure(_result_name(atlas)):
                scores[atlas.name] = _dice_when_left_out(atlas, session, pipeline, step)
        if not scores:
            reason = next(iter(session.run.failures.values()))
            raise AtlasFusionError(f"No atlas could be segmented from the others. {reason}")
        _summarise(session.run, scores)
    return session.results()


def _result_name(atlas: Atlas) -> str:
    return f"{atlas.name}.nii.gz"


def _dice_when_left_out(atlas: Atlas, session: Session, pipeline: Pipeline, job: Job) -> Array:
    """For each structure; NaN where neither the atlas nor its result has it."""
    library = session.library
    scan = library.scans[library.atlases.index(atlas)]
    name = _result_name(atlas)
    key = session.case_key(atlas.name)
    if not session.output.reuse([name], key):
        case = pipeline.segment(Target(replace(scan, name=name)), job, without=atlas.name)
        case.record.key = key
        session.output.add(case)
    indices = {value: index for index, value in enumerate(library.structures, 1)}
    found = scan.frame.standard(lookup(stored_array(session.output.cases[name]().labels), indices))
    return dice(confusion(found, atlas.labels.array, library.label_count))[1:]


def _summarise(run: Run, scores: dict[str, Array]) -> None:
    """Add the tables by structure and by atlas, and warn of the suspect atlases."""
    table = np.ma.masked_invalid(list(scores.values()))
    names = [structure.name for structure in run.structures.values()]
    summary = np.ma.array([table.mean(axis=0), table.std(axis=0, ddof=1), table.min(axis=0)]).filled(np.nan).T
    run.tables["structures"] = Table.of(
        "The Dice to expect, by structure",
        ["label", "name", "mean_dice", "standard_deviation", "lowest_dice"],
        ([value, name, *row] for value, name, row in zip(run.structures, names, summary, strict=True)),
    )

    suspects = dict(_suspects(list(scores), table, names))
    worst_first = sorted(zip(scores, table, strict=True), key=lambda pair: pair[1].mean())
    run.tables["atlases"] = Table.of(
        "Atlases, worst first",
        ["atlas", "mean_dice", "worst_structure", "its_dice", "to_check"],
        ([atlas, row.mean(), names[row.argmin()], row.min(), suspects.get(atlas, "")] for atlas, row in worst_first),
    )
    for case, atlas in zip(run.cases, scores, strict=True):
        if atlas in suspects:
            case.warn(suspects[atlas])


def _suspects(atlases: list[str], table: Array, names: list[str]) -> Iterator[tuple[str, str]]:
    """The atlases far below the others, in the mean or in one structure. It takes three to tell."""
    if len(atlases) < 3:
        return
    table = np.ma.column_stack([table.mean(axis=1), table])
    usual = np.ma.median(table, axis=0)
    spread = 1.4826 * np.ma.median(np.abs(table - usual), axis=0)
    # Among many structures one will be low by chance, so a single structure must be further off.
    least = _LEAST_SHORTFALL * np.array([1, *[1 + np.log10(len(names))] * len(names)])
    for atlas, row in zip(atlases, table, strict=True):
        excess = (usual - row - np.maximum(least, _SPREADS * spread)).filled(-1)
        if excess.max() > 0:
            k = int(excess.argmax())
            what = f"for {names[k - 1]}" if k else "on average"
            yield atlas, f"It may be mislabelled: its Dice {what} is {row[k]:.2f}, and {usual[k]:.2f} is usual."
