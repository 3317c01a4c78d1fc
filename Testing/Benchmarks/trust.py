"""The expected Dice and the verdict, on organs that the estimate was not fitted on.

The weights are fitted on `tuning` scans, or on atlases that are left out of their library, with one set left out at a
time. They are judged on that set's `targets`. Both have scans that are spoiled on purpose. It ends with the weights
from all the sets, which are those of `measures/quality.py`.
"""

import argparse
import dataclasses
import pickle
import time
import zlib
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from all_sets import SETS
from bad_scans import FAULTS, unchanged
from common import data, images, labels_of, library, show, show_machine, table
from scipy import optimize

from atlasfusion.errors import AtlasFusionError
from atlasfusion.geometry.frame import stored_array
from atlasfusion.geometry.labels import lookup
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.measures.overlap import confusion, dice
from atlasfusion.measures.quality import WEIGHTS, Norms, expected_dice
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.assess import Assessment, assess, has_chance_pose, judge_estimate
from atlasfusion.pipeline.steps import Pipeline
from atlasfusion.runtime.job import start_job

ATLASES = 5
CLEAN_SCANS = {"heart": 10, "hippocampus": 10, "head_neck": 6, "abdomen": 4, "spine": 4, "chest": 2, "brain": 2}
FITTING_ROUNDS = {"heart": 3, "hippocampus": 3, "head_neck": 2, "abdomen": 2, "spine": 2, "chest": 1, "brain": 1}
"""How often each fault is made for the fit. For the report it is once."""
FAR_BELOW, HIGH_ENOUGH = 0.15, 0.75


@dataclasses.dataclass
class Row:
    """One segmentation. A scan that was refused has no assessment."""

    set: str
    fault: str
    dice: np.ndarray = None
    assessment: Assessment = None
    chance_pose: bool = False
    norms: Norms = None
    cost: float = np.nan
    """The assessment's share of the time."""
    other_warnings: list = ()
    """Those that do not come from the estimate."""

    @property
    def true(self):
        return np.nanmean(self.dice) if self.assessment else 0.0

    def expected(self, weights):
        return np.nan_to_num(expected_dice(self.assessment.evidence, weights))

    def judged(self, weights):
        found = Assessment(expected_dice(self.assessment.evidence, weights), self.assessment.evidence)
        judge_estimate(found, self.chance_pose, [""] * (1 + len(self.dice)), self.norms)
        return found

    def verdict(self, weights):
        if not self.assessment:
            return "refused"
        if not self.assessment.evidence:  # a single atlas was left
            return "failed" if self.assessment.failures else "check"
        found = self.judged(weights)
        return "failed" if found.failures else "check" if found.warnings or self.other_warnings else "good"


def wrong_organ(name, random):
    other = random.choice([other for other in SETS if other != name and {other, name} != {"brain", "hippocampus"}])
    return sitk.ReadImage(images(other, "atlases")[0]), None


def rows_of(name, fault, scan, truth, pipeline, without, job):
    """With all atlases, and with two or three of them."""
    structures, start = pipeline.library.structures, time.perf_counter()
    indices = {value: index for index, value in enumerate(structures, 1)}
    norms = Norms.of(pipeline.library.atlases, len(structures) + 1).without(without)
    try:
        target = pipeline.read(find_scans(scan)[0])
        aligned = pipeline.align(target, job, without)
    except AtlasFusionError:
        return [Row(name, fault)]

    def on_scan(image):
        return target.scan.frame.standard(lookup(stored_array(image), {**dict.fromkeys(range(256), 0), **indices}))

    rows, few = [], sorted(aligned.atlases)[: 2 + zlib.crc32(target.scan.hash.encode()) % 2]
    for names in (aligned.atlases, few)[: 1 if name == "brain" else 2]:
        alignment = dataclasses.replace(aligned, atlases={atlas: aligned.atlases[atlas] for atlas in names})
        fused = pipeline.fuse(target, alignment, job)
        labels = on_scan(pipeline.finish(target, fused, without=without).labels)
        finished = time.perf_counter()
        assessment = assess(target, fused, labels, structures, norms)
        cost = (time.perf_counter() - finished) / (finished - start)
        scores = dice(confusion(labels, on_scan(truth) if truth else 0 * labels, len(structures) + 1))[1:]
        rows.append(Row(name, fault, scores, assessment, has_chance_pose(alignment), norms, cost))
        if assessment.evidence:
            rows[-1].other_warnings = assessment.warnings[len(rows[-1].judged(WEIGHTS).warnings) :]
    return rows


def collect(name, split, kept, job):
    """A list of rows for each scan. They are kept, since they take long."""
    folder = "targets" if split == "report" else "tuning" if data(name, "tuning").exists() else "atlases"
    pipeline = Pipeline(read_library(library(name, "atlases", first=ATLASES)), SegmentOptions())
    scans = images(name, folder)[:: -1 if folder == "atlases" else 1]
    faults = [unchanged] * CLEAN_SCANS[name] + [wrong_organ, *FAULTS] * (FITTING_ROUNDS[name] if split == "fit" else 1)
    for number, fault in enumerate(faults):
        path, file = scans[number % len(scans)], kept / f"{split}-{name}-{number:02}-{fault.__name__}"
        if file.exists():
            continue
        random = np.random.default_rng(zlib.crc32(file.name.encode()))
        scan, truth = sitk.ReadImage(path), sitk.ReadImage(labels_of(path), sitk.sitkUInt16)
        scan, truth = wrong_organ(name, random) if fault is wrong_organ else fault(scan, truth, random)
        without = path.name.split(".")[0] if folder == "atlases" else None
        rows = rows_of(name, fault.__name__, scan, truth, pipeline, without, job)
        file.write_bytes(pickle.dumps([vars(row) for row in rows]))
        show(file.name, f"Dice {rows[0].true:.3f}")


def load(split, kept):
    return [[Row(**row) for row in pickle.loads(file.read_bytes())] for file in sorted(kept.glob(f"{split}-*"))]


def fit(rows):
    """Nearly the least absolute error, with each scan counting alike, and a slight pull of the weights toward 0."""
    rows = [row for row in rows if row.assessment and row.assessment.evidence]

    def residuals(values):
        weights, parts = dict(zip(WEIGHTS, values, strict=True)), [0.01 * values]
        for row in rows:
            errors = (row.expected(weights) - row.dice)[np.isfinite(row.dice)]
            parts.append(errors / (errors**2 + 0.03**2) ** 0.25 / np.sqrt(len(errors)))
        return np.concatenate(parts)

    start = [2.0 * (name == "scan") for name in WEIGHTS]
    return dict(zip(WEIGHTS, optimize.least_squares(residuals, start, max_nfev=60).x.round(2).tolist(), strict=True))


def report(rows, weights):
    """By name, the figures for a table's column. `weights` has, for each set, those that were fitted without it."""
    errors = {"all scans": [], "clean scans": [], "spoiled scans": []}
    for row in rows:
        if row.assessment and row.assessment.evidence:
            error = row.assessment.evidence.mean(row.expected(weights[row.set])) - row.true
            for group in ("all scans", "clean scans" if row.fault == "unchanged" else "spoiled scans"):
                errors[group].append(abs(error))
    figures = {f"mean absolute error, {group}": f"{np.mean(own):.3f} ({len(own)})" for group, own in errors.items()}

    medians = {name: np.median([r.true for r in rows if (r.set, r.fault) == (name, "unchanged")]) for name in weights}
    verdicts = [(row, row.verdict(weights[row.set])) for row in rows]
    poor = [verdict for row, verdict in verdicts if row.true <= medians[row.set] - FAR_BELOW]
    fine = [verdict for row, verdict in verdicts if row.true >= medians[row.set] and row.true > HIGH_ENOUGH]
    clean = [verdict for row, verdict in verdicts if row.fault == "unchanged"]
    wrong = [verdict for row, verdict in verdicts if row.fault == "wrong_organ"]
    for title, flags in {
        f"{FAR_BELOW} or more under their set's median, and not called good": [verdict != "good" for verdict in poor],
        f"at or over the median and over {HIGH_ENOUGH}, and called good": [verdict == "good" for verdict in fine],
        "clean, and called good": [verdict == "good" for verdict in clean],
        "another organ, and failed or refused": [verdict in ("failed", "refused") for verdict in wrong],
    }.items():
        figures[title] = f"{sum(flags)} of {len(flags)}"
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kept", type=Path, help="a folder for the rows; those that it has are not made again")
    parser.add_argument("--sets", nargs="*", choices=SETS, default=SETS, help="the sets to make rows for")
    parser.add_argument("--splits", nargs="+", choices=("fit", "report"), default=("fit", "report"))
    arguments = parser.parse_args()
    arguments.kept.mkdir(exist_ok=True)
    show_machine()
    with start_job(1) as job:
        for split in arguments.splits:
            for name in arguments.sets:
                collect(name, split, arguments.kept, job)
    fitted = [row for rows in load("fit", arguments.kept) for row in rows]
    judged = load("report", arguments.kept)
    weights = {name: fit([row for row in fitted if row.set != name]) for name in {rows[0].set for rows in judged}}
    many, few = (report([rows[which] for rows in judged], weights) for which in (0, -1))
    table("trust", ["", f"{ATLASES} atlases", "2 or 3 atlases"], [[name, many[name], few[name]] for name in many])
    show("the assessment's share of the time, median", f"{np.nanmedian([rows[0].cost for rows in judged]):.3f}")
    print(fit(fitted))


if __name__ == "__main__":
    main()
