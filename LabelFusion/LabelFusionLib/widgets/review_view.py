"""The Review section: a batch's results, worst first, to accept, correct or reject one by one."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import qt
import slicer

from atlasfusion.data.table import Table
from atlasfusion.errors import AtlasFusionError

from ..scene.nodes import Node
from ..scene.result import SceneResult
from ..scene.settings import Settings
from ..scene.task import Work
from . import views
from .form import Controls, Widget, button, group, named, side_by_side, text_label, warning_label, with_button
from .result_view import save_table
from .runner import Runner, Steps
from .tables import show_table, table_widget

if TYPE_CHECKING:
    from atlasfusion.data.case import Decision

    from ..scene.review import FolderQueue, SceneQueue, Standing

_LAST_FOLDER = "AtlasFusion/LastReview"
_PANELS = ("LabelFusion", "GroupwiseSeg", "LongitudinalJLF", "MultiRater")
_ROWS = 3
"""Few, so that the result's verdict beneath is in sight on a small screen."""


class ReviewView:
    """It follows the cohort that the setting "review" refers to, and is hidden without one.

    `show` shows a case's segmentation as the panel's result, and `reveal` scrolls to a widget.
    """

    def __init__(
        self,
        controls: Controls,
        layout: Widget,
        runner: Runner,
        show: Callable[[Node], None],
        reveal: Callable[[Widget], None],
    ) -> None:
        self._controls, self._settings, self._runner = controls, controls.settings, runner
        self._show, self._reveal = show, reveal
        self._standing: Standing | None = None
        self.steps = Steps(runner.fail)
        self._tabulated: Standing | None = None
        self._shown: dict[str, Table] = {}
        self._described: Node = None
        """The cohort that `_standing` is of."""
        tip = "Go through the results in any output folder, worst first. A review carries on where it was left."
        self.folder_button = button("review_folder", "Review a folder of results...", tip, self._on_folder)
        """For the panel to place."""
        self._section, form = group(layout, "Review")
        self._progress = text_label("review.progress")
        close = button("review.close", "Close", "Leave the review. Your decisions are kept.", lambda: self.start(None))
        form.addRow(with_button(self._progress, close))
        form.addRow(self._make_tables())
        self._add_buttons(form)
        controls.on_refresh(self._refresh)

        scene = slicer.mrmlScene
        self._closing = scene.AddObserver(scene.StartCloseEvent, lambda *_: self.save_edits())

    def _make_tables(self) -> Widget:
        self._queue_table, self._statistics = table_widget("review.queue"), table_widget("review.statistics")
        self._controls.on_row(self._queue_table, self._go, lambda: self.steps.busy)
        self._statistics.toolTip = (
            "As reviewed: without rejected scans, failed ones that you have not accepted, "
            "and structures that the field of view cuts."
        )
        self._tabs = named(qt.QTabWidget(), "review.tables")
        self._tabs.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Maximum)
        self._tabs.addTab(self._queue_table, "Worst first")
        self._tabs.addTab(self._statistics, "Statistics")
        return self._tabs

    def _add_buttons(self, form: Widget) -> None:
        def keyed(name: str, key: str, tip: str, action: Callable[[], object]) -> Widget:
            widget = button(f"review.{name}", name.capitalize(), f"{tip} ({key})", action)
            # It works wherever the focus is, as long as the button is shown and enabled.
            shortcut = qt.QShortcut(qt.QKeySequence(key), widget)
            shortcut.autoRepeat = False  # a key that is held down must not accept what nobody has seen
            shortcut.connect("activated()", action)
            return widget

        self._deciding = [
            keyed("accept", "Alt+A", "These labels are right. Go on", lambda: self._decide("accepted")),
            keyed("correct", "Alt+C", "Open the Segment Editor. Edits are kept when you return", self._on_correct),
            keyed("reject", "Alt+R", "Leave this scan out of the volumes. Go on", lambda: self._decide("rejected")),
        ]
        self._previous = keyed("previous", "Alt+Up", "The result before this one", lambda: self._go(self._row - 1))
        self._next = keyed("next", "Alt+Down", "The result after this one", lambda: self._go(self._row + 1))
        tip = "Take back the decision on this scan, and return to its labels as they were computed."
        self._undo = button("review.undo", "Take back", tip, self._on_take_back)
        self._notes = warning_label("review.notes")
        self._find = button("review.find", "Find the scans...", "Choose the folder that now holds them.", self._on_find)
        self._save = button("review.volumes", "Save the volumes...", "All scans, as reviewed.", self._on_save)
        self._tabs.setCornerWidget(self._save)
        moving = side_by_side(self._previous, self._next, self._undo)
        for row in (side_by_side(*self._deciding), moving, self._notes, self._find):
            form.addRow(row)

    def start(self, cohort: Node, at: int | None = None) -> None:
        """Review this cohort in every panel, `at` a place or from its worst undecided result. None ends the review."""

        def begin() -> Work[None]:
            standing = yield from self._reading()
            first = at if at in standing.cases else standing.next_undecided()
            self._go(0 if first is None else standing.order.index(first))
            self._reveal(self._section)

        self.steps.stop()
        self.save_edits()
        for panel in _PANELS:
            Settings(slicer.mrmlScene, panel).set_node("review", cohort)
        self._follow(cohort)
        self._controls.refresh()
        if cohort:
            self.steps.start(cohort, begin())

    def save_edits(self, but: int | None = None, finish: bool = True) -> bool:
        """Store any edits, and say whether there were some: when the user returns, moves on, closes or quits."""
        reviewed, cohort = self._settings.node("review"), self._settings.node("cohort")
        has_stored = False
        with self._reporting():
            has_stored = bool(reviewed) and self._queue.save_edits(but, finish)
            if cohort and cohort is not reviewed and SceneResult(cohort).record.get("folder"):
                from ..scene.review import queue_of

                queue_of(SceneResult(cohort)).save_edits()
        return has_stored

    def enter(self) -> None:
        """Take in any corrections that the user has made in another module."""

        def catch_up() -> Work[None]:
            yield
            yield from self._reading()  # first, since saving would wait for a worker that has to be started
            yield
            if self.save_edits(finish=False):
                yield from self._reading()

        if not (cohort := self._settings.node("review")):
            self.save_edits()
        elif self._settings.node("result"):
            self._follow(cohort)
            self.steps.start(cohort, catch_up())
        else:  # it was begun in another panel
            self.start(cohort, at=self._index)

    def close(self) -> None:
        """Store any edits, since the application quits or the module is reloaded."""
        self.steps.stop()
        self.save_edits()
        slicer.mrmlScene.RemoveObserver(self._closing)

    @property
    def _cohort(self) -> SceneResult:
        return SceneResult(self._settings.node("review"))

    @property
    def _queue(self) -> FolderQueue | SceneQueue:
        from ..scene.review import queue_of

        return queue_of(self._cohort)

    @property
    def _index(self) -> int:
        """The place in the cohort of the case that is under review."""
        return int(self._cohort.record.get("under_review", -1))

    @property
    def _row(self) -> int:
        order = self._standing.order if self._standing else []
        return order.index(self._index) if self._index in order else -1

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        """Show a wait cursor and report a refusal. Slicer's WaitCursor would let a second key press in meanwhile."""
        qt.QApplication.setOverrideCursor(qt.Qt.WaitCursor)
        try:
            yield
        except AtlasFusionError as error:
            self._runner.fail(error)
        finally:
            qt.QApplication.restoreOverrideCursor()

    def _follow(self, cohort: Node) -> None:
        """Let go of what was read of another cohort."""
        if cohort is not self._described:
            self._described, self._standing = cohort, None
            self.steps.stop()

    def _reading(self) -> Work[Standing]:
        """Read the review as it stands, and show it. The section is hidden if its folder cannot be read."""
        try:
            self._standing = standing = yield from self._queue.reading()
        except AtlasFusionError:
            self._standing = None
            raise
        self._controls.refresh()
        return standing

    def _show_tables(self, standing: Standing) -> None:
        """Fill them only in a refresh: with fewer rows, Qt marks another, which must not count as the user's click."""
        self._tabulated = standing
        for view, table in ((self._queue_table, standing.queue()), (self._statistics, standing.statistics())):
            if self._shown.get(view.objectName) != table:
                self._shown[view.objectName] = table
                show_table(view, table, most_rows=_ROWS)
        self._tabs.maximumHeight = self._queue_table.maximumHeight + self._tabs.tabBar().sizeHint.height() + 4

    def _go(self, row: int) -> None:
        if self._standing and 0 <= row < len(order := self._standing.order):
            self._cohort.amend(under_review=order[row])
            self._controls.refresh()
            self.steps.start_showing(self._cohort.node, self._showing(order[row]))

    def _showing(self, index: int) -> Work[None]:
        """Read a case, show it, and drop those that were read before. Together that takes a second for a brain."""
        standing = yield from self._reading()
        node = yield from self._queue.opening(index, standing.study)
        yield
        is_first = not self._settings.node("result")
        self._show(node)
        if is_first:  # the panel was too short to scroll that far
            self._reveal(self._section)
        yield
        # Only now, so that a refusal neither holds the user back nor is dismissed.
        if self.save_edits(but=index, finish=False):
            yield from self._reading()
        yield
        self._queue.drop_cases(but=index)

    def _decide(self, decision: Decision) -> None:
        assert self._standing
        following = None
        with self._reporting():
            self._queue.decide(self._index, decision, finish=False)
            following = self._standing.next_undecided(self._index)
        if following is None or following == self._index:
            self.steps.start(self._cohort.node, self._reading())
        else:
            self._go(self._standing.order.index(following))

    def _on_correct(self) -> None:
        with self._reporting():
            self._queue.begin_correcting(self._index)
            views.open_in_editor(SceneResult(self._settings.node("result")))

    def _on_take_back(self) -> None:
        with self._reporting():
            self._queue.take_back(self._index)
        self._go(self._row)

    def _on_folder(self) -> None:
        from ..scene.review import opening_folder

        def begin(folder: str) -> Work[None]:
            cohort = yield from opening_folder(slicer.mrmlScene, Path(folder))
            qt.QSettings().setValue(_LAST_FOLDER, folder)
            self.start(cohort)

        last = qt.QSettings().value(_LAST_FOLDER) or ""
        if folder := qt.QFileDialog.getExistingDirectory(self.folder_button, "Choose a folder of results", last):
            self._runner.say("Reading the results...")
            self.steps.start(None, begin(folder))

    def _on_find(self) -> None:
        from ..scene.review import FolderQueue

        if folder := qt.QFileDialog.getExistingDirectory(self._find, "Choose the folder that holds the scans"):
            with self._reporting():
                FolderQueue(self._cohort).look_for_scans_in(folder)
            self._go(self._row)

    def _on_save(self) -> None:
        assert self._standing
        try:
            save_table(self._save, self._runner, self._standing.volumes(), self._cohort.name)
        except AtlasFusionError as error:
            self._runner.fail(error)

    def _refresh(self) -> None:
        if (cohort := self._settings.node("review")) is not self._described:
            self._follow(cohort)
            if cohort:
                self.steps.start(cohort, self._reading())
        standing = self._standing
        self._section.visible, self.folder_button.visible = bool(standing), not standing
        self.folder_button.enabled = self._section.enabled = not self._runner.busy
        if not standing:
            return
        if standing is not self._tabulated:
            self._show_tables(standing)
        row, index, record = self._row, self._index, self._cohort.record
        # A decision is only ever on what the panel shows.
        case = self._cohort.linked(f"case_{index}")
        is_shown = bool(case) and case is self._settings.node("result")
        for widget in self._deciding:
            widget.enabled = is_shown
        self._previous.enabled, self._next.enabled = row > 0, row < len(standing.cases) - 1
        self._undo.enabled = standing.decision(index) is not None
        self._progress.text, self._progress.toolTip = standing.progress(), record["folder"]
        if self._queue_table.currentRow() != row:
            self._queue_table.setCurrentCell(row, 0)
        self._find.visible = is_shown and bool(SceneResult(case).record.get("scan_is_missing"))
        self._save.visible = not record["folder"]
        self._section.text = "Review" if record["folder"] else "Review (save the scene to keep it)"
        notes = standing.remarks()
        if is_shown and SceneResult(case).record.get("scan_is_missing"):
            notes.append("The scan has changed, or is no longer where the run read it, so its labels are shown alone.")
        self._notes.text, self._notes.visible = "\n".join(notes), bool(notes)
