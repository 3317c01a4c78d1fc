"""Work in the application's own process, cut into steps between which the window answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import qt
import slicer

from atlasfusion.errors import AtlasFusionError

from ...scene.result import SceneResult
from ...scene.task import Node

_PAUSE_MILLISECONDS = 10


class Steps:
    """Runs a generator, which yields between its steps. The scene's closing ends it, and so does the next one."""

    def __init__(self, fail: Callable[[Exception], None]) -> None:
        self._fail = fail
        self._steps: Iterator[None] | None = None
        self._subject: Node = None
        self._timer = qt.QTimer()
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", self._advance)

    @property
    def busy(self) -> bool:
        return self._steps is not None

    def start(self, subject: Node, steps: Iterator[None]) -> None:
        """They go on only while the `subject` is in the scene."""
        self._subject, self._steps = subject, steps
        self._advance()

    def stop(self) -> None:
        self._steps = None

    def _advance(self) -> None:
        steps, self._steps = self._steps, None
        if steps is None or not slicer.mrmlScene.IsNodePresent(self._subject):
            return
        try:
            next(steps)
        except StopIteration:
            return
        except AtlasFusionError as error:
            self._fail(error)
            return
        self._steps = steps
        self._timer.start(_PAUSE_MILLISECONDS)


def showing_case(
    cohort: SceneResult, index: int, show: Callable[[Node], None], before_dropping: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Read a case, show it, and drop those that were read before. Together that takes a second for a whole brain."""
    from ...scene.checking.folder_case import drop_other_cases, read_case

    put_in_scene = read_case(cohort, index)
    yield
    node = put_in_scene()
    yield
    show(node)
    yield
    before_dropping()
    yield
    drop_other_cases(cohort, index)
