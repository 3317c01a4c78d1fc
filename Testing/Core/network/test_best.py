"""The preset Best, with a network that trains for a few seconds on slices of the phantom."""

import contextlib
import itertools
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
import SimpleITK as sitk
import torch

import atlasfusion
from atlasfusion import InputError
from atlasfusion import learning as correction
from atlasfusion.commands.main import main
from atlasfusion.geometry.grid import Grid
from atlasfusion.io.formats.models import load_model
from atlasfusion.network import patches, tasks
from atlasfusion.network.view import View, view_of
from atlasfusion.phantom import phantom
from atlasfusion.pipeline import network as training
from atlasfusion.pipeline import trials
from atlasfusion.pipeline.fuse import Fused
from atlasfusion.pipeline.network import _why_unfit
from atlasfusion.registration.alignment import Alignment
from support import array, dice, image, registered_case, submit_here, write_library

# Left unregistered, the phantoms lie too far apart for the fusion to be right.
OPTIONS = {"registered": True, "method": "vote", "threads": 1}


def phantom_slice(seed):
    scan, labels = (array(volume) for volume in phantom(seed, spacing=2))
    index = np.count_nonzero(labels == 10, axis=(1, 2)).argmax()
    shift = np.random.default_rng(seed).integers(-3, 4, 2)
    return tuple(image(np.roll(values[index], shift, (0, 1))) for values in (scan, 10 * (labels == 10).astype("u1")))


def no_trees(_):
    return None


@contextlib.contextmanager
def tiny_training(steps):
    """In this process, which has imported torch already, on small patches, and without the correction's trees."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("atlasfusion.runtime.processes.ProcessExecutor.submit", submit_here)
        for dimensions in (2, 3):
            patch.setitem(training.STEPS, dimensions, steps)
        patch.setattr(correction, "grow_forest", no_trees)
        patch.setitem(patches._SIDE, 2, 32)
        patch.setitem(patches._PATCHES, 2, 3)
        yield patch


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A folder with a library, a scan, and the models of Accurate and Best; and the scan's true labels."""
    folder = tmp_path_factory.mktemp("best")
    (scan, truth), *atlases = map(phantom_slice, range(7))
    sitk.WriteImage(scan, folder / "scan.nii.gz")
    write_library(folder / "library", atlases)
    with tiny_training(60):
        for preset in ("accurate", "best"):
            train(folder, folder / f"{preset}.npz", preset=preset)
    return folder, truth


def train(folder, output, **keywords):
    return atlasfusion.train(atlases=folder / "library", output=output, **{"preset": "best", **OPTIONS, **keywords})


def segment(folder, scan=None, **keywords):
    with tiny_training(training.STEPS[2]):
        return atlasfusion.segment(scan or folder / "scan.nii.gz", atlases=folder / "library", **OPTIONS | keywords)


def stored(path):
    with np.load(path) as file:
        return dict(file)


def test_the_network_learns_earns_a_vote_and_improves_on_accurate(study):
    """Over several scans, since the structure is so small that one pixel moves a single scan's Dice by 0.02."""
    folder, scores = study[0], []
    for scan, truth in map(phantom_slice, range(7, 12)):
        accurate, best = (segment(folder, scan, model=folder / f"{name}.npz") for name in ("accurate", "best"))
        scores.append([dice(accurate.labels, truth), dice(best.labels, truth)])
    without, with_network = np.mean(scores, axis=0)
    assert with_network > max(without + 0.1, 0.8)
    assert any("network's share of the vote" in note for note in best.notes)


def test_every_model_has_the_new_version_and_best_says_if_it_lacks_a_network(study):
    accurate, best = (stored(study[0] / f"{name}.npz") for name in ("accurate", "best"))
    assert [json.loads(model["record"].item())["format_version"] for model in (accurate, best)] == [2, 2]
    assert any("has no network" in n for n in segment(study[0], model=study[0] / "accurate.npz", preset="best").notes)


def test_the_trial_is_on_atlases_that_neither_the_network_nor_the_correction_has_learned_from(study, tmp_path):
    rounds, tried, taught = [], [], {}
    predict_on = training.predict_on
    with tiny_training(3) as patch:
        patch.setattr("atlasfusion.network.unet.Patches", lambda examples, _: rounds.append(examples))
        patch.setattr(training, "predict_on", lambda view, *rest: tried.append(view) or predict_on(view, *rest))
        patch.setattr(trials, "add_examples", lambda kept, atlas, *_: taught.setdefault(kept, []).append(atlas))
        patch.setattr(trials, "earned_votes", lambda *_: [training.Vote(0.5, 0.8, 0.9, 0.9)])
        train(study[0], tmp_path / "model.npz")
    assert [len(examples) for examples in rounds] == [4, 4, 6, 6] and len(set(tried)) == 4
    assert [len(atlases) for atlases in taught.values()] == [4, 4]
    for examples, views in zip(rounds, (tried[:2], tried[2:]), strict=False):
        assert not {example.view for example in examples} & set(views)


def test_a_network_fed_noise_gets_no_vote_and_changes_nothing(study, tmp_path):
    folder, random = study[0], np.random.default_rng(0)

    def noise(*arguments):
        view = view_of(*arguments)
        return View(view.box, random.normal(size=view.image.shape), random.integers(0, 256, view.fusion.shape, "u1"))

    with tiny_training(60) as patch:
        patch.setattr(training, "view_of", noise)
        train(folder, tmp_path / "noise.npz")
    accurate, best = (segment(folder, model=model) for model in (folder / "accurate.npz", tmp_path / "noise.npz"))
    assert np.array_equal(array(best.labels), array(accurate.labels))
    assert any("network has no vote on" in note for note in best.notes)


def test_a_scan_with_much_coarser_voxels_or_another_contrast_gets_no_vote_from_the_network(study):
    model = load_model(study[0] / "best.npz")
    fused = Fused(Alignment(), None)
    for size, votes in ((1.5, True), (1.7, False)):
        grid = Grid((1, 9, 9), np.diag([5, 1, size, 1]))
        assert bool(_why_unfit(model.network.plan, grid, fused)) != votes
    other_contrast = Fused(Alignment(atlases={"a": None}, other_contrast={"a"}), None)
    assert "contrast" in _why_unfit(model.network.plan, grid, other_contrast)


def test_the_network_keeps_to_exclusion_maps(study):
    folder, truth = study
    excluded = np.indices(array(truth).shape)[1] < np.argwhere(array(truth))[:, 1].mean()
    labels = array(segment(folder, model=folder / "best.npz", exclusions={10: image(excluded.astype("u1"))}).labels)
    assert labels[~excluded].any() and not labels[excluded].any()


def test_where_the_network_sees_something_else_the_expected_dice_falls_and_a_warning_says_so(study, monkeypatch):
    def judged():
        result = segment(study[0], model=study[0] / "best.npz")
        return result.expected_dice[10], any("network and the atlases disagree" in text for text in result.warnings)

    monkeypatch.setattr("atlasfusion.pipeline.assess.expected_dice", lambda *_: np.array([0.95]))
    assert judged() == (0.95, False)
    monkeypatch.setattr("atlasfusion.network.unet.predict", lambda _, view, __: np.roll(view.fusion, 9, 3) / 255)
    expected, warned = judged()
    assert expected < 0.8 and warned


def test_the_progress_line_says_how_long_the_rest_of_the_training_takes_at_this_pace(study, tmp_path):
    steps = []
    with tiny_training(20) as patch:
        patch.setattr(training, "_STEPS_PER_ROUND", 2)
        patch.setattr(training, "time", SimpleNamespace(monotonic=itertools.count(step=60).__next__))
        train(study[0], tmp_path / "model.npz", progress=lambda _, step: steps.append(step))
    minutes = [int(found[1]) for step in steps if (found := re.search(r"about (\d+) min more on this computer", step))]
    assert list(dict.fromkeys(minutes))[:3] == [8, 7, 6]  # a round takes a minute, and two of ten have gone


def test_a_cancelled_training_carries_on_to_the_same_weights_and_the_cache_keeps_them(study, tmp_path):
    rounds = []

    def counted(task):
        rounds.append(task.steps)
        return tasks.train_round(task)

    def cancel_midway(*_):
        if len(rounds) >= 3:
            raise KeyboardInterrupt

    with tiny_training(6) as patch:
        patch.setenv("ATLASFUSION_CACHE", str(tmp_path / "cache"))
        patch.setattr(training, "_STEPS_PER_ROUND", 2)
        patch.setattr(trials, "earned_votes", lambda *_: [training.Vote(0.5, 0.8, 0.9, 0.9)])
        train(study[0], tmp_path / "at once.npz")
        patch.setattr(training, "train_round", counted)
        patch.setattr(counted, "__qualname__", "train_round")
        patch.setattr(counted, "__module__", training.__name__)  # checkpoints are named after the function
        with pytest.raises(KeyboardInterrupt):
            segment(study[0], preset="best", progress=cancel_midway)
        for _ in range(2):
            segment(study[0], preset="best")
    assert rounds == [(0, 2), (0, 2), (2, 4), (2, 4), (4, 6), (4, 6)]
    (cached,) = (tmp_path / "cache/models").iterdir()
    at_once, resumed = stored(tmp_path / "at once.npz"), stored(cached)
    assert all(np.array_equal(at_once[name], resumed[name]) for name in at_once)
    assert not list((tmp_path / "cache/training").iterdir())


def test_a_3d_network_is_the_same_in_two_workers_as_in_one_thread(tmp_path, monkeypatch):
    write_library(tmp_path / "library", registered_case(0, count=3, shape=(9, 10, 11), labels=2)[2])
    monkeypatch.setitem(training.STEPS, 3, 3)
    monkeypatch.setattr(trials.TrainingSet, "learn", lambda *_: {})
    monkeypatch.setattr(trials, "earned_votes", lambda *_: [training.Vote(0.5, 0.8, 0.9, 0.9)])
    train(tmp_path, tmp_path / "two.npz", threads=2)
    with tiny_training(3) as patch:
        patch.setattr(torch.cuda, "is_available", lambda: False)
        assert "found no GPU" in " ".join(train(tmp_path, tmp_path / "one.npz", device="gpu").notes)
    one, two = stored(tmp_path / "one.npz"), stored(tmp_path / "two.npz")
    assert one["network1.first.kernel"].ndim == 5 and all(np.array_equal(one[name], two[name]) for name in one)


def test_without_torch_best_and_its_model_are_refused_before_any_work(study, tmp_path, monkeypatch, capsys):
    folder = study[0]
    monkeypatch.setattr("atlasfusion.pipeline.learn.is_installed", lambda module: module != "torch")
    monkeypatch.setattr("atlasfusion.pipeline.align.Aligner.align", None)
    scan, library = str(folder / "scan.nii.gz"), str(folder / "library")
    flags = ["--registered", "--method", "vote", "--output", str(tmp_path / "out")]
    for command in (
        ["segment", scan, "--atlases", library, "--preset", "best"],
        ["segment", scan, "--atlases", library, "--model", str(folder / "best.npz")],
        ["train", "--atlases", library, "--preset", "best"],
        ["library", "validate", library, "--preset", "best"],
    ):
        assert main([*command, *flags]) == 2 and "pip install torch" in capsys.readouterr().err
        assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "damage",
    [
        lambda arrays, _: arrays.pop("network1.first.scale"),
        lambda arrays, _: arrays.update({"network0.last.shift": np.zeros(5, "f4")}),
        lambda arrays, _: arrays["network0.first.kernel"].fill(np.nan),
        lambda arrays, _: arrays.update({"network0.last.shift": np.array([print, print])}),
        lambda _, network: network["plan"].update(labels=[7]),
        lambda _, network: network["plan"].update(spacing=[1, 0, 1]),
        lambda _, network: network["votes"][0].update(share=2),
        lambda _, network: network.update(members=0),
    ],
)
def test_a_damaged_network_is_refused(study, tmp_path, damage):
    arrays = stored(study[0] / "best.npz")
    record = json.loads(arrays.pop("record").item())
    np.savez(tmp_path / "whole.npz", record=json.dumps(record), **arrays)
    assert load_model(tmp_path / "whole.npz").network.shares
    damage(arrays, record["network"])
    np.savez(tmp_path / "damaged.npz", record=json.dumps(record), **arrays)
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path / "damaged.npz")
