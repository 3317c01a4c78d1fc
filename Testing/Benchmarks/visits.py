"""4D fusion on the brain set's scan-rescan pairs, in a box around the deep grey matter, with simulated atrophy.

With --calibrate it uses simulated visits of atlases instead, which is what defaults are chosen on.
"""

import numpy as np
import SimpleITK as sitk
from common import images, labels_of, run_parts, show, timed
from scipy import ndimage, stats

import atlasfusion
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.methods.longitudinal.visits import Visits
from atlasfusion.options.methods import LongitudinalOptions
from atlasfusion.pipeline.read import read_target
from atlasfusion.pipeline.steps import Pipeline
from atlasfusion.runtime.job import start_job

HIPPOCAMPI = (47, 48)
# Accumbens, amygdala, caudate, hippocampus, pallidum, putamen, thalamus and ventral diencephalon.
DEEP = (23, 30, 31, 32, 36, 37, 47, 48, 55, 56, 57, 58, 59, 60, 61, 62)
ATLASES, MARGIN, LOSSES = 5, 6, (2, 5, 10)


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


def atrophied(case, percent):
    """Both hippocampi shrink by this much, under the smooth field whose divergence is even within them."""
    scan, labels = case
    inside = np.isin(array(labels), HIPPOCAMPI)
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in inside.shape), indexing="ij")
    potential = np.fft.fftn(ndimage.gaussian_filter(1.0 * inside, 0.7)) / np.maximum(sum(k**2 for k in waves), 1e-9)
    field = np.array([np.fft.ifftn(-1j * k * potential).real for k in waves])
    divergence = sum(np.gradient(part, axis=axis) for axis, part in enumerate(field))[inside].mean()
    field *= 3 * ((1 - percent / 100) ** (-1 / 3) - 1) / divergence
    return like(ndimage.map_coordinates(array(scan), np.indices(inside.shape) + field, order=3, mode="nearest"), scan)


def rigid(fixed, moving):
    """By SimpleITK alone, so that the measure owes nothing to our own alignment."""
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricSamplingStrategy(method.REGULAR)
    method.SetMetricSamplingPercentage(0.1, seed=1)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 0.005, 100, 0.6, 1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([3, 1])
    method.SetSmoothingSigmasPerLevel([2, 0.5])
    geometry = sitk.CenteredTransformInitializerFilter.GEOMETRY
    method.SetInitialTransform(sitk.CenteredTransformInitializer(fixed, moving, sitk.Euler3DTransform(), geometry))
    return method.Execute(fixed, moving)


def dice(first, second):
    a, b = array(first), array(second)
    return np.array([2 * ((a == v) & (b == v)).sum() / ((a == v).sum() + (b == v).sum()) for v in DEEP])


class Study:
    """Runs several methods on pairs of scans. Each scan's registrations are made once, as they do not differ."""

    def __init__(self, atlases, methods, job):
        self.library, self.methods, self.job = read_library(atlases).keeping_warps(), methods, job
        self.pipeline, aligned = Pipeline(self.library, LongitudinalOptions()), {}
        align = self.pipeline.align

        def once(target, *arguments):
            if target.scan.hash not in aligned:
                aligned[target.scan.hash] = align(target, *arguments)
            return aligned[target.scan.hash]

        self.pipeline.align = once

    def run(self, scans):
        """Each method's cases."""
        visits = Visits([read_target(s, self.library, False) for s in find_scans(scans)], self.pipeline, self.job)
        return {m: visits.segment(LongitudinalOptions(**self.methods[m]), self.job) for m in self.methods}

    def compare(self, title, pairs):
        rows, runs = {method: [] for method in self.methods}, []
        for (first, first_truth), (second, second_truth) in pairs:
            runs.append(self.run([first, second]))
            transform = rigid(first, second)
            for method, (a, b) in runs[-1].items():
                between = dice(a.labels, sitk.Resample(b.labels, first, transform, sitk.sitkNearestNeighbor))
                sizes = np.array([volumes(case, DEEP) for case in (a, b)])
                truth = (dice(a.labels, first_truth) + dice(b.labels, second_truth)) / 2
                rows[method].append([between, 100 * np.abs(sizes[0] - sizes[1]) / sizes.mean(axis=0), truth])
        alone = np.concatenate(rows["independent"], axis=1)
        warned = sum("same person" in " ".join(run["independent"][1].record.warnings) for run in runs)
        show(f"{title}: warned that they are not one person", f"{warned} of {len(runs)}")
        for method, found in rows.items():
            between, difference, truth = np.concatenate(found, axis=1)
            d = (between.mean() - alone[0].mean()) / np.sqrt((between.var(ddof=1) + alone[0].var(ddof=1)) / 2)
            p = stats.wilcoxon(between, alone[0]).pvalue if (between != alone[0]).any() else 1
            show(
                f"  {method}: Dice between visits, d, p; volume difference; Dice",
                f"{between.mean():.4f} {d:+.3f} {p:.1g}; {difference.mean():.2f}%; {truth.mean():.4f}",
            )
        return runs

    def atrophy(self, pairs, runs, losses):
        for percent in losses:
            sums = {method: np.zeros(2) for method in self.methods}
            for (first, second), before in zip(pairs, runs, strict=True):
                for method, after in self.run([first[0], atrophied(second, percent)]).items():
                    sums[method] += [volumes(cases[1], HIPPOCAMPI).sum() for cases in (before[method], after)]
            found = {method: 100 * (1 - after / before) for method, (before, after) in sums.items()}
            show(f"simulated atrophy of {percent}%: found", ", ".join(f"{m} {x:.2f}%" for m, x in found.items()))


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
    with start_job() as job:
        study = Study(atlases, {method: {"method": method} for method in ("independent", "4d", "pooled")}, job)
        runs = study.compare("scan and rescan", pairs)
        study.compare("two people", [[pairs[k][0], pairs[k - 1][1]] for k in range(3)])
        study.atrophy(pairs, runs, LOSSES)


def time(_, arguments):
    atlases, (pair, *_) = atlases_and_pairs(arguments.calibrate)
    scans = [pair[0][0], pair[1][0], *(simulated_visit(case, 1)[0] for case in pair)]
    _, alone = timed(atlasfusion.segment, scans, atlases=atlases)
    _, together = timed(atlasfusion.longitudinal, scans, atlases=atlases)
    show("four visits: seconds together, alone, ratio", f"{together:.0f} {alone:.0f} {together / alone:.2f}")
    runs = [atlasfusion.longitudinal(scans[:2][::way], atlases=atlases).volumes for way in (1, -1)]
    show("in reverse order: identical volumes", list(runs[0].values()) == list(runs[1].values())[::-1])


if __name__ == "__main__":
    run_parts(__doc__, [accuracy, time], calibrate={"action": "store_true"})
