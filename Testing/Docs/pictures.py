"""Draws docs/pictures from the phantom: in Testing, python -m Docs.pictures [NAME...]

The tutorials' pictures show what their own commands wrote. It needs matplotlib, and chromium for the report.
"""

import contextlib
import csv
import functools
import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pydicom
import SimpleITK as sitk
from matplotlib.patches import ConnectionPatch
from PIL import Image

import atlasfusion
from atlasfusion.phantom import RATERS, STRUCTURES, phantom, simulated_rater, simulated_tracing
from Docs.blocks import ROOT, follow
from support import array

COLOURS = {value: structure.color for value, structure in STRUCTURES.items()}
RATER_COLOURS = dict(zip(RATERS, ("#e69f00", "#56b4e9", "#009e73"), strict=True))
DIRECT, INDIRECT = "#0072b2", "#d55e00"
HIPPOCAMPUS, THALAMUS = 17, 10
person = functools.cache(phantom)
plt.rcParams.update({"font.size": 11, "axes.titlesize": 11})


def coronal(image, labels):
    """The section through the left hippocampus's centre, which also cuts the other structures. The top is superior."""
    row = round(np.nonzero(array(labels) == HIPPOCAMPUS)[1].mean())
    return array(image)[::-1, row]


def show(axes, scan, title=""):
    axes.imshow(scan, cmap="gray", vmin=0, vmax=np.percentile(scan, 99.5), interpolation="bilinear")
    axes.set_title(title)
    axes.set_axis_off()


def outline(axes, inside, colour, width=1.6):
    """Along the voxels' edges."""
    fine, (rows, columns) = np.kron(inside, np.ones((8, 8))), inside.shape
    if fine.any():
        extent = (-0.5, columns - 0.5, -0.5, rows - 0.5)
        axes.contour(fine, [0.5], colors=[colour], linewidths=width, extent=extent, origin="lower")


def show_labelled(axes, scan, labels, title="", through=None):
    through = labels if through is None else through
    show(axes, coronal(scan, through), title)
    for value, colour in COLOURS.items():
        outline(axes, coronal(labels, through) == value, colour)


def zoom(axes, inside, margin=6):
    rows, columns = np.nonzero(inside)
    axes.set_xlim(columns.min() - margin, columns.max() + margin)
    axes.set_ylim(rows.max() + margin, rows.min() - margin)


def arrow(start, start_point, end, end_point, colour=DIRECT, style="-|>"):
    """Between two panels. Points are shares of a panel's width and height."""
    line = ConnectionPatch(start_point, end_point, start.transAxes, end.transAxes, shrinkA=3, shrinkB=3)
    line.set(arrowstyle=style, color=colour, linewidth=2, mutation_scale=16)
    start.figure.add_artist(line)


def row_of(count, height=2.5):
    return plt.subplots(1, count, figsize=(9, height), layout="constrained")[1]


def loop():
    """Each panel shows what the product made of the one before. The tracing and the correction are simulated."""
    scan, truth = person(1)
    values = array(truth)
    for value in STRUCTURES:
        slices = np.flatnonzero((values == value).any(axis=(1, 2)))
        for number in set(slices[:-1]) - set(slices[::3]):
            values[number][values[number] == value] = 0
    drawn = sitk.GetImageFromArray(values)
    drawn.CopyInformation(truth)
    completed = atlasfusion.complete(scan, drawn).labels
    study = [person(seed) for seed in (2, 3, 6, 7)]
    results = list(atlasfusion.segment([image for image, _ in study], atlases=[(scan, completed)]).values())
    (worst, right), result = min(zip(study, results, strict=True), key=lambda pair: pair[1].expected_dice[HIPPOCAMPUS])

    figure = plt.figure(figsize=(11, 2.3))
    panels = {key: figure.add_axes((0.2 * k, 0, 0.18, 0.87)) for k, key in enumerate("tf.wr") if key != "."}
    for key, (row, column) in zip("abcd", np.ndindex(2, 2), strict=True):
        panels[key] = figure.add_axes((0.4 + 0.091 * column, 0.44 * (1 - row), 0.089, 0.43))
    show(panels["t"], coronal(scan, truth), "1. Trace a few slices")
    show(panels["f"], coronal(scan, truth), "2. Have them filled in")
    for key, labels in (("t", drawn), ("f", completed)):
        for value, colour in COLOURS.items():
            panels[key].imshow((coronal(labels, truth) == value)[..., None] * np.array([*colour, 0.9]))
    for key, (image, labels), own in zip("abcd", study, results, strict=True):
        show_labelled(panels[key], image, own.labels, through=labels)
    panels["a"].set_title("3. Segment the study", x=1)
    show_labelled(panels["w"], worst, result.labels, "4. Check the worst", right)
    panels["w"].imshow((coronal(result.confidence, right) < 0.85)[..., None] * np.array([1, 0.5, 0, 0.7]))
    show_labelled(panels["r"], worst, right, "5. Correct it, go again")
    for axes in panels.values():
        axes.set_aspect("auto")


def segment():
    atlases, (scan, truth) = [person(seed) for seed in (1, 2, 3)], person(6)
    result = atlasfusion.segment(scan, atlases=atlases)
    panels = plt.figure(figsize=(9, 3.3), layout="constrained").subplot_mosaic(
        "a.s.r;b.s.r;c.s.r", width_ratios=[3, 2, 8, 2, 8]
    )
    for key, (image, labels), height in zip("abc", atlases, (0.7, 0.5, 0.3), strict=True):
        show_labelled(panels[key], image, labels, "traced atlases" * (key == "a"))
        arrow(panels[key], (1, 0.5), panels["s"], (0, height))
    show(panels["s"], coronal(scan, truth), "each is bent to fit the new scan")
    show_labelled(panels["r"], scan, result.labels, "their vote is the result", truth)
    arrow(panels["s"], (1, 0.5), panels["r"], (0, 0.5))


def trust():
    atlases, (scan, truth) = [person(seed) for seed in (1, 2, 3)], person(6)
    values = array(scan).astype(np.float32)
    ghosted = sitk.GetImageFromArray(np.mean([np.roll(values, shift, 2) for shift in (-4, 0, 4)], axis=0))
    ghosted.CopyInformation(scan)
    edge = round(np.nonzero(array(truth) == THALAMUS)[0].mean())
    cases = {"sound": (scan, truth), "cut off": (scan[:, :, :edge], truth[:, :, :edge]), "ghosts": (ghosted, truth)}
    for axes, (name, (image, labels)) in zip(row_of(3, 3.4), cases.items(), strict=True):
        result = atlasfusion.segment(image, atlases=atlases)
        expected = np.mean([value for value in result.expected_dice.values() if value is not None])
        true = np.nanmean(np.array(atlasfusion.evaluate(result.labels, labels).table.column("dice"), float))
        title = f"{name}: {result.verdict}\nDice expected {expected:.2f}, true {true:.2f}"
        show_labelled(axes, image, result.labels, title, labels)


def correction():
    atlases, (scan, truth) = [person(seed) for seed in (1, 2, 3)], person(6)
    first, *others = row_of(3, 3)
    show_labelled(first, scan, truth, "the true outlines")
    for axes, title, preset in zip(others, ("fusion alone", "after correction"), ("standard", "accurate"), strict=True):
        labels = atlasfusion.segment(scan, atlases=atlases, preset=preset).labels
        wrong = coronal(labels, truth) != coronal(truth, truth)
        show(axes, coronal(scan, truth), f"wrong voxels, {title}")
        axes.imshow(wrong[..., None] * np.array([1, 0.15, 0.1, 1]))
    for axes in (first, *others):
        zoom(axes, coronal(truth, truth), 3)


def combine():
    scan, truth = person(6)
    tracings = [simulated_tracing(truth, seed) for seed in (1, 2, 3)]
    titles = ["tracing 1", "tracing 2", "tracing 3", "consensus"]
    for axes, labels, title in zip(row_of(4), [*tracings, atlasfusion.combine(tracings).labels], titles, strict=True):
        show_labelled(axes, scan, labels, title, truth)
        zoom(axes, coronal(truth, truth), 3)


def groupwise():
    """A diagram. Its outlines are the true ones."""
    panels = plt.figure(figsize=(9, 4.4)).subplot_mosaic(
        "..t..;.....;a.b.c", width_ratios=[3, 1, 3, 1, 3], height_ratios=[3, 1, 3]
    )
    show_labelled(panels["t"], *person(1), "one traced atlas")
    for key, seed, start in zip("abc", (2, 3, 6), (0.1, 0.5, 0.9), strict=True):
        show_labelled(panels[key], *person(seed))
        arrow(panels["t"], (start, 0), panels[key], (0.5, 1))
    for left, right in ("ab", "bc"):
        arrow(panels[left], (1, 0.5), panels[right], (0, 0.5), INDIRECT, "<|-|>")
    plt.figtext(0.13, 0.6, "1. It labels every scan.", color=DIRECT)
    plt.figtext(0.5, 0.05, "2. The scans vote on each other, beside the atlas.", color=INDIRECT, ha="center")


def latent():
    people = [person(seed) for seed in (6, 1, 2, 3)]
    scan, truth = people[0]
    centre = np.mean(np.nonzero(array(truth) == THALAMUS), axis=1)[::-1]
    left, posterior, superior = truth.TransformContinuousIndexToPhysicalPoint(centre.tolist())
    radius = 8.0
    results = atlasfusion.latent([image for image, _ in people], sphere=(-left, -posterior, superior, radius))
    start, *middle, last = row_of(5, 2.2)
    show(start, coronal(scan, truth), "a sphere on scan 1")
    middle_of_sphere = (centre[0], truth.GetDepth() - 1 - centre[2])
    start.add_patch(plt.Circle(middle_of_sphere, radius / truth.GetSpacing()[0], fill=False, color=INDIRECT, lw=1.6))
    for number, (axes, (image, labels), result) in enumerate(zip(middle, people, results.values(), strict=False), 1):
        show(axes, coronal(image, labels), f"result in scan {number}")
        outline(axes, coronal(result.labels, labels) == 1, INDIRECT)
    atlas = array(results.images["atlas/1"])
    show(last, atlas[::-1, atlas.sum(axis=(0, 2)).argmax()], "the learned atlas")


def longitudinal():
    """A diagram. Its outlines are the true ones."""
    panels = plt.figure(figsize=(9, 4.4)).subplot_mosaic(".abc.;.....;xx.yy", height_ratios=[2, 1, 4])
    for key, seed in zip("abc", (1, 2, 3), strict=True):
        show_labelled(panels[key], *person(seed), "traced atlases" * (key == "b"))
    show_labelled(panels["x"], *person(6))
    show_labelled(panels["y"], *person(6, visit=1, atrophy=0.3))
    for atlas, visit, title in (("a", "x", "first visit"), ("c", "y", "later visit")):
        arrow(panels[atlas], (0.5, 0), panels[visit], (0.6 if visit == "x" else 0.4, 1))
        panels[visit].text(0.5, -0.1, title, ha="center", transform=panels[visit].transAxes)
    arrow(panels["x"], (1, 0.4), panels["y"], (0, 0.4), INDIRECT, "<|-|>")
    plt.figtext(0.512, 0.6, "They vote on each visit.", color=DIRECT, ha="center")
    plt.figtext(0.512, 0.32, "Where the visits look alike,\nthey share those votes.", color=INDIRECT, ha="center")


def show_raters(panels, scan, truth, labels_by_rater):
    """The left hippocampus, with one rater in each panel."""
    for axes, (rater, labels) in zip(panels, labels_by_rater.items(), strict=False):
        show(axes, coronal(scan, truth), rater)
        outline(axes, coronal(labels, truth) == HIPPOCAMPUS, RATER_COLOURS.get(rater, INDIRECT), 2.5)
        zoom(axes, coronal(truth, truth) == HIPPOCAMPUS, 4)


def raters():
    scan, truth = person(6)
    tracings = {rater: simulated_rater(truth, rater, seed) for seed, rater in enumerate(RATERS)}
    panels = row_of(4)
    show_raters(panels, scan, truth, tracings)
    inside = np.array([coronal(labels, truth) == HIPPOCAMPUS for labels in tracings.values()])
    show(panels[3], coronal(scan, truth), "where they disagree")
    panels[3].imshow((inside.any(axis=0) & ~inside.all(axis=0))[..., None] * np.array([1, 0.4, 0, 0.7]))
    zoom(panels[3], coronal(truth, truth) == HIPPOCAMPUS, 4)


@functools.cache
def enter_practice():
    follow("docs/tutorial-study.md", until="## 1.")


def after(page, **part):
    enter_practice()
    follow(f"docs/{page}.md", **part)


def tutorial_study():
    after("tutorial-study", start="## 1.")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    flags += ["--hide-scrollbars", "--window-size=1200,860", "--user-data-dir=browser", "--screenshot=report.png"]
    flags += ["--virtual-time-budget=5000"]  # the slices are drawn after the page has loaded
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = Path("study/report.html").resolve().as_uri()
    subprocess.run([shutil.which("chromium"), *flags, page], check=True, capture_output=True)
    return Image.open("report.png")


def tutorial_radiotherapy():
    """From the DICOM files alone."""
    after("tutorial-radiotherapy")
    slices = {file.SOPInstanceUID: file for file in map(pydicom.dcmread, Path("new_patient").iterdir())}
    drawn = {}
    for roi in pydicom.dcmread("planning/dicom/new_patient.rtstruct.dcm").ROIContourSequence:
        for contour in roi.ContourSequence:
            uid = contour.ContourImageSequence[0].ReferencedSOPInstanceUID
            drawn.setdefault(uid, []).append((np.reshape(contour.ContourData, (-1, 3)), roi.ROIDisplayColor))
    order = sorted(drawn, key=lambda uid: slices[uid].InstanceNumber)
    middle = len(order) // 2
    for axes, uid in zip(row_of(3, 3.6), order[middle - 1 : middle + 2], strict=True):
        file = slices[uid]
        show(axes, file.pixel_array, f"slice {file.InstanceNumber}")
        for points, colour in drawn[uid]:
            pixels = (points[:, :2] - np.array(file.ImagePositionPatient[:2])) / np.array(file.PixelSpacing)
            axes.fill(*pixels.T, fill=False, color=np.array(colour) / 255, linewidth=1.8)


def tutorial_change():
    after("longitudinal", until="## In Slicer")
    with Path("change/change.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    panels = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")[1]
    for axes, (part, rate) in zip(panels, {"hippocampus": -5, "ventricle": 5, "thalamus": 0}.items(), strict=True):
        axes.plot([0, 2], [0, 2 * rate], "--", color="grey", label="truth")
        for side, colour in (("Left", DIRECT), ("Right", INDIRECT)):
            points = [(row["years"], row["change_percent"]) for row in rows if row["name"] == f"{side} {part}"]
            axes.plot(*np.array(points, float).T, "o-", color=colour, label=side.lower())
        axes.set(title=part, xlabel="years", xticks=[0, 1, 2])
    panels[0].set_ylabel("change of volume, %")
    panels[0].legend(frameon=False)


def tutorial_raters():
    after("raters", until="## In Slicer")
    labels = {rater: f"by_rater/labels/{rater}/patient_a.nii.gz" for rater in [*RATERS, "consensus"]}
    show_raters(row_of(4), "scans/patient_a.nii.gz", labels["Generous"], labels)


PICTURES = [loop, segment, trust, correction, combine, groupwise, latent, longitudinal, raters]
PICTURES += [tutorial_study, tutorial_radiotherapy, tutorial_change, tutorial_raters]


def current_figure():
    plt.savefig(file := io.BytesIO(), dpi=100, bbox_inches="tight")
    plt.close()
    return Image.open(file).convert("RGB").quantize(256, dither=Image.Dither.NONE)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for draw in PICTURES:
            if (name := draw.__name__.replace("_", "-")) in (sys.argv[1:] or [name]):
                picture = draw() or current_figure()
                picture.save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)
