"""The Segment Editor effect "Complete tracing".

Slicer loads this file by its path, as a top-level module with its folder's name, and takes the class with the file's
name. So the imports are absolute, and the methods that Slicer calls have its spelling.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import qt
import slicer

from LabelFusionLib.module import new_effect
from LabelFusionLib.scene.nodes import Node, segments_of
from LabelFusionLib.scene.result import COMPLETED_TAG
from LabelFusionLib.scene.scans import Pair
from LabelFusionLib.scene.worker import STANDBY
from LabelFusionLib.widgets import views
from LabelFusionLib.widgets.form import Widget, button, named, side_by_side, text_label, warning_label, with_button

if TYPE_CHECKING:
    from LabelFusionLib.scene.completion import Preview

_POLL_MILLISECONDS = 150
_HELP = """<html>Trace a few slices, and get those between by following the image<br>.
<p>Trace each segment on its first and last slice and on some between, and leave the others blank. Press
<b>Preview</b>. It follows as you draw on with any effect. <b>Apply</b> adds it to the visible segments.</p>
<p>What you drew stays, voxel for voxel. Masking settings are not used.</p></html>"""
_LIBRARY_TIP = "Let all atlases of {} help, also beyond the traced slices. One slice is then enough. It is slower."
_NO_LIBRARY = "Choose a library in the Label Fusion module first."


class CompleteTracingEffect:
    def __init__(self, effect: Any) -> None:
        effect.name = effect.title = "Complete tracing"
        effect.perSegment = False
        self._effect = effect
        self.preview: Preview | None = None
        self._library = self._own_library = ""
        """The one that is chosen in Label Fusion, and that again if atlases may be added to it."""
        self._timer = qt.QTimer(effect)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.connect("timeout()", self._poll)

    def clone(self) -> Any:
        return new_effect()

    def icon(self) -> Any:
        return slicer.modules.labelfusion.icon

    def helpText(self) -> str:
        return _HELP

    def createCursor(self, _: Widget) -> Any:
        return qt.QCursor()  # it does nothing in the views

    def setupOptionsFrame(self) -> None:
        self._status, self._warnings = text_label("complete.status"), warning_label("complete.warnings")
        self._next = text_label("complete.next")
        go = button("complete.go", "Go there", "Show that slice.", self._on_go)
        self._next_row = with_button(self._next, go)
        self._toggle = button("complete.preview", "Preview", "Start or end the preview.", self._on_toggle)
        self._apply = button("complete.apply", "Apply", "Add the preview to the segments.", self._on_apply)
        tip = "Save the scan and these segments as an atlas. Check them first: later results inherit their errors."
        self._add = button("complete.add", "", tip, self._on_add)
        self._helps = named(qt.QCheckBox("Let the library help"), "complete.library")
        buttons = side_by_side(self._toggle, self._apply)
        for widget in (self._helps, buttons, self._status, self._warnings, self._next_row, self._add):
            self._effect.addOptionsWidget(widget)

    def activate(self) -> None:
        panel = _panel()
        panel.atlas_list.recall()
        choice = panel.choices.atlases
        self._library, self._own_library = "" if choice.from_scene else choice.library, choice.own_library()
        self._helps.enabled = bool(self._library)
        self._helps.toolTip = _LIBRARY_TIP.format(Path(self._library).name) if self._library else _NO_LIBRARY
        if not self.preview:
            panel.runner.get_ready()
        self._timer.start()
        self._refresh()

    def cleanup(self) -> None:
        self._timer.stop()
        self._end()

    def _chosen(self) -> tuple[Node, Node]:
        """Give the editor's scan and segmentation."""
        editor = self._effect.parameterSetNode()
        return (editor.GetSourceVolumeNode(), editor.GetSegmentationNode()) if editor else (None, None)

    def _poll(self) -> None:
        """Keep the preview going, also while the user draws with another effect."""
        if self.preview and self._chosen() != (self.preview.volume, self.preview.segmentation):
            self._end()
        if self.preview:
            self.preview.keywords["atlases"] = self._library if self._helps.checked and self._library else None
            self.preview.poll(may_begin=not qt.QApplication.mouseButtons())  # not in the middle of a stroke
        elif not self._effect.active():
            self._timer.stop()
        self._refresh()

    def _refresh(self) -> None:
        preview, (scan, segmentation) = self.preview, self._chosen()
        additions = preview.additions if preview else None
        self._toggle.text, self._toggle.enabled = "Cancel" if preview else "Preview", bool(scan and segmentation)
        self._apply.enabled = bool(preview and preview.can_apply)
        is_completed = bool(segmentation) and any(own.HasTag(COMPLETED_TAG) for own in segments_of(segmentation))
        self._status.text = _status(preview, is_completed)
        self._warnings.text = "\n".join(additions.warnings) if additions else ""
        self._warnings.visible = bool(self._warnings.text)
        self._next.text = f"Trace next: {additions.next_slice}" if additions else ""
        self._next_row.visible = bool(additions and additions.next_slice)
        self._add.text = f"Add to {Path(self._own_library).name}" if self._own_library else "Add to a library..."
        self._add.visible = is_completed and not preview
        self._add.enabled = bool(scan) and not _panel().runner.busy

    def _end(self) -> None:
        if self.preview:
            self.preview.close()
        self.preview = None

    def _on_toggle(self) -> None:
        from LabelFusionLib.scene.completion import Preview  # it imports the numerics

        if self.preview:
            self._end()
            STANDBY.start()
        else:
            self.preview = Preview(*self._chosen())
        self._refresh()

    def _on_apply(self) -> None:
        self._poll()  # a stroke may have come since the button was enabled
        if self.preview and self.preview.can_apply:
            self._effect.saveStateForUndo()
            with slicer.util.WaitCursor():
                self.preview.apply()
            self.preview = None
        self._refresh()

    def _on_go(self) -> None:
        if self.preview and self.preview.additions:
            position = [0.0, 0.0, 0.0]
            self.preview.volume.TransformPointToWorld(self.preview.additions.next_position, position)
            views.jump_to(position, mark=False)

    def _on_add(self) -> None:
        pair = Pair(*self._chosen())
        slicer.util.selectModule("LabelFusion")  # it shows the progress, and the library afterwards
        _panel().atlas_list.actions.add(pair, self._own_library)


def _panel() -> Any:
    """Give the Label Fusion panel, where the library is chosen."""
    return slicer.util.getModuleWidget("LabelFusion")


def _status(preview: Preview | None, is_completed: bool) -> str:
    if not preview and is_completed:
        return "Look through the completed slices, and correct them. To trace more slices instead, press Undo."
    if not preview:
        return "Trace each segment on its first and last slice and on some between. Then press Preview."
    if preview.task and preview.task.worker:
        return f"Updating: {preview.task.worker.status}"
    if not preview.is_current:
        return "Updating"
    if preview.can_apply:
        return "The preview is up to date, and follows as you draw."
    return preview.problem or "There is nothing to add: no visible segment has blank slices between traced ones."
