"""What the four panels have in common."""

from unittest import mock

import qt
import slicer
from scoring import SHIPPED_SPACING
from user import PANELS, Panel, forget_libraries, new_scene, screenshot, with_sample

from LabelFusionLib.scene import sample


def step_each_starts_with_a_disabled_apply_that_says_what_is_missing():
    for module in PANELS:
        forget_libraries()
        panel = new_scene(module)
        assert slicer.util.getModule(module).categories == ("Segmentation",)
        assert not panel["apply"].enabled and "press Load sample data" in panel["status"].text
        assert not panel["Inputs"].collapsed and panel["Advanced"].collapsed and not panel["Result"].visible
        screenshot(f"{module}_empty")


def step_each_fits_a_narrow_panel_and_explains_its_controls():
    for module in PANELS:
        panel = with_sample(module)
        assert panel["apply"].enabled
        panel["Advanced"].collapsed = False
        screenshot(f"{module}_advanced")
        assert panel.widget.parent.minimumSizeHint.width() < 32 * qt.QFontMetrics(panel["apply"].font).height()
        kinds = (qt.QPushButton, qt.QComboBox, qt.QAbstractSpinBox, qt.QCheckBox)
        controls = [
            c for section in ("Inputs", "Advanced") for kind in kinds for c in panel[section].findChildren(kind)
        ]
        assert controls and not [c.objectName for c in controls if not (c.toolTip or c.parent().toolTip)]
        panel["Advanced"].collapsed = True


def step_reload_and_test():
    for module in PANELS:
        new_scene(module).widget.onReload()
        with mock.patch.object(sample, "SPACING", SHIPPED_SPACING):
            slicer.selfTests[module](msec=1)
        panel = Panel(module)
        panel.press("sample")
        assert panel["apply"].enabled
