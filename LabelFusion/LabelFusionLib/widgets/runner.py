"""Running work from a panel: the Apply button, which turns into Cancel; progress; and what went wrong."""

from __future__ import annotations

import logging
import traceback
from collections.abc import Callable, Collection
from typing import Any, ClassVar

import qt
import slicer

from atlasfusion.errors import AtlasFusionError
from atlasfusion.runtime.own_packages import requested_packages

from ..scene.nodes import Node
from ..scene.task import Task, Work
from ..scene.worker import STANDBY
from .form import Controls, Widget, button, named, text_label
from .installer import offer_packages, offer_requested

_POLL_MILLISECONDS = 100
_LONGEST_MESSAGE = 500
"""In characters. The status is always in sight, and must leave room for the rest."""
_PAUSE_MILLISECONDS = 10


class Runner:
    def __init__(
        self, controls: Controls, layout: Widget, missing: Callable[[], str], apply: Callable[[], None]
    ) -> None:
        self.task: Task | None = None
        self._controls, self._missing = controls, missing
        self._done: Callable[[Task], object] = lambda _: None
        self._again: Callable[[], None] = lambda: None
        self._message, self._log, self._starting = "", "", False
        self._whole = ""
        self._apply = button("apply", "Apply", "", lambda: self._on_press(apply))
        self._apply.setMinimumHeight(2 * qt.QFontMetrics(self._apply.font).height())
        self._bar, self._status = named(qt.QProgressBar(), "progress"), text_label("status")
        self._show_log = button("log", "Show log", "What the computation printed.", self._on_show_log)
        tip = "Install the package that the message asks for."
        self._install = button("install_missing", "Install it...", tip, self._on_install)
        self.after_installing: Callable[[], object] = lambda: None
        for widget in (self._status, self._install, self._show_log, self._bar, self._apply):  # so Apply never moves
            layout.addWidget(widget)
        self._timer = qt.QTimer()
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.connect("timeout()", self._poll)
        controls.on_refresh(self._refresh)

    @property
    def busy(self) -> bool:
        return self._starting or self.task is not None

    def get_ready(self) -> None:
        """Start the worker's process while the user is still choosing."""
        if not self.busy:
            STANDBY.start()

    def start(
        self,
        begin: Callable[[], Task],
        done: Callable[[Task], object],
        packages: bool = True,
        needs: Collection[str] = (),
    ) -> None:
        """Begin a task. Missing `packages` are offered once; those that the task `needs`, every time."""
        if self.busy:
            return
        _commit_typing()
        self._starting, self._done, self._log = True, done, ""
        self._again = lambda: self.start(begin, done, packages=False)
        try:
            self.say("Preparing...")
            self._message = offer_packages(needs) if packages else ""
            self._status.repaint()
            with slicer.util.WaitCursor():
                self.task = begin()
            self._timer.start()
        except Exception as error:
            self.fail(error)
        finally:
            self._starting = False
            self._controls.refresh()

    def cancel(self, message: str = "Cancelled.") -> None:
        if self.task:
            self._end()
            self.say(message)

    def say(self, message: str) -> None:
        self._message = message
        self._controls.refresh()

    def dismiss(self) -> None:
        """Forget the last message, which no longer applies."""
        if not self.busy:
            self._message = self._log = ""

    def fail(self, error: Exception, log: str = "") -> None:
        expected = isinstance(error, AtlasFusionError)
        if not expected:
            logging.exception("AtlasFusion failed")
        self._log = log + ("" if expected else traceback.format_exc())
        self.say(str(error) if expected else f"Something went wrong ({type(error).__name__}). The log says more.")

    def _on_press(self, apply: Callable[[], None]) -> None:
        _commit_typing()
        if self.task:
            self.cancel()
            self.get_ready()
        elif not self._missing():
            apply()

    def _poll(self) -> None:
        task = self.task
        assert task
        self._timer.stop()  # loading a result may process events
        try:
            if not task.poll():
                self._timer.start()
                self._refresh()
                return
            message = self._message
            self._end()
            self._done(task)
        except Exception as error:
            self._end()
            self.fail(error, task.log)
            if self._has_installed(str(error)):
                self._again()
            return
        self.say(self._message or message)

    def _has_installed(self, message: str) -> bool:
        """Offer the packages that a message asks for, and say whether they are now there."""
        try:
            if not offer_requested(requested_packages(message)):
                return False
        except AtlasFusionError as failure:
            self.fail(failure, self._log)
            return False
        self.after_installing()
        return True

    def _on_install(self) -> None:
        if self._has_installed(self._whole):
            self.say("It is installed.")

    def _end(self) -> None:
        self._timer.stop()
        if self.task:
            self.task.close()
        self.task = None

    def _refresh(self) -> None:
        worker: Any = self.task and self.task.worker
        missing = "" if self.busy else self._missing()
        self._apply.text = "Cancel" if self.task else "Apply"
        self._apply.enabled = bool(self.task) or not (missing or self._starting)
        self._apply.toolTip = "Stop, and leave the scene as it was." if self.task else missing or "Start."
        self._bar.visible, self._bar.value = bool(worker), round(100 * worker.fraction) if worker else 0
        said = [self._message, worker.status if worker else missing]
        self._whole = "\n".join(filter(None, said))
        self._status.text = "\n".join(map(_shortened, filter(None, said)))
        self._status.visible = bool(self._whole)
        self._install.visible = not self.busy and bool(requested_packages(self._whole))
        self._show_log.text = "Show log" if self._log else "Show the whole message"
        self._show_log.visible = bool(self._log) or self._status.text != self._whole

    def _on_show_log(self) -> None:
        slicer.util.infoDisplay(self._whole, "AtlasFusion", detailedText=self._log)


def _shortened(message: str) -> str:
    return message if len(message) <= _LONGEST_MESSAGE else message[:_LONGEST_MESSAGE] + "..."


def _commit_typing() -> None:
    """Store a value that is being typed: on macOS a pressed button does not take the focus."""
    if widget := qt.QApplication.focusWidget():
        widget.clearFocus()


class Steps:
    """Runs a generator, which yields between its steps. The scene's closing ends it, and so does the next one."""

    _showing: ClassVar[tuple[Steps, Work[object]] | None] = None

    def __init__(self, fail: Callable[[Exception], None]) -> None:
        self._fail = fail
        self._steps: Work[object] | None = None
        self._subject: Node = None
        self._timer = qt.QTimer()
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", self._advance)

    @property
    def busy(self) -> bool:
        return self._steps is not None

    def start(self, subject: Node, steps: Work[object]) -> None:
        """Run these steps, for as long as the `subject`, if there is one, is in the scene."""
        self._subject, self._steps = subject, steps
        self._advance()

    def start_showing(self, subject: Node, steps: Work[object]) -> None:
        """Run steps that show a case, and end any others that do: each would drop the other's case from the scene."""
        if Steps._showing:
            owner, earlier = Steps._showing
            if owner._steps is earlier:
                owner.stop()
        Steps._showing = self, steps
        self.start(subject, steps)

    def stop(self) -> None:
        self._steps = None

    def _advance(self) -> None:
        steps, self._steps = self._steps, None
        if steps is None or (self._subject and not slicer.mrmlScene.IsNodePresent(self._subject)):
            return
        try:
            next(steps)
        except StopIteration:
            return
        except AtlasFusionError as error:
            self._fail(error)
            return
        self._steps = self._steps or steps  # unless this step has started others
        self._timer.start(_PAUSE_MILLISECONDS)
