"""A review that outlives the application, and a whole brain that does not block its window."""

import csv

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from atlasfusion.data.run import Run
from atlasfusion.data.structure import default_structure
from atlasfusion.geometry.intensity import normalised
from atlasfusion.io.formats.label_names import find_name_table
from atlasfusion.io.inputs.scans import find_scans, read_scan
from atlasfusion.io.outputs.opening import open_output
from atlasfusion.phantom import STRUCTURES, phantom
from atlasfusion.pipeline.finish import make_case
from support import array


def write_results(folder, tracings, names):
    """An output folder with these labels by scan file, worse from one to the next. Nothing is segmented."""
    values = np.unique(next(iter(tracings.values())))[1:].tolist()
    structures = {value: names.get(value) or default_structure(value) for value in values}
    with open_output(folder, Run(command="segment", options={}, structures=structures), len(tracings)) as output:
        for number, (file, labels) in enumerate(tracings.items()):
            scan = read_scan(*find_scans(file))
            indices = scan.frame.standard(np.searchsorted([0, *values], labels * np.isin(labels, values)))
            case = make_case(
                scan.name,
                scan.frame,
                layers=indices[None].astype(np.uint8),
                confidence=np.where(ndimage.maximum_filter(indices, 2) == indices, 1, 0.6).astype(np.float32),
                grey=normalised(scan.values[0]),
                structures=structures,
            )
            record = case.record
            record.scan_hash, record.scan_files = scan.hash, scan.files
            record.label_expected_dice = {value: 0.93 - 0.02 * number - value * 7 % 10 / 100 for value in values}
            record.expected_dice = float(np.mean(list(record.label_expected_dice.values())))
            record.cut_by_field_of_view = values[-1:]
            if number >= 8:
                record.warn("The atlases fit this scan less well than they fit each other. Look at the outlines.")
            output.add(case)
    return folder


def test_ten_results_are_reviewed_and_nothing_is_lost_by_quitting(application, data, tmp_path):
    tracings = {}
    for seed in range(10):
        scan, labels = phantom(seed, spacing=4)
        sitk.WriteImage(scan, file := tmp_path / f"p{seed}.nii.gz")
        tracings[file] = array(labels)
    results = write_results(tmp_path / "results", tracings, STRUCTURES)
    brains = sorted((data / "brain/targets/images").iterdir())[:2]
    tracings_of_brains = {file: array(file.parents[1] / "labels" / file.name).astype(np.uint8) for file in brains}
    write_results(tmp_path / "brains", tracings_of_brains, find_name_table(data / "brain").structures)

    errors = application(["review_begun"], RESULTS=results)
    errors |= application(["review_resumed", "many_structures"], RESULTS=results, BRAINS=tmp_path / "brains") | {
        "first application": errors["application"]
    }
    assert len(errors) == 7 and not any(errors.values()), "\n".join(f"{key}: {text}" for key, text in errors.items())

    with (results / "volumes.csv").open(encoding="utf-8-sig") as file:
        rows = {row["scan"]: row for row in csv.DictReader(file) if row["label"] == "4"}
    assert [row["review"] for row in rows.values()] == [
        "corrected",
        *["accepted"] * 6,
        "corrected",
        "accepted",
        "rejected",
    ]
    for path, labels in tracings.items():
        assert np.array_equal(array(results / ".atlasfusion/computed" / path.name), labels)
        painted = 8 if rows[path.name]["review"] == "corrected" else 0
        assert np.sum(array(results / "labels" / path.name) != labels) == painted
        expected = "" if path.name == "p9.nii.gz" else str((np.sum(labels == 4) + painted) * 4.0**3)
        assert rows[path.name]["volume_mm3"] == expected
