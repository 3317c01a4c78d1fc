"""The habits of seven real raters: each estimated separately, and all jointly."""

import numpy as np
from common import data, dice_by_label, images, run_parts, table

import atlasfusion
from atlasfusion.pipeline.session import keeping_between_runs


def mean_dice_of(labels, truth):
    return np.mean(list(dice_by_label(labels, truth).values()))


def raters(folder, _):
    atlases, scans = data("infant_slices", "atlases"), images("infant_slices", "targets")
    drawn = sorted(data("infant_slices", "targets", "labels").iterdir())
    own = np.eye(len(drawn), dtype=bool)

    def against_each(labels_of):
        """(scans, the rater who drew, the rater whose labels these are)."""
        return np.array(
            [[[mean_dice_of(labels_of(b, s), a / s.name) for b in drawn] for a in drawn] for s in scans],
        )

    model = atlasfusion.raters.train(atlases=atlases, output=folder / "raters.npz", threads=1).path
    scores = []
    with keeping_between_runs():
        for rounds in (0, 10):
            found = atlasfusion.raters.segment(scans, atlases=atlases, model=model, rounds=rounds, threads=1)
            scores.append(against_each(lambda rater, scan, found=found: found[f"{rater.name}/{scan.name}"].labels))
    separate, joint = scores
    between = against_each(lambda rater, scan: rater / scan.name)
    rows = {
        "that rater, estimated separately": separate[:, own],
        "that rater, estimated jointly": joint[:, own],
        "the other raters, estimated jointly": joint.mean(axis=2, where=~own),
        "the other raters' own tracings": between.mean(axis=2, where=~own),
    }
    table("raters", ["labels of", "Dice with a rater's tracings"], [[k, f"{v.mean():.3f}"] for k, v in rows.items()])


if __name__ == "__main__":
    run_parts(__doc__, [raters])
