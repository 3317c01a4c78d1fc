"""`segment` on all seven sets with one set of defaults: Dice, the worst case, atlases dropped, and CPU time.

Each set runs as one command in a process of its own, so another checkout can be measured in the same way.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from common import HERE, ants, data, images, labels_of, library, show, show_machine

SETS = ("heart", "abdomen", "head_neck", "spine", "hippocampus", "chest", "brain")
BRAIN_UNSCORED = {0, 42, 43, 63, 64}
LUNGS = [1, 2]
NEAR_MEDIAN = 0.15


@dataclass
class Case:
    name: str
    dice: np.ndarray
    """For each scored label."""
    dropped: int = 0
    offered: int = 0
    warnings: int = 0


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path)).astype(np.intp).ravel()


def scored_labels(name):
    """For the brain, the challenge's 134; for the chest, the lungs; otherwise all that the truth has."""
    if name == "brain":
        scans = images("brain", "atlases") + images("brain", "targets")
        present = [set(np.flatnonzero(np.bincount(voxels(labels_of(scan)))).tolist()) for scan in scans]
        return sorted(set.intersection(*present) - BRAIN_UNSCORED)
    return LUNGS if name == "chest" else None


def dice(found, scan, labels):
    """By label. A scan without a result scores 0."""
    truth = voxels(labels_of(scan))
    result = voxels(found) if found.exists() else np.zeros_like(truth)
    size = max(truth.max(), result.max()) + 1
    both, true, given = (np.bincount(values, minlength=size) for values in (truth[truth == result], truth, result))
    labels = labels or np.flatnonzero(true[1:]) + 1
    return 2 * both[labels] / (true + given)[labels]


def segment(checkout, scans, atlases, output, flags):
    """Run a checkout's command; give the CPU seconds of all its processes (on Windows, 0)."""
    command = [sys.executable, "-m", "atlasfusion", "segment", *scans, "--atlases", atlases, "--output", output]
    environment = {**os.environ, "PYTHONPATH": str(checkout / "LabelFusion")}
    before = os.times()
    subprocess.run([*command, "--quiet", *flags], env=environment, check=False, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def cases_in(output, scans, labels):
    record = output / "run.json"
    stored = {case["name"]: case for case in json.loads(record.read_text())["cases"]} if record.exists() else {}
    for scan in scans:
        case = stored.get(scan.name, {"atlases": [], "warnings": []})
        dropped = sum(atlas["use"].startswith("left out") for atlas in case["atlases"])
        scores = dice(output / "labels" / scan.name, scan, labels)
        yield Case(scan.name, scores, dropped, len(case["atlases"]), len(case["warnings"]))


def measure(checkout, name, scans, labels, folder, arguments):
    """The cases, and the CPU seconds a scan."""
    atlases, flags = data(name, "atlases"), ["--threads", str(arguments.threads), *arguments.flags]
    if arguments.split != "leave-one-out":
        seconds = segment(checkout, scans, atlases, folder, flags)
        return list(cases_in(folder, scans, labels)), seconds / len(scans)
    cases, seconds = [], 0
    for scan in scans:
        stem = scan.name.split(".")[0]
        seconds += segment(checkout, [scan], atlases, folder / stem, [*flags, "--leave-out", stem])
        cases += cases_in(folder / stem, [scan], labels)
    return cases, seconds / len(scans)


def report(title, cases, seconds):
    means = np.array([case.dice.mean() for case in cases])
    dropped, offered = sum(case.dropped for case in cases), sum(case.offered for case in cases)
    near = np.count_nonzero(means >= np.median(means) - NEAR_MEDIAN)
    show(f"{title}: mean Dice, worst case, worst label", f"{means.mean():.4f} {means.min():.3f} " + worst_label(cases))
    show(f"{title}: each case", " ".join(f"{mean:.3f}" for mean in means))
    show(f"{title}: within {NEAR_MEDIAN} of the median", f"{near} of {len(cases)}")
    if offered:
        warned = sum(case.warnings > 0 for case in cases)
        show(f"{title}: atlas uses dropped; cases with a warning", f"{dropped} of {offered}; {warned}")
    show(f"{title}: CPU seconds a scan", f"{seconds:.1f}")


def worst_label(cases):
    """Near 0 for a vertebra that was miscounted."""
    return f"{min(case.dice.min() for case in cases):.3f}"


def measure_ants(name, scans, labels, kept):
    """ANTs takes minutes a scan, so its labels and its CPU seconds are kept, and used again."""
    (kept / name).mkdir(parents=True, exist_ok=True)
    seconds = []
    for scan in scans:
        timing = kept / name / f"{scan.name}.seconds"
        if not timing.exists():
            pairs = library(name, "atlases")
            timing.write_text(str(ants("segment_body", 1, target=scan, atlases=pairs, output=kept / name / scan.name)))
        seconds.append(float(timing.read_text()))
    return [Case(scan.name, dice(kept / name / scan.name, scan, labels)) for scan in scans], np.mean(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--split", choices=("targets", "tuning", "leave-one-out"), default="targets")
    parser.add_argument("--first", type=int, help="only so many scans of each set")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--against", type=Path, help="another checkout, to run on the same scans")
    parser.add_argument("--ants", type=Path, help="run ANTs on two targets of each set; keep its results here")
    parser.add_argument("--keep", type=Path, help="a new folder for the results, which are otherwise deleted")
    parser.add_argument("flags", nargs="*", help="after --, further flags for segment")
    arguments = parser.parse_args()
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.sets:
            split = "atlases" if arguments.split == "leave-one-out" else arguments.split
            if not data(name, split).exists():
                continue
            scans, labels = images(name, split)[: arguments.first], scored_labels(name)
            folder = (arguments.keep or Path(scratch)) / name
            cases, seconds = measure(HERE.parents[1], name, scans, labels, folder, arguments)
            report(name, cases, seconds)
            if arguments.against:
                theirs = measure(arguments.against, name, scans, labels, folder.with_name(f"{name}_other"), arguments)
                report(f"{name}, other checkout", *theirs)
                show(f"{name}: CPU time over the other checkout's", f"{seconds / (theirs[1] or np.nan):.2f}")
            if arguments.ants and split == "targets":
                report(f"{name}, ANTs", *measure_ants(name, scans[:2], labels, arguments.ants))


if __name__ == "__main__":
    main()
