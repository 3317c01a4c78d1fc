"""The time of one update of the Segment Editor effect, against that of segmenting the same scan from ten atlases."""

import time

import numpy as np
import SimpleITK as sitk
from common import data, images, labels_of, run_parts, table

import atlasfusion
from atlasfusion.pipeline.session import keeping_between_runs

EVERY = {"heart": 3, "prostate": 4}


def thinned(scan, every):
    """The first and last labelled slice, and every so many between."""
    whole = sitk.ReadImage(labels_of(scan))
    labels = sitk.GetArrayFromImage(whole)
    slices = np.flatnonzero(labels.any(axis=(1, 2)))
    labels[np.setdiff1d(slices[:-1], slices[::every])] = 0
    drawn = sitk.GetImageFromArray(labels)
    drawn.CopyInformation(whole)
    return drawn


def cpu_seconds(function, *arguments, **keywords):
    start = time.process_time()
    function(*arguments, **keywords, threads=1)
    return time.process_time() - start


def update(_, arguments):
    rows = []
    with keeping_between_runs():  # as in the panels' worker
        for name, every in EVERY.items():
            seconds = [
                (
                    cpu_seconds(atlasfusion.complete, scan, thinned(scan, every)),
                    cpu_seconds(atlasfusion.segment, scan, atlases=data(name, "atlases")),
                )
                for scan in images(name, "targets")[: arguments.scans + 1]
            ]
            ours, theirs = np.transpose(seconds[1:])  # the first warms the process up
            ratio = f"{ours.sum() / theirs.sum():.2f}"
            rows.append([name, f"{ours.mean():.2f}", f"{theirs.mean():.1f}", ratio, f"{max(ours / theirs):.2f}"])
    table("completion update", ["set", "`complete`, CPU s", "`segment`, CPU s", "ratio", "highest ratio"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [update], scans={"type": int, "default": 4, "help": "how many of each set to time"})
