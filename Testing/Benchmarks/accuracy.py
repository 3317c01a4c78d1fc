"""`segment` with one, three and all atlases: Dice, volumes, their ranges, the expected Dice and the verdict.

It scores the `targets`, some of them also spoiled on purpose. With `--fit` it takes `tuning` scans instead, or atlases
that are left out of their library, and prints the weights that `measures/quality.py` holds.
"""

import argparse
import dataclasses
import functools
import pickle
import tempfile
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import SimpleITK as sitk
from bad_scans import FAULTS, unchanged
from common import data, images, labels_of, show, show_machine, table
from scipy import optimize
from scoring import TITLES, scored_labels

from atlasfusion.errors import AtlasFusionError
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.measures import quality
from atlasfusion.measures.overlap import confusion, dice
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline import steps
from atlasfusion.pipeline.session import start_run
from atlasfusion.runtime.job import start_job

FITTED_SCANS = {
    "heart": 12,
    "prostate": 10,
    "hippocampus": 12,
    "infant_slices": 12,
    "heart_systole": 6,
    "head_neck": 6,
    "abdomen": 4,
    "spine": 4,
    "subfields": 4,
    "chest": 2,
    "brain": 2,
}
SPOILED_SETS = ("heart", "prostate", "hippocampus", "head_neck", "abdomen", "spine")
SIZES = {"1 atlas": 1, "3 atlases": 3, "all atlases": None}
OTHER_WAYS = {"Fast": {"preset": "fast"}, "majority vote": {"method": "vote"}}
"""With all atlases."""
HEADLINE = ("heart", "prostate", "abdomen", "head_neck", "spine", "hippocampus", "brain")
STRAY_SUBFIELDS = (7, 27)
FAR_BELOW, NEAR_MEDIAN, HIGH_ENOUGH = 0.2, 0.03, 0.75
FEWEST_FOR_VOLUMES = 6
COVERED = 0.9


@dataclasses.dataclass
class Row:
    """One segmentation. Its arrays have a value for each of the library's structures. A refused scan has none."""

    set: str
    size: str
    fault: str
    verdict: str = "refused"
    reason: str = ""
    scored: np.ndarray = None
    dice: np.ndarray = None
    expected: np.ndarray = None
    true_volumes: np.ndarray = None
    volumes: np.ndarray = None
    ranges: np.ndarray = None
    evidence: quality.QualityEvidence = None

    @property
    def mean_dice(self):
        return self.dice[self.scored].mean() if self.evidence and self.scored.any() else 0.0

    @property
    def error(self):
        return abs(np.nan_to_num(self.expected)[self.scored].mean() - self.mean_dice)


def tracing(scan):
    """The first rater's, where there are several."""
    first = scan.parent.parent / "labels" / "rater1" / scan.name
    return first if first.exists() else labels_of(scan)


@functools.lru_cache(3)
def pipeline_of(atlases, way):
    library = read_library([(scan, tracing(scan)) for scan in atlases], coarsen=True)
    pipeline = steps.Pipeline(library, SegmentOptions.resolve(**OTHER_WAYS.get(way, {})))
    with start_job(1) as job:
        pipeline.aligner.prepare(start_run("segment", pipeline.options, library.structures), job, 1)
    return pipeline


@functools.cache
def is_scored(name):
    chosen = scored_labels(name)
    return lambda value: value in chosen if chosen else name != "subfields" or value not in STRAY_SUBFIELDS


def wrong_organ(scan, truth, random):
    other = sitk.ReadImage(random.choice(images("chest", "atlases")))
    return other, sitk.Cast(other * 0, sitk.sitkUInt16)


def segmented(row, scan, truth, atlases, job):
    pipeline, assessments, assess = pipeline_of(tuple(atlases), row.size), [], steps.assess

    def watched(*arguments):
        assessments.append(assess(*arguments))
        return assessments[-1]

    try:
        with mock.patch.object(steps, "assess", watched):
            case = pipeline.segment(pipeline.read(find_scans(scan)[0]), job)
    except AtlasFusionError:
        return row
    record, values = case.record, list(pipeline.library.structures)
    found, true = (sitk.GetArrayFromImage(image).astype(np.intp) for image in (case.labels, truth))
    count = max(*values, true.max()) + 1
    row.verdict, row.reason, row.evidence = record.verdict, record.reason, assessments[0].evidence
    row.dice = dice(confusion(found, true, count))[values]
    row.true_volumes = np.bincount(true.ravel(), minlength=count)[values] * np.prod(truth.GetSpacing())
    row.scored = np.array([is_scored(row.set)(value) for value in values])
    row.scored &= row.true_volumes > 0 if true.any() else True
    row.dice = np.nan_to_num(row.dice)
    row.volumes = np.array([record.volumes[value] for value in values])
    row.ranges = np.array([record.volume_ranges.get(value, [np.nan] * 2) for value in values])
    row.expected = np.array([record.label_expected_dice.get(value) for value in values], float)
    return row


def trials(name, split, size):
    """List the (scan, fault) pairs. For the fit, small libraries are drawn more often, since they cost little."""
    if split == "report":
        scans = images(name, "targets" if data(name, "targets").exists() else "atlases")
        clean = scans
    else:
        scans = images(name, "tuning" if data(name, "tuning").exists() else "atlases")[::-1][: FITTED_SCANS[name]]
        clean = {1: 2 * scans, 3: scans, None: [] if name == "brain" else scans[::2]}[SIZES[size]]
    is_spoiled = name in SPOILED_SETS and (size == "3 atlases" or (split, size) == ("fit", "1 atlas"))
    faults = [wrong_organ, *FAULTS] if is_spoiled else []
    return [(scan, unchanged) for scan in clean] + [(scans[k % len(scans)], fault) for k, fault in enumerate(faults)]


def collect(name, split, size, kept, job):
    """Keep a row for each trial. The report takes the first atlases by name, and the fit draws them at random."""
    for number, (path, fault) in enumerate(trials(name, split, size)):
        file = kept / f"{split}-{name}-{size.split()[0]}-{number:02}-{fault.__name__}"
        if file.exists():
            continue
        random = np.random.default_rng(zlib.crc32(file.name.encode()))
        atlases = [atlas for atlas in images(name, "atlases") if atlas != path]
        if split == "fit" and SIZES[size]:
            random.shuffle(atlases)
        scan, truth = fault(sitk.ReadImage(path), sitk.ReadImage(tracing(path), sitk.sitkUInt16), random)
        scan = path if fault is unchanged else scan
        row = segmented(Row(name, size, fault.__name__), scan, truth, atlases[: SIZES.get(size)], job)
        file.write_bytes(pickle.dumps(vars(row)))
        show(file.name, f"Dice {row.mean_dice:.3f}, {row.verdict}")


def load(split, kept):
    return [Row(**pickle.loads(file.read_bytes())) for file in sorted(kept.glob(f"{split}-*"))]


def fit_weights(rows):
    """Nearly the least absolute error, with each scan counting alike, and a slight pull of the weights toward 0."""
    rows = [row for row in rows if row.evidence]

    def residuals(values):
        weights, parts = dict(zip(quality.WEIGHTS, values, strict=True)), [0.02 * values]
        for row in rows:
            errors = (np.nan_to_num(quality.expected_dice(row.evidence, weights)) - row.dice)[row.scored]
            parts.append(errors / (errors**2 + 0.03**2) ** 0.25 / np.sqrt(len(errors)))
        return np.concatenate(parts)

    best = optimize.least_squares(residuals, list(quality.WEIGHTS.values()), max_nfev=40).x
    return dict(zip(quality.WEIGHTS, best.round(2).tolist(), strict=True))


def fit_range_width(rows):
    """The width at which the range holds the true volume nine times in ten, with each unspoiled scan counting alike."""
    widths, weights = [], []
    for row in rows:
        if row.fault == "unchanged" and row.verdict in ("good", "check"):
            drawn = row.scored & (row.volumes > 0)
            errors = np.abs(np.log(row.true_volumes[drawn] / row.volumes[drawn]))
            widths += list(errors / (1 - quality.expected_dice(row.evidence)[drawn]))
            weights += [1 / len(errors)] * len(errors)
    return np.quantile(widths, COVERED, weights=weights, method="inverted_cdf").round(2)


def by_set(rows, size):
    """The unspoiled rows of one size of library."""
    chosen = [row for row in rows if (row.size, row.fault) == (size, "unchanged")]
    return {name: own for name in TITLES if (own := [row for row in chosen if row.set == name])}


def volume_errors(rows):
    """The mean over the structures of |mean found / mean true - 1|, and of the slope of found on true volume."""
    rows = [row for row in rows if row.verdict in ("good", "check")]
    if len(rows) < FEWEST_FOR_VOLUMES:
        return np.nan, np.nan
    scored = np.all([row.scored for row in rows], axis=0)
    found, true = (np.array([getattr(row, name)[scored] for row in rows]).T for name in ("volumes", "true_volumes"))
    slopes = [np.polyfit(x, y, 1)[0] for x, y in zip(true, found, strict=True)]
    return np.abs(found.mean(axis=1) / true.mean(axis=1) - 1).mean(), np.mean(slopes)


def share_in_range(row):
    """Of the structures that have a range; NaN if none has."""
    ranged = row.scored & np.isfinite(row.ranges[:, 0]) if row.verdict in ("good", "check") else np.zeros(0, bool)
    if not ranged.any():
        return np.nan
    return np.mean(((row.ranges[:, 0] <= row.true_volumes) & (row.true_volumes <= row.ranges[:, 1]))[ranged])


def figures_table(name, columns, forms, by_set):
    """With a row for each set, and their mean. What could not be measured is NaN."""
    lines = {TITLES[name]: line for name, line in by_set.items()}
    lines["mean"] = np.nanmean(list(lines.values()), axis=0)
    cells = [
        [title, *("" if np.isnan(x) else form.format(x) for form, x in zip(forms, line, strict=True))]
        for title, line in lines.items()
    ]
    table(name, ["set", *columns], cells)


def accuracy_tables(rows):
    sets = {size: by_set(rows, size) for size in [*SIZES, *OTHER_WAYS]}
    names = list(sets["all atlases"])
    dice = {name: [np.mean([row.mean_dice for row in own[name]]) for own in sets.values()] for name in names}
    figures_table("accuracy", list(sets), ["{:.3f}"] * len(sets), dice)
    volumes = {name: [x for size in list(SIZES)[1:] for x in volume_errors(sets[size][name])] for name in names}
    columns = ["bias, 3 atlases", "slope", "bias, all atlases", "slope"]
    figures_table("volumes", columns, ["{:.1%}", "{:.2f}"] * 2, volumes)
    headline = [
        [TITLES[name], *(f"{x:.2f}" for x in dice[name][:2]), f"{dice[name][2]:.2f} ({len(images(name, 'atlases'))})"]
        for name in HEADLINE
        if name in dice
    ]
    table("headline", ["Dice from", "1 tracing", "3 tracings", "more tracings"], headline)


def trust_figures(rows, size):
    """By name, the figures for a table's column."""
    sets = by_set(rows, size)
    medians = {name: np.median([row.mean_dice for row in own]) for name, own in sets.items()}
    clean = [row for own in sets.values() for row in own]
    spoiled = [row for row in rows if row.size == size and row.fault != "unchanged"]
    sound = [r for r in clean if r.mean_dice >= medians[r.set] - NEAR_MEDIAN and r.mean_dice > HIGH_ENOUGH]

    def mean_error(rows):
        errors = [row.error for row in rows if row.evidence]
        return f"{np.mean(errors):.3f} ({len(errors)})" if errors else ""

    def called(verdicts, rows):
        return f"{sum(row.verdict in verdicts for row in rows)} of {len(rows)}" if rows else ""

    def far_below(rows):
        return [row for row in rows if row.mean_dice <= medians[row.set] - FAR_BELOW]

    return {
        "error of the expected Dice": mean_error(clean),
        "true volumes within their range": f"{np.nanmean([share_in_range(row) for row in clean]):.0%}",
        "sound, and called good": called(["good"], sound),
        "sound, and failed": called(["failed", "refused"], sound),
        "far off, and called good": called(["good"], far_below(clean)),
        "spoiled scans: error of the expected Dice": mean_error(spoiled),
        "spoiled scans: far off, and called good": called(["good"], far_below(spoiled)),
        "another organ, and failed or refused": called(
            ["failed", "refused"], [row for row in spoiled if row.fault == "wrong_organ"]
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kept", type=Path, help="a folder for the rows; those that it has are not made again")
    parser.add_argument("--sets", nargs="*", choices=TITLES, default=TITLES, help="to make rows for")
    parser.add_argument("--fit", action="store_true")
    arguments = parser.parse_args()
    split = "fit" if arguments.fit else "report"
    show_machine()
    with start_job(1) as job, tempfile.TemporaryDirectory() as scratch:
        kept = arguments.kept or Path(scratch)
        kept.mkdir(exist_ok=True)
        for name in arguments.sets:
            for size in SIZES if arguments.fit else [*SIZES, *OTHER_WAYS]:
                collect(name, split, size, kept, job)
        rows = load(split, kept)
    if arguments.fit:
        print(fit_weights(rows), fit_range_width(rows))
        return
    accuracy_tables(rows)
    columns = [trust_figures(rows, size) for size in SIZES]
    table("trust", ["", *SIZES], [[name, *(column[name] for column in columns)] for name in columns[0]])


if __name__ == "__main__":
    main()
