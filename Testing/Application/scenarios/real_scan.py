"""Four ways in, one result."""

import os
import subprocess
from pathlib import Path

import numpy as np
import slicer
from user import FOLDER, decline_packages, dice, labels_on, new_scene, read

from atlasfusion.system import interpreter, worker_environment
from LabelFusion import LabelFusionLogic


def step_panel_console_cli_module_and_command_give_the_same_voxels():
    data = Path(os.environ["ATLASFUSION_DATA"], "hippocampus")
    path, library = sorted((data / "targets" / "images").iterdir())[0], str(data / "atlases")
    # In Slicer's own Python, so that the same optional packages are found.
    command = [
        interpreter(),
        "-m",
        "atlasfusion",
        "segment",
        path,
        "--atlases",
        library,
        "--output",
        FOLDER / "command.nii.gz",
    ]
    subprocess.run(command, env={**os.environ, **worker_environment()}, check=True)
    expected = read(FOLDER / "command.nii.gz")
    assert dice(expected, read(data / "targets" / "labels" / path.name)) > 0.75

    decline_packages()
    panel, scan = new_scene("LabelFusion"), slicer.util.loadVolume(str(path))
    panel.pick("scan", scan.GetName())
    panel["library"].currentPath = library
    assert np.array_equal(labels_on(panel.apply(), scan), expected)
    slicer.util.mainWindow().grab().save(str(FOLDER / "real.png"))
    assert np.array_equal(labels_on(LabelFusionLogic().segment(scan, atlases=library), scan), expected)
    output = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    slicer.cli.runSync(slicer.modules.atlasfusionsegment, None, {"scan": scan, "atlases": library, "labels": output})
    assert np.array_equal(labels_on(output, scan), expected)
