"""A scene that a release saved, with each module's settings and results."""

from pathlib import Path

import numpy as np
import pytest

from Releases.contents import holds, new_scene, of_scene
from support import array

slicer = pytest.importorskip("slicer", reason="slicer-core has no wheel for this system")


@pytest.fixture
def scene(stored, tmp_path):
    opened, files, cache = new_scene(), slicer.vtkDataIOManager(), slicer.vtkCacheManager()
    cache.SetRemoteCacheDirectory(str(tmp_path / "unpacked"))  # the application sets these up for its own scene
    files.SetCacheManager(cache)
    opened.SetDataIOManager(files)
    opened.SetCacheManager(cache)
    assert opened.ReadFromMRB(str(Path("scene.mrb").absolute()), True, slicer.vtkMRMLMessageCollection())
    return opened


def panel_of(scene, module):
    """What the module's panel decides, and its settings."""
    from importlib import import_module

    from LabelFusionLib.scene.settings import Settings

    settings = Settings(scene, module)
    return getattr(import_module(f"{module}Lib.choices"), f"{module}Choices")(scene, settings), settings


def test_settings_and_results_open_whole_and_each_panel_is_ready(scene, stored):
    from LabelFusionLib.scene.labels import is_edited
    from LabelFusionLib.scene.result import SceneResult

    found = of_scene(scene)
    for part, entries in stored["scene"].items():
        for name, expected in entries.items():
            assert holds(found[part][name], expected, tolerance=1e-5), name  # Slicer saves tables to six digits
    for module in stored["scene"]["modules"]:
        assert panel_of(scene, module)[0].missing() == ""
    for name in stored["scene"]["results"]:
        assert not is_edited(SceneResult(scene.GetFirstNodeByName(name)))


def test_apply_runs_with_the_saved_settings(scene):
    from Scene.conftest import Nodes

    choices, settings = panel_of(scene, "LabelFusion")
    found = Nodes(scene).segments_on(choices.apply().wait(), settings.node("scan"))["Left thalamus"]
    truth = array("3d/targets/labels/p5.nii.gz") == 10
    assert 2 * np.sum(found & truth) / (found.sum() + truth.sum()) > 0.85


def test_settings_that_name_removed_options_open(scene):
    from atlasfusion.options.pipeline import SegmentOptions

    choices, settings = panel_of(scene, "LabelFusion")
    settings.set("options", {"registration": "greedy", "prepared": "refined", "beta": 3})
    assert settings.options("options", SegmentOptions) == SegmentOptions(prepared="template", beta=3)
    assert choices.missing() == ""


@pytest.mark.parametrize(("module", "step"), [("MultiRater", "train"), ("MultiRater", "segment"), ("GroupwiseSeg", "")])
def test_a_panel_passes_on_only_the_saved_options_that_its_command_still_takes(scene, monkeypatch, module, step):
    from atlasfusion.commands.parser import COMMANDS

    started = []
    choices, settings = panel_of(scene, module)
    choices.atlases.library_atlases()  # the worker lists them
    monkeypatch.setattr("LabelFusionLib.scene.task.Task.start", lambda _, *given: started.append(given))
    settings.set("options", {"cleaning": "no", "device": "gpu", "resolution": "full", "kernels": "numpy", "threads": 1})
    settings.set("step", step)
    monkeypatch.setattr(choices.atlases, "keywords", lambda: {"atlases": "2d/raters"})  # listing it takes a worker
    monkeypatch.setattr(choices.atlases, "missing", lambda: "")
    choices.apply() if step else choices.suggest()
    ((function, arguments, *_),) = started
    passed = {name: arguments[name] for name in settings.get("options") if name in arguments}
    assert COMMANDS[function].options.resolve(**passed).threads == 1
