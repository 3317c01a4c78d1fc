"""The part of a panel that scrolls. What lies beneath it is always in sight."""

from __future__ import annotations

from typing import Any

import qt

from .form import Widget, named

_LEAST_HEIGHT = 120
_LAYOUT_MILLISECONDS = 50


class ScrollingBody:
    def __init__(self, parent: Widget) -> None:
        self.area = named(qt.QScrollArea(), "body")
        self.area.widgetResizable, self.area.frameShape = True, qt.QFrame.NoFrame
        # It takes the room that there is, so Slicer's own panel around it has nothing to scroll.
        self.area.setSizePolicy(qt.QSizePolicy.Preferred, qt.QSizePolicy.Ignored)
        self.area.setMinimumHeight(_LEAST_HEIGHT)
        self.area.setWidget(qt.QWidget())
        self.layout = qt.QVBoxLayout(self.area.widget())
        self.layout.setContentsMargins(0, 0, 0, 0)
        parent.addWidget(self.area, 1)

    def fit_width(self) -> None:
        needed = self.area.widget().minimumSizeHint.width() + self.area.verticalScrollBar().sizeHint.width()
        self.area.setMinimumWidth(needed)

    def reveal(self, widget: Widget) -> None:
        """Bring it to the top, or as near as the panel's length allows. Qt must first lay out what has changed."""

        def scroll() -> None:
            self.area.verticalScrollBar().value = widget.mapTo(self.area.widget(), qt.QPoint(0, 0)).y()

        qt.QTimer.singleShot(_LAYOUT_MILLISECONDS, scroll)


class WheelGuard(qt.QObject):
    """Keeps the wheel from changing the controls that are now in an area, and leaves it to the area to scroll.

    Slicer's own style does that only while there is something to scroll.
    """

    def __init__(self, area: Widget) -> None:
        super().__init__(area)
        for kind in (qt.QComboBox, qt.QAbstractSpinBox, qt.QSlider, qt.QTabBar):
            for control in area.findChildren(kind):
                control.installEventFilter(self)
                if control.focusPolicy == qt.Qt.WheelFocus:
                    control.focusPolicy = qt.Qt.StrongFocus

    def eventFilter(self, _: Widget, event: Any) -> bool:
        if event.type() != qt.QEvent.Wheel:
            return False
        event.ignore()
        return True
