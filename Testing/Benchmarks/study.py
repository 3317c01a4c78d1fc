"""What one more scan costs in a study of 200, against that scan alone."""

import itertools
import shutil

import numpy as np
import SimpleITK as sitk
from common import data, images, ours, run_parts, table

SCANS, TRIALS = 200, 5


def one_more_scan(scratch, _):
    """The study is of the tuning scans at three brightnesses."""
    (scratch / "scans").mkdir()
    copies = itertools.product((1, 2, 3), images("hippocampus", "tuning"))
    for gain, file in itertools.islice(copies, SCANS):
        sitk.WriteImage(gain * sitk.ReadImage(file, sitk.sitkFloat32), scratch / "scans" / f"{gain}_{file.name}")
    library, study = ["--atlases", data("hippocampus", "atlases")], ["--output", scratch / "study"]
    ours("segment", scratch / "scans", *library, *study)

    alone, added = [], []
    for file in images("hippocampus", "targets")[:TRIALS]:
        alone.append(ours("segment", file, *library, "--output", scratch / file.stem)[0])
        shutil.copy(file, scratch / "scans")
        added.append(ours("segment", scratch / "scans", *library, *study)[0])
    assert len(list((scratch / "study/labels").iterdir())) == SCANS + TRIALS
    figures = [f"{np.median(seconds):.1f}" for seconds in (alone, added)]
    ratio = f"{np.median(np.divide(added, alone)):.2f}"
    table("one more scan", ["seconds alone", "seconds in the study", "ratio"], [[*figures, ratio]])


if __name__ == "__main__":
    run_parts(__doc__, [one_more_scan])
