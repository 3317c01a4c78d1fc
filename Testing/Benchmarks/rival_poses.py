"""How often a few atlases settle in the wrong place, and whether that is noticed."""

import numpy as np
from common import data, run_parts, table
from scoring import TITLES

from atlasfusion.geometry.grid import transform_points
from atlasfusion.io.inputs.library import read_library
from atlasfusion.registration.alignment import Alignment
from atlasfusion.registration.patterns import labelled_points, moments
from atlasfusion.registration.poses import find_affines


def traced(name, part):
    return read_library(data(name, part)).atlases


def posed(image, atlases):
    affines, alignment = find_affines(image, atlases), Alignment()
    alignment.judge_poses(affines, atlases)
    return affines, alignment


def is_misplaced(scan, atlases, affines):
    """Tell whether the atlases' structures typically lie further from the scan's than their radius of gyration."""
    _, centroids, radii = moments(*labelled_points(scan.labels))
    distances = []
    for atlas, affine in zip(atlases, affines, strict=True):
        placed = transform_points(np.linalg.inv(affine.matrix), moments(*labelled_points(atlas.labels))[1])
        distances.append(np.linalg.norm(placed - centroids, axis=0) / radii)
    return np.median(distances) > 1


def places(_, arguments):
    rows, random = [], np.random.default_rng(0)
    for name, count, draws in (("spine", 3, arguments.draws), ("heart", 1, 3), ("prostate", 1, 3)):
        library, outcomes = traced(name, "atlases"), []
        for scan in traced(name, "targets") + (library if name == "spine" else []):
            others = [atlas for atlas in library if atlas is not scan]
            for _ in range(draws):
                atlases = [others[k] for k in sorted(random.choice(len(others), count, replace=False))]
                affines, alignment = posed(scan.image.channel(0), atlases)
                is_doubted = bool(alignment.warnings) or alignment.found_by_chance
                outcomes.append((is_misplaced(scan, atlases, affines), is_doubted))
        wrong, doubted = np.array(outcomes).T
        counts = len(wrong), wrong.sum(), (wrong & ~doubted).sum(), (~wrong & doubted).sum()
        rows.append([TITLES[name], count, *counts])
        print(*rows[-1], flush=True)
    table("rival poses", ["set", "atlases", "runs", "misplaced", "misplaced, not doubted", "right, but doubted"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [places], draws={"type": int, "default": 8, "help": "of three atlases, for each spine"})
