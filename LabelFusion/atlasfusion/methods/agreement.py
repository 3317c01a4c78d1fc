"""How well raters agree with each other, and with themselves."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from ..data.atlas import Atlas, Library
from ..data.table import Plot, Table
from ..errors import bad_input
from ..geometry.grid import Array, union
from ..geometry.labels import voxel_counts
from ..io.inputs.library import LibrarySource
from ..io.outputs.opening import require_folder
from ..io.paths import PathLike
from ..measures.overlap import surface_distances
from ..measures.reliability import bland_altman_plot, intraclass_correlation, mean_with_interval
from ..options.declaration import Options
from ..pipeline.session import open_session
from ..results import Results
from ..runtime.job import ProgressCallback
from .raters import by_rater, rater_of

_MOST_PLOTS = 24

Row = list[object]
Pair = tuple[str, str]
Volumes = dict[str, Array]
"""By rater and trial, (scans, structures) cubic millimetres; NaN for a scan that was skipped."""


def agreement(
    *,
    atlases: LibrarySource,
    output: PathLike | None = None,
    leave_out: Collection[str] = (),
    structures: Collection[str | int] = (),
    threads: int | None = None,
    progress: ProgressCallback | None = None,
) -> Results:
    """Measure how well raters agree with each other and, where they made several trials, with themselves.

    Args:
        atlases: A library of several raters, as for `raters.train`.
        output: A folder for the tables and the report, which has the Bland-Altman plots.
        leave_out: Names of atlases not to use.
        structures: Use only these of the library's structures, by name or label value.
        threads: Cores to use; all by default.
        progress: Called with the fraction done and the current step. Raise from it to cancel.

    Returns:
        Results without labels, with the tables "overlap", "bias", "icc" and "tracings".
    """
    settings = Options.resolve(threads=threads)
    require_folder(output)
    with open_session("raters agreement", settings, atlases, leave_out, structures, progress, raters=True) as session:
        library = session.library
        pairs = itertools.combinations(library.tracings.values(), 2)
        if not any(first.keys() & second.keys() for first, second in pairs):
            raise bad_input("The library", "no scan is traced twice", "Have several raters trace the same scans")
        session.write_to(output, 0)

        overlaps = session.job.step("Comparing").in_threads(lambda atlas: _overlaps(atlas, library), library.atlases)
        volumes = _volumes(library)
        session.run.tables = {
            "overlap": _overlap_table(library, overlaps),
            "bias": _bias_table(library, volumes),
            "icc": _icc_table(library, volumes),
            "tracings": _volume_table(library, volumes),
        }
        for number, plot in enumerate(itertools.islice(_bland_altman(library, volumes), _MOST_PLOTS), 1):
            session.run.plots[f"bland_altman_{number}"] = plot
    return session.results()


def _overlaps(atlas: Atlas, library: Library) -> dict[Pair, Array]:
    """Compare one scan's tracings. Return, by pair of raters, (pairs of tracings, structures, Dice and distances)."""
    drawn = {trial: traced[atlas.name] for trial, traced in library.tracings.items() if atlas.name in traced}
    boxes = {trial: ndimage.find_objects(labels, len(library.structures)) for trial, labels in drawn.items()}
    found: dict[Pair, list[Array]] = {}
    for first, second in itertools.combinations(drawn, 2):
        measures = np.full((len(library.structures), 3), np.nan)
        for k, pair in enumerate(zip(boxes[first], boxes[second], strict=True)):
            if any(pair):
                box = union(filter(None, pair))
                one = drawn[first][box] == k + 1
                other = drawn[second][box] == k + 1
                overlap = 2 * (one & other).sum() / (one.sum() + other.sum())
                measures[k] = overlap, *surface_distances(one, other, atlas.labels.grid)
        found.setdefault((rater_of(first), rater_of(second)), []).append(measures)
    return {pair: np.array(measures) for pair, measures in found.items()}


def _volumes(library: Library) -> Volumes:
    volumes = {trial: np.full((len(library.scans), len(library.structures)), np.nan) for trial in library.tracings}
    for (k, scan), (trial, traced) in itertools.product(enumerate(library.scans), library.tracings.items()):
        if scan.name in traced:
            counts = voxel_counts(traced[scan.name], library.label_count)
            volumes[trial][k] = counts[1:] * scan.frame.voxel_volume
    return volumes


def _nan_mean(values: Any, axis: int = 0) -> Array:
    """Average, leaving out NaN."""
    return np.ma.masked_invalid(values).mean(axis=axis).filled(np.nan)


def _complete_scans(values: Any) -> Array:
    """Turn (trials, scans) into (scans, trials), without the scans that any trial skipped."""
    return np.transpose(values)[np.isfinite(values).all(axis=0)]


def _by_structure(library: Library, title: str, columns: list[str], rows: Callable[[int], Iterable[Row]]) -> Table:
    """Make a table from each structure's `rows`, which are asked for by its index in the library."""
    return Table.of(
        title,
        ["label", "name", *columns],
        (
            [value, structure.name, *row]
            for k, (value, structure) in enumerate(library.structures.items())
            for row in rows(k)
        ),
    )


def _overlap_table(library: Library, overlaps: list[dict[Pair, Array]]) -> Table:
    """Tabulate the overlap, averaged over each scan's pairs of tracings and then over the scans."""

    def rows(k: int) -> Iterator[Row]:
        for pair in itertools.combinations_with_replacement(by_rater(library.tracings), 2):
            if per_scan := [_nan_mean(found[pair][:, k]) for found in overlaps if pair in found]:
                yield [*pair, "intra" if pair[0] == pair[1] else "inter", len(per_scan), *_nan_mean(per_scan)]

    columns = ["rater", "other_rater", "kind", "scans", "dice", "hausdorff95_mm", "mean_surface_distance_mm"]
    return _by_structure(library, "Overlap", columns, rows)


def _bias_table(library: Library, volumes: Volumes) -> Table:
    """Tabulate each rater's volume less the mean of the other raters', with its 95% confidence interval."""
    raters = by_rater(library.tracings)
    means = np.array([_nan_mean([volumes[trial] for trial in trials]) for trials in raters.values()])

    def rows(k: int) -> Iterator[Row]:
        if len(raters) < 2:
            return
        for number, rater in enumerate(raters):
            own, others = _complete_scans([means[number, :, k], _nan_mean(np.delete(means[..., k], number, axis=0))]).T
            if len(own):
                bias, low, high = mean_with_interval(own - others)
                percent = 100 * bias / others.mean() if others.any() else None
                yield [rater, len(own), own.mean(), bias, low, high, percent]

    columns = ["rater", "scans", "mean_volume_mm3", "bias_mm3", "low_95_mm3", "high_95_mm3", "bias_percent"]
    return _by_structure(library, "Bias", columns, rows)


def _icc_table(library: Library, volumes: Volumes) -> Table:
    """Tabulate the intraclass correlation between the raters' first trials, and within each rater's trials."""
    raters = by_rater(library.tracings)
    groups = {"between raters": [trials[0] for trials in raters.values()]}
    groups |= {f"within {rater}": trials for rater, trials in raters.items()}

    def rows(k: int) -> Iterator[Row]:
        for title, trials in groups.items():
            if len(trials) > 1:
                values = _complete_scans([volumes[trial][:, k] for trial in trials])
                yield [title, len(values), *intraclass_correlation(values)]

    return _by_structure(library, "ICC of volumes", ["of", "scans", "icc", "low_95", "high_95"], rows)


def _volume_table(library: Library, volumes: Volumes) -> Table:
    def rows(k: int) -> Iterator[Row]:
        for number, scan in enumerate(library.scans):
            for trial, traced in volumes.items():
                if np.isfinite(traced[number, k]):
                    rater, _, trial_name = trial.partition("/")
                    yield [scan.name, rater, trial_name, traced[number, k]]

    return _by_structure(library, "Volumes", ["scan", "rater", "trial", "volume_mm3"], rows)


def _bland_altman(library: Library, volumes: Volumes) -> Iterator[Plot]:
    """Plot every pair of trials: first by total volume, and then by structure."""
    raters = by_rater(library.tracings).values()
    between = itertools.combinations([trials[0] for trials in raters], 2)
    within = ((trials[0], later) for trials in raters for later in trials[1:])
    pairs = [*between, *within]
    parts = {structure.name: [k] for k, structure in enumerate(library.structures.values())}
    if len(library.structures) > 1:
        parts = {"All structures": list(range(len(library.structures))), **parts}
    for (name, columns), (first, second) in itertools.product(parts.items(), pairs):
        both = _complete_scans([volumes[trial][:, columns].sum(axis=1) for trial in (first, second)])
        if len(both) > 1:
            yield bland_altman_plot(f"{name}: {first} less {second}", *both.T)
