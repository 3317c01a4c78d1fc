"""`segment` from a library whose atlases are traced on some slices only, beside the same library traced whole.

Every atlas is thinned as in completion.py. Dice is taken on the whole of each target.
"""

import SimpleITK as sitk
from all_sets import TITLES
from common import images, library, mean_dice, show_machine, table
from completion import THINNING, thinned

import atlasfusion


def measure(name):
    """Give the mean Dice from the whole library, and from the thinned one."""
    scans, whole = images(name, "targets"), library(name, "atlases")
    sparse = [(scan, thinned(sitk.ReadImage(labels), name)[0]) for scan, labels in whole]
    return [mean_dice(atlasfusion.segment(scans, atlases=atlases), scans).mean() for atlases in (whole, sparse)]


if __name__ == "__main__":
    show_machine()
    lines = [
        [TITLES.get(name, name), step, *(f"{score:.3f}" for score in measure(name))]
        for name, (step, _) in THINNING.items()
    ]
    table("completion_sparse", ["set", "n", "traced whole", "thinned"], lines)
