"""Today's code against each release's public surface, and against the files that it stored.

What was stored must open with exactly its values. New work with it is judged against the phantom's true labels.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import atlasfusion
from atlasfusion.commands.main import main
from atlasfusion.io.formats.models import load_model
from atlasfusion.io.preparations import load_preparation
from Core.io.outputs.studies import rows_of, states
from Releases.conftest import EXAMPLES, RELEASES
from Releases.contents import DATES, holds, of_results
from Releases.surface import covers, removals, surface
from support import array, dice

SLICE, SLICES, SLICE_TRUTH = "2d/targets/images/p5.nii.gz", "2d/targets/images", "2d/targets/labels/p5.nii.gz"
VOLUME, VOLUME_TRUTH = "3d/targets/images/p5.nii.gz", "3d/targets/labels/p5.nii.gz"
LIBRARY = "--atlases 2d/library"
COMMANDS = {
    "segment": (f"segment {SLICE} {LIBRARY}", "p5.nii.gz", SLICE_TRUTH),
    "combine": ("combine 3d/tracings", "consensus.nii.gz", VOLUME_TRUTH),
    "groupwise": (f"groupwise {SLICES} {LIBRARY}", "p5.nii.gz", SLICE_TRUTH),
    "latent": (f"latent {SLICES} {LIBRARY}", "p5.nii.gz", SLICE_TRUTH),
    "suggest": (f"suggest {SLICES} {LIBRARY}", None, None),
    "longitudinal": (f"longitudinal 2d/visits/images {LIBRARY} --dates {' '.join(DATES)}", "v0.nii.gz", SLICE_TRUTH),
    "validate": ("library validate 2d/library", "p1.nii.gz", "2d/library/labels/p1.nii.gz"),
    "raters_agreement": ("raters agreement --atlases 2d/raters", None, None),
    "raters_segment": (
        f"raters segment {SLICE} --atlases 2d/raters --model models/raters.npz",
        "Generous/p5.nii.gz",
        SLICE_TRUTH,
    ),
}
"""By output folder: a command that writes it, one of its label maps, and the truth for that."""


def arrays_in(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("record").item()), arrays


def test_what_is_gone_of_the_last_release_is_what_the_changelog_says():
    old = set((RELEASES[-1] / "surface.txt").read_text("utf-8").splitlines())
    named = {removal: {line for line in old if covers(removal, line)} for removal in removals()}
    assert old - surface() == set().union(*named.values())
    assert all(named.values()), "the changelog names something that the release did not have"


def test_the_first_releases_output_opens_and_can_be_carried_on(tmp_path):
    folder = shutil.copytree(RELEASES[0], tmp_path / "copy")
    output = folder / "results"
    old = atlasfusion.review(output)["scan.nii.gz"]
    assert old.volumes == {value: (array(old.labels) == value).sum() for value in (1, 2, 3)}
    assert old.atlases.column("use") == ["used"] * 3
    assert atlasfusion.evaluate(output, output / "labels").mean["dice"] == 1
    new = atlasfusion.segment(folder / "scan.nii.gz", atlases=folder / "library", output=output, registered=True)
    assert dice(new.labels, old.labels) > 0.95  # that release had denser patches, and did not refine the outlines


@pytest.mark.parametrize("method", COMMANDS)
def test_an_output_folder_opens_whole_and_can_be_saved_again(stored, method):
    old, copy = Path("outputs", method), Path("saved")
    tables = {path.name: path.read_bytes() for path in old.glob("*.csv")}
    is_rewritten = bool(atlasfusion.review(old))
    assert tables == {path.name: path.read_bytes() for path in old.glob("kept/1/*.csv" if is_rewritten else "*.csv")}
    tolerance = 1e-6 if method == "longitudinal" else 0  # rates are computed anew, from years stored to six decimals
    assert holds(of_results(atlasfusion.review(old)), stored["outputs"][method], tolerance)
    atlasfusion.review(old).save(copy)
    assert holds(of_results(atlasfusion.review(copy)), stored["outputs"][method], tolerance)
    assert (copy / "report.html").is_file()


@pytest.mark.parametrize("method", COMMANDS)
def test_a_command_can_run_again_into_its_old_output_folder(stored, method):
    command, labels, truth = COMMANDS[method]
    output = Path("outputs", method)
    assert main([*command.split(), "--output", str(output), "--threads", "1", "--quiet"]) == 0
    assert json.loads((output / "run.json").read_text("utf-8"))["versions"]["atlasfusion"] == atlasfusion.__version__
    assert set(atlasfusion.review(output).tables) >= set(stored["outputs"][method]["tables"])
    if labels:
        assert dice(output / "labels" / labels, truth) > 0.8


def test_labels_that_were_edited_in_an_old_output_folder_are_a_correction(stored):
    shutil.copyfile(SLICE_TRUTH, "outputs/segment/labels/p5.nii.gz")
    result = atlasfusion.segment(SLICE, atlases="2d/library", output="outputs/segment")
    assert result.state == "corrected" and dice(result.labels, SLICE_TRUTH) == 1
    assert Path("outputs/segment/labels/p5.nii.gz").read_bytes() == Path(SLICE_TRUTH).read_bytes()


@pytest.mark.parametrize("stored", EXAMPLES[1:], ids=lambda release: release.name, indirect=True)
def test_an_old_review_opens_whole_and_now_reaches_the_labels_exports_and_rates(stored):
    folder = Path("reviewed")
    old, corrected = rows_of(folder / "volumes.csv"), array(folder / "review/corrected/v1.1.seg.nrrd")
    visits = [*sorted(Path("2d/visits/images").iterdir()), "2d/targets/images/p6.nii.gz"]
    for reopen in (
        lambda: atlasfusion.review(folder),
        lambda: atlasfusion.longitudinal(visits, atlases="2d/library", dates=[60, 62, 63], output=folder, threads=1),
    ):
        results = reopen()
        assert holds(rows_of(folder / "volumes.csv"), old)
        assert list(states(folder).values()) == ["accepted", "corrected", "rejected"]
        assert np.array_equal(array(folder / "labels/v1.nii.gz"), corrected) and not (folder / "masks/p6").exists()
        assert np.array_equal(array(folder / "masks/v1/Left thalamus.nii.gz"), corrected == 10)
        first, second = (results.volumes[name][10] for name in ("v0.nii.gz", "v1.nii.gz"))
        assert results.tables["rates"].column("mm3_per_year")[1] == pytest.approx((second - first) / 2)
    assert atlasfusion.review(folder, take_back=["v1"]).volumes["v1.nii.gz"][10] == second - 3 * 3 * 2**3


@pytest.mark.parametrize("stored", EXAMPLES[1:], ids=lambda release: release.name, indirect=True)
def test_a_networks_model_opens_whole_and_votes(stored):
    _, arrays = arrays_in("models/network.npz")
    members = load_model(Path("models/network.npz")).network.members
    weights = {f"network{k}.{name}": values for k, member in enumerate(members) for name, values in member.items()}
    assert weights.keys() == {name for name in arrays if name.startswith("network")} != set()
    assert all(np.array_equal(values, arrays[name]) for name, values in weights.items())
    scan, released = "slices/targets/images/a0.nii.gz", "slices/voted.nii.gz"
    keywords = {"atlases": "slices/library", "registered": True, "method": "vote", "threads": 1}
    plain, voted = (atlasfusion.segment(scan, model=model, **keywords) for model in (None, "models/network.npz"))
    assert dice(voted.labels, released) > 0.99 and dice(plain.labels, released) < 0.97


def test_an_old_output_folder_evaluates_to_the_same_json(stored, capsys):
    assert main(["evaluate", "outputs/groupwise", "2d/targets", "--json"]) == 0
    found, expected = json.loads(capsys.readouterr().out), json.loads(Path("evaluation.json").read_text("utf-8"))
    for found_row, expected_row in zip(found.pop("rows"), expected.pop("rows"), strict=True):
        assert holds(found_row, expected_row)
    assert holds(found, expected)


def test_a_run_that_was_interrupted_is_finished(stored):
    kept = Path("interrupted/.atlasfusion/work")
    assert any(kept.iterdir())
    result = atlasfusion.segment(SLICE, atlases="2d/library", output="interrupted", threads=1)
    assert dice(result.labels, SLICE_TRUTH) > 0.85
    assert not kept.exists()


@pytest.mark.parametrize("kind", ["correction", "raters"])
def test_a_model_opens_whole(stored, kind):
    path = Path("models", f"{kind}.npz")
    model = load_model(path)
    record, arrays = arrays_in(path)
    assert [[*key, len(forest.leaves)] for key, forest in model.forests.items()] == record["forests"] != []
    for name, values in arrays.items():
        assert np.array_equal(np.concatenate([getattr(forest, name) for forest in model.forests.values()]), values)
    assert model.structures == {"4": "Left ventricle", "10": "Left thalamus"}
    assert (model.settings, model.spacing) == (record["settings"], record["spacing"])


def test_a_correction_model_corrects(stored):
    plain = atlasfusion.segment(VOLUME, atlases="3d/library", threads=1)
    corrected = atlasfusion.segment(VOLUME, atlases="3d/library", model="models/correction.npz", threads=1)
    assert not np.array_equal(array(corrected.confidence), array(plain.confidence))
    assert dice(corrected.labels, VOLUME_TRUTH) > 0.85


def test_a_raters_model_keeps_each_raters_habit(stored):
    results = atlasfusion.raters.segment(SLICE, atlases="2d/raters", model="models/raters.npz", threads=1)
    generous, shifted = (results[f"{rater}/p5.nii.gz"] for rater in ("Generous", "Shifted"))
    assert sum(generous.volumes.values()) > 1.1 * sum(shifted.volumes.values())
    assert dice(results["consensus/p5.nii.gz"].labels, SLICE_TRUTH) > 0.8


@pytest.mark.parametrize("stored", EXAMPLES[1:], ids=lambda release: release.name, indirect=True)
def test_a_prepared_library_opens_whole_and_serves_a_scan(stored, tmp_path, monkeypatch):
    """Its name in the cache holds the release that made it, so it is put under the name that today's code looks for."""
    monkeypatch.setenv("ATLASFUSION_CACHE", str(tmp_path / "cache"))
    record, arrays = arrays_in("prepared.npz")
    template = load_preparation(Path("prepared.npz").rename(f"{record['key']}.npz"))
    assert list(template.warps) == ["p1", "p2", "p3"]
    assert np.array_equal(template.image.array, arrays["image"])
    assert np.array_equal([template.image.grid.affine, template.warps["p1"].grid.affine], arrays["affines"][-2:])
    assert np.array_equal([warp.matrix for warp in template.warps.values()], arrays["matrices"])
    assert np.array_equal([warp.shift for warp in template.warps.values()], arrays["shifts"])

    path = atlasfusion.library.prepare("3d/library", threads=1)
    np.savez(path, record=json.dumps({**record, "key": path.stem}), **arrays)
    before = path.read_bytes()
    result = atlasfusion.segment(VOLUME, atlases="3d/library", prepared="template", threads=1)
    assert path.read_bytes() == before, "it was made again"
    assert not any("template" in note for note in result.notes)
    assert dice(result.labels, VOLUME_TRUTH) > 0.85


def test_a_cached_preparation_of_version_1_is_not_misread(tmp_path):
    """No later release looks for it, since its name in the cache holds the release. So it is made again."""
    record, _ = arrays_in(EXAMPLES[0] / "prepared.npz")
    assert load_preparation(shutil.copyfile(EXAMPLES[0] / "prepared.npz", tmp_path / f"{record['key']}.npz")) is None


def test_a_record_and_a_model_that_name_removed_options_open(stored):
    removed = {"registration": "greedy", "prepared": "refined"}
    path = Path("outputs/segment/run.json")
    run = json.loads(path.read_text("utf-8"))
    path.write_text(json.dumps({**run, "options": run["options"] | removed}))
    assert holds(of_results(atlasfusion.review(path.parent))["cases"], stored["outputs"]["segment"]["cases"])
    record, arrays = arrays_in("models/correction.npz")
    np.savez("old.npz", record=json.dumps({**record, "settings": record["settings"] | removed}), **arrays)
    assert load_model(Path("old.npz")).forests
