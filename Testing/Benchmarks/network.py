"""The preset Best against Accurate: the fusion alone, the network alone and both, on the same registrations.

It trains one model for each set and number of atlases. Times are CPU seconds of all processes, on one thread.
"""

import contextlib
import json
import time
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from all_sets import SETS, TITLES, model_file, scored_labels
from common import dice_by_label, library, run_parts, table

from atlasfusion.io.formats.models import save_model
from atlasfusion.io.inputs.scans import find_scans
from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.learn import learn_model
from atlasfusion.pipeline.session import open_session
from atlasfusion.pipeline.steps import Pipeline

VARIANTS = ("fusion alone", "Accurate", "network alone", "Best")


def cpu_seconds():
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


@contextlib.contextmanager
def counted(seconds, *names):
    start = cpu_seconds()
    yield
    seconds.update(dict.fromkeys(names, cpu_seconds() - start))


def variants(model):
    """The model of each. Best's classifiers are Accurate's. A network that earned no vote at all is not kept."""
    whole_vote = {label: replace(vote, share=1.0) for label, vote in model.network.votes.items()}
    alone = replace(model, network=replace(model.network, votes=whole_vote))
    models = dict(zip(VARIANTS, (None, replace(model, network=None), alone, model), strict=True))
    return {name: its for name, its in models.items() if its is not alone or model.network.members}


def keep_models(model, folder, name, atlases):
    """Those of Best and Accurate, where all_sets.py can use them."""
    for preset in ("Accurate", "Best"):
        save_model(model_file(folder, name, atlases, preset.lower()), variants(model)[preset])


def measure(set_name, atlases, scans, folder):
    options = SegmentOptions.resolve(preset="best", threads=1)
    dice, expected, seconds = defaultdict(list), defaultdict(list), Counter()
    scored = scored_labels(set_name)
    with open_session("segment", options, atlases) as session:
        pipeline, job = Pipeline(session.library, options), session.job
        with counted(seconds, "training"):
            model = learn_model(session, options, job)
        keep_models(model, folder, set_name, len(atlases))
        for scan, truth in scans:
            with counted(seconds, *VARIANTS):
                target = pipeline.read(*find_scans(scan, session.library.channels))
                fused = pipeline.fuse(target, pipeline.align(target, job), job)
            for name, pipeline.model in variants(model).items():
                with counted(seconds, name):
                    case = pipeline.finish(target, pipeline.correct(target, fused, job))
                by_label = dice_by_label(case.labels, truth)
                dice[name].append([by_label[label] for label in scored or by_label])
                expected[name].append(case.record.expected_dice)
    shares = [vote.share for vote in model.network.votes.values()]
    return {"dice": dice, "expected": expected, "seconds": seconds, "shares": shares}


def figures(name, count, scratch, arguments):
    """With the first `count` atlases. Beyond those of the set, tuning cases join the library."""
    atlases = library(name, "atlases", first=count)
    if count and count > len(atlases):
        assert arguments.split == "targets", "The tuning cases cannot be atlases and be judged too."
        atlases += library(name, "tuning", first=count - len(atlases))
    kept = (arguments.keep or scratch) / f"{name}-{len(atlases)}-{arguments.split}.json"
    if not kept.exists():
        found = measure(name, atlases, library(name, arguments.split), kept.parent)
        kept.write_text(json.dumps(found))
    return json.loads(kept.read_text())


def dice_columns(found):
    means = [f"{np.mean(found['dice'][name]):.3f}" if name in found["dice"] else "" for name in VARIANTS]
    gains = np.mean(found["dice"]["Best"], axis=1) - np.mean(found["dice"]["Accurate"], axis=1)
    return [*means, f"{gains.mean():+.3f}", f"{np.count_nonzero(gains > 0)} of {len(gains)}", f"{gains.min():+.3f}"]


DICE_COLUMNS = (*VARIANTS, "Best less Accurate", "scans that gain", "least gain")


def sets(scratch, arguments):
    dice_rows, cost_rows = [], []
    for name in arguments.sets:
        found, title = figures(name, None, scratch, arguments), TITLES.get(name, name)
        dice_rows.append([title, *dice_columns(found)])
        seconds, scans = found["seconds"], len(found["dice"]["Best"])
        errors = [np.mean(found["expected"][name] - np.mean(found["dice"][name], axis=1)) for name in VARIANTS[1::2]]
        cost_rows.append(
            [
                title,
                ", ".join(f"{share:g}" for share in found["shares"]),
                f"{seconds['training']:.0f}",
                f"{seconds['Best'] / scans:.1f}",
                f"{seconds['Best'] / seconds['Accurate']:.2f}",
                ", ".join(f"{error:+.3f}" for error in errors),
            ]
        )
    table("network", ["mean Dice", *DICE_COLUMNS], dice_rows)
    costs = ["training, CPU seconds", "a scan, CPU seconds", "over Accurate's"]
    table("network costs", ["set", "shares, by label", *costs, "expected less true Dice: Accurate, Best"], cost_rows)


def atlas_counts(scratch, arguments):
    rows = [[count, *dice_columns(figures("heart", count, scratch, arguments))] for count in arguments.atlases]
    table("network by atlases", ["heart atlases", *DICE_COLUMNS], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        [sets, atlas_counts],
        sets={"nargs": "+", "choices": SETS, "default": SETS},
        atlases={"nargs": "+", "type": int, "default": (3, 5, 10, 30)},
        split={"choices": ("targets", "tuning"), "default": "targets"},
        keep={"type": Path, "help": "a folder for the models and figures; figures that are in it are used again"},
    )
