import json

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.geometry.grid import Grid
from atlasfusion.levelsets import _PSEUDO_COUNT, Ensemble, boundary_length
from atlasfusion.phantom import phantom
from atlasfusion.runtime.job import start_job
from support import array, ball, dice, image, registered_case


def energy(ensemble):
    """The scans' mean E, and the term for the atlas's pseudo-counts."""
    atlas_cost = -np.log(ensemble.atlas)
    costs = [ensemble._beta * member.appearance.cost() + atlas_cost for member in ensemble._members]
    energies = [ensemble._energy(ensemble.memberships(k), cost).value for k, cost in enumerate(costs)]
    return np.mean(energies) + _PSEUDO_COUNT * atlas_cost.sum(dtype=np.float64)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 4), st.booleans(), st.booleans())
def test_the_energy_does_not_rise(seed, labels, learn, rough):
    _, truth, cohort = registered_case(seed, count=3, labels=labels)
    images = [(array(scan) / array(scan).max(), np.ones(truth.shape, bool)) for scan, _ in cohort]
    example = np.array([truth == label for label in range(labels)], np.float32)
    ensemble = Ensemble(images, example, Grid(truth.shape, np.diag([2, 1, 1, 1])), 1, 1, learn, rough, not rough)
    energies = [energy(ensemble)]
    with start_job(2) as job:
        for _ in range(6):
            ensemble.iterate(job)
            energies.append(energy(ensemble))
    assert (np.diff(energies) <= 1e-6 * np.abs(energies).max()).all() and energies[-1] < energies[0]


def test_the_length_terms_derivative_equals_finite_differences():
    random, spacing = np.random.default_rng(0), np.array([2, 1, 1.5])
    values, direction = random.random((2, 4, 5, 6)), random.normal(size=(2, 4, 5, 6))
    change = (
        boundary_length(values + 1e-6 * direction, spacing)[0] - boundary_length(values - 1e-6 * direction, spacing)[0]
    )
    assert (boundary_length(values, spacing)[1] * direction).sum() == pytest.approx(change / 2e-6, rel=1e-4)


def test_the_atlas_is_learned_from_the_cohort(tmp_path):
    random, shape = np.random.default_rng(0), (40, 40)
    truths = [ball(shape, (20, 20), radius) for radius in (8.5, 9, 9.5, 9)]
    scans = [image((truth + random.normal(0, 0.2, shape)).astype(np.float32)) for truth in truths]
    keywords = {"atlases": [(scans[0] + 1, image(ball(shape, (20, 24), 8)))], "registered": True}
    runs = [
        atlasfusion.latent(scans, **keywords, **o)
        for o in ({"iterations": 0}, {"fixed_atlas": True, "iterations": 5}, {"output": tmp_path, "iterations": 5})
    ]
    start, fixed, learned = (
        np.mean([dice(r.labels, t) for r, t in zip(run.values(), truths, strict=True)]) for run in runs
    )
    assert start < fixed < learned
    atlases = [
        sitk.Resample(found, scans[0]) > 0.5
        for found in (runs[1].images["atlas/1"], sitk.ReadImage(tmp_path / "atlas/1.nrrd"))
    ]
    assert dice(atlases[0], truths[1]) + 0.02 < dice(atlases[1], truths[1])


def test_a_sphere_grows_into_the_structure():
    cohort = [phantom(seed, spacing=3) for seed in (1, 2, 3)]
    statistics = sitk.LabelShapeStatisticsImageFilter()
    statistics.Execute(cohort[0][1])
    left, posterior, superior = statistics.GetCentroid(10)
    keywords = {"sphere": (-left, -posterior, superior, 8), "effort": "low"}
    runs = [atlasfusion.latent([scan for scan, _ in cohort], **keywords, iterations=count) for count in (0, 30)]
    start, end = (
        np.mean([dice(r.labels, truth == 10) for r, (_, truth) in zip(run.values(), cohort, strict=True)])
        for run in runs
    )
    assert start < 0.7 and end > 0.85
    with pytest.raises(atlasfusion.InputError, match="lies outside it"):
        atlasfusion.latent([cohort[0][0]], sphere=(900, 0, 0, 5))


def discs(seed, count=3):
    """Scans of a bright disc, and labels of it and of a thin line that the scans do not show."""
    random, shape = np.random.default_rng(seed), (40, 48)
    labels = ball(shape, (20, 18), 8)
    labels[20, 30:42] = 2
    scans = [image(((labels == 1) + random.normal(0, 0.2, shape)).astype(np.float32)) for _ in range(count)]
    return scans, labels


def test_it_stops_when_the_outlines_have_settled_or_as_published_when_none_moves(tmp_path):
    scans, labels = discs(0)
    keywords = {"atlases": [(scans[0] + 1, image(ball(labels.shape, (20, 20), 8)))], "registered": True}

    def changes(folder, **options):
        atlasfusion.latent(scans, **keywords, output=tmp_path / folder, **options)
        record = json.loads((tmp_path / folder / "run.json").read_text("utf-8"))
        return [count for _, count in record["plots"]["convergence"]["series"]["changed"]], record["options"]

    counts, _ = changes("usual")
    assert 0 < counts[-1] <= max(counts) / 2 < counts[-2]
    assert len(changes("longer", iterations=len(counts) + 1)[0]) == len(counts) + 1
    counts, options = changes("published", as_published=True)
    assert counts[-1] == 0 < counts[-2] and options["length_weight"] == 5


def test_a_structure_that_is_worn_away_is_named_with_the_reason():
    scans, labels = discs(1)
    results = atlasfusion.latent(scans, atlases=[(scans[0] + 1, image(labels))], registered=True, length_weight=10)
    for result in results.values():
        assert result.volumes[2] < 6 and result.volumes[1] > 150
        assert "2 shrank to under half of the start: it is too thin" in " ".join(result.warnings)


def test_an_example_that_lacks_a_structure_has_no_say_on_it():
    scans, labels = discs(2)
    atlases = [(scan + 1, image(labels * (labels <= most))) for scan, most in zip(scans, (2, 1, 1), strict=True)]
    for result in atlasfusion.latent(scans, atlases=atlases, registered=True, iterations=0).values():
        np.testing.assert_array_equal(array(result.labels), labels)
