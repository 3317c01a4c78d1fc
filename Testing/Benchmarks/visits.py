"""4D fusion on the brain set's scan-rescan pairs, in a box around the deep grey matter, with simulated atrophy.

It compares 4d with independent fusion, and our departures from the paper, all on the same registrations. With
--calibrate it uses simulated visits of atlases instead, which is what defaults are chosen on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from common import align_once, images, labels_of, run_parts, table
from scipy import ndimage

import atlasfusion
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.methods.longitudinal import AS_PUBLISHED, Departures, Visits
from atlasfusion.options.methods import LongitudinalOptions
from atlasfusion.pipeline.steps import Pipeline
from atlasfusion.runtime.job import start_job

HIPPOCAMPI = (47, 48)
# Accumbens, amygdala, caudate, hippocampus, pallidum, putamen, thalamus and ventral diencephalon.
DEEP = (23, 30, 31, 32, 36, 37, 47, 48, 55, 56, 57, 58, 59, 60, 61, 62)
ATLASES, MARGIN, LOSSES = 5, 6, (2, 5, 10)
VARIANTS = {
    "`independent`": ({"method": "independent"}, Departures()),
    "`4d --as-published`": ({"as_published": True}, AS_PUBLISHED),
    "`4d --rigid-only`": ({"rigid_only": True}, Departures()),
    "`4d`": ({}, Departures()),
}


def boxed(path):
    """A scan and its labels, cropped to the deep grey matter."""
    scan, labels = sitk.ReadImage(path, sitk.sitkFloat32), sitk.ReadImage(labels_of(path), sitk.sitkUInt8)
    places = np.argwhere(np.isin(array(labels), DEEP))[:, ::-1]
    box = tuple(
        slice(int(max(a - MARGIN, 0)), int(b + MARGIN)) for a, b in zip(places.min(0), places.max(0), strict=True)
    )
    return scan[box], labels[box]


def array(image):
    return sitk.GetArrayFromImage(image)


def like(values, image):
    result = sitk.GetImageFromArray(values.astype(array(image).dtype))
    result.CopyInformation(image)
    return result


def simulated_visit(case, seed):
    """Another head position, a little distortion, and a new bias field, gain and noise."""
    (scan, labels), random = case, np.random.default_rng(seed)
    values, turn = array(scan), sitk.Euler3DTransform((0, 0, 0), *random.normal(0, 0.04, 3))

    def smooth():
        return ndimage.zoom(random.normal(size=(4, 4, 4)), np.array(values.shape) / 4, order=3)

    centre = np.reshape(values.shape, (3, 1, 1, 1)) / 2
    at = np.tensordot(np.reshape(turn.GetMatrix(), (3, 3)), np.indices(values.shape) - centre, 1) + centre
    at += [0.1 * smooth() + random.uniform(-1, 1) for _ in range(3)]
    moved = ndimage.map_coordinates(values, at, order=3, mode="nearest") * np.exp(0.03 * smooth())
    moved = (moved + random.normal(0, 0.03 * np.percentile(values, 95), values.shape)) * random.uniform(0.8, 1.2)
    return like(moved, scan), like(ndimage.map_coordinates(array(labels), at, order=0, mode="nearest"), labels)


def atrophied(case, percent, values=HIPPOCAMPI):
    """Both hippocampi shrink by this much, under the smooth field whose divergence is even within them."""
    scan, labels = case
    inside = np.isin(array(labels), values)
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in inside.shape), indexing="ij")
    potential = np.fft.fftn(ndimage.gaussian_filter(1.0 * inside, 0.7)) / np.maximum(sum(k**2 for k in waves), 1e-9)
    field = np.array([np.fft.ifftn(-1j * k * potential).real for k in waves])
    divergence = sum(np.gradient(part, axis=axis) for axis, part in enumerate(field))[inside].mean()
    field *= 3 * ((1 - percent / 100) ** (-1 / 3) - 1) / divergence
    return like(ndimage.map_coordinates(array(scan), np.indices(inside.shape) + field, order=3, mode="nearest"), scan)


def dice(first, second):
    a, b = array(first), array(second)
    return np.array([2 * ((a == v) & (b == v)).sum() / ((a == v).sum() + (b == v).sum()) for v in DEEP])


class Figures(NamedTuple):
    """All but the Dice are in percent of a volume."""

    dice: float
    scatter: float
    found: np.ndarray


class Study:
    """Runs variants of the method on pairs of scans. Each scan, and each pair, is registered only once."""

    def __init__(self, atlases, job):
        self.job, self.pairs, self.runs = job, {}, {}
        self.pipeline = align_once(Pipeline(read_library(atlases).keeping_warps(), LongitudinalOptions()))

    def run(self, variant, first, second):
        """The two cases."""
        targets = [self.pipeline.read(source) for source in find_scans([first, second])]
        pair = tuple(target.scan.hash for target in targets)
        if pair not in self.pairs:
            visits = Visits(targets, self.pipeline, self.job)
            self.pairs[pair] = visits, visits.link(LongitudinalOptions(), self.job)
        if (variant, pair) not in self.runs:
            (visits, links), (keywords, departures) = self.pairs[pair], VARIANTS[variant]
            options = LongitudinalOptions.resolve(**keywords)
            if options.rigid_only:
                links = {way: replace(link, warp=None) for way, link in links.items()}
            self.runs[variant, pair] = visits.segment(links, options, departures, self.job)
        return self.runs[variant, pair]

    def log_change(self, variant, first, second):
        """In percent, for each deep structure and then for both hippocampi together."""
        before, after = (
            np.append(volumes(case, DEEP), volumes(case, HIPPOCAMPI).sum()) for case in self.run(variant, first, second)
        )
        return 100 * np.log(after / before)

    def judge(self, variant, pairs, losses):
        """As a trial would. `losses` holds, for each percent, the second scans with that atrophy."""
        scans = [(first, second) for (first, _), (second, _) in pairs]
        unchanged = np.array([self.log_change(variant, *pair) for pair in scans])
        overlap = [
            dice(case.labels, truth)
            for pair, both in zip(pairs, scans, strict=True)
            for case, (_, truth) in zip(self.run(variant, *both), pair, strict=True)
        ]
        found = []
        for shrunk in losses.values():
            changed = np.array([self.log_change(variant, a, b) for (a, _), b in zip(scans, shrunk, strict=True)])
            found.append(100 * (1 - np.exp((changed - unchanged)[:, -1].mean() / 100)))
        return Figures(
            dice=np.mean(overlap),
            scatter=np.sqrt(np.mean(unchanged[:, :-1] ** 2)),
            found=np.array(found),
        )


def volumes(case, labels):
    return np.array([case.record.volumes[label] for label in labels])


def atlases_and_pairs(calibrate):
    atlases = [boxed(path) for path in images("brain", "atlases")[: ATLASES + 3 * calibrate]]
    if calibrate:
        pairs = [[simulated_visit(case, 2 * k + n) for n in (0, 1)] for k, case in enumerate(atlases[ATLASES:])]
    else:
        cases = {path.name[:4]: boxed(path) for path in images("brain", "targets")[:6]}
        pairs = [[cases[str(n)], cases[str(n + 20)]] for n in (1003, 1004, 1005)]
    return atlases[:ATLASES], pairs


def accuracy(_, arguments):
    atlases, pairs = atlases_and_pairs(arguments.calibrate)
    losses = {percent: [atrophied(second, percent) for _, second in pairs] for percent in LOSSES}
    with start_job(1) as job:
        study = Study(atlases, job)
        figures = {name: study.judge(name, pairs, losses) for name in VARIANTS}
    rows = [
        [name, f"{own.dice:.3f}", f"{own.scatter:.2f}%", ", ".join(f"{found:.1f}" for found in own.found) + "%"]
        for name, own in figures.items()
    ]
    table("visits", ["method", "Dice", "scatter", "found of 2, 5 and 10%"], rows)


def thin(*_):
    """The change that is found in the hippocampus set, from three atlases, with larger voxels at one visit or both."""

    def read(path, sides):
        scan = sitk.BinShrink(sitk.ReadImage(path, sitk.sitkFloat32), sides)
        return scan, sitk.Resample(sitk.ReadImage(labels_of(path)), scan, interpolator=sitk.sitkNearestNeighbor)

    rows = []
    for name, first, second, loss in [
        ("2 mm at both", [2, 2, 2], [2, 2, 2], 10),
        ("1 mm, then slices of 3 mm", [1, 1, 1], [1, 1, 3], 0),
    ]:
        atlases, found = [read(path, first) for path in images("hippocampus", "atlases")[:3]], []
        for path in images("hippocampus", "targets")[:6]:
            moved = atrophied(read(path, [1, 1, 1]), loss, (1, 2))[1:, 1:, 1:]
            visits = [read(path, first)[0], sitk.BinShrink(moved, second)]
            for method in ("independent", "4d"):
                results = atlasfusion.longitudinal(visits, atlases=atlases, method=method, threads=1)
                before, after = (sum(own.values()) for own in results.volumes.values())
                found.append(100 * (1 - after / before))
        by_method = np.reshape(found, (-1, 2)).T
        rows.append([name, f"{loss}%", *(f"{own.mean():.1f} ± {own.std(ddof=1):.1f}%" for own in by_method)])
    table("thin visits", ["voxels", "true loss", "independent, mean ± SD", "4d"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [accuracy, thin], calibrate={"action": "store_true"})
