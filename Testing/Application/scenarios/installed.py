"""The extension as CMake installs it."""

import slicer
from in_scene import new_segmentation
from user import PANELS, new_scene, with_sample_tracings

import atlasfusion
from atlasfusion.commands.cli_modules import MODULES

OWN_START = True


def step_the_panels_and_the_batch_modules_run():
    assert "qt-scripted-modules" in atlasfusion.__file__ and "cli-modules" in slicer.modules.atlasfusioncombine.path
    assert len([name for name in dir(slicer.moduleNames) if name.startswith("AtlasFusion")]) == len(MODULES)
    for module in PANELS:
        assert slicer.util.getModule(module).icon.availableSizes()[0].width() == 128
        assert new_scene(module)["sample"].enabled
    panel = with_sample_tracings()
    first, second, _ = slicer.util.getNodesByClass("vtkMRMLSegmentationNode")
    assert panel.apply().GetSegmentation().GetNumberOfSegments() == 6
    output = new_segmentation()
    slicer.cli.runSync(
        slicer.modules.atlasfusioncombine, None, {"segmentation1": first, "segmentation2": second, "labels": output}
    )
    assert output.GetSegmentation().GetNumberOfSegments() == 6
