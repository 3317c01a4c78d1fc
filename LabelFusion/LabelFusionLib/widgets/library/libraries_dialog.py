"""Choosing a public library, or one that was saved from a panel."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path

import qt

from atlasfusion.io.public.catalogue import PublicLibrary, read_catalogue

from ...scene.library.saved import saved_libraries
from ..form import Widget, button
from .dialog import Dialog, wrapped

_LEAD = "A library serves for scans of its own kind and body part. Downloading one sends nothing about your scans."


def open_libraries(use: Callable[[Path], object], download: Callable[[PublicLibrary], object]) -> None:
    """Each public library is shown with its size, terms and credit, above the button that accepts those."""
    saved, public = saved_libraries(), read_catalogue().values()
    dialog, cards = Dialog("libraries", "Libraries", _LEAD), qt.QWidget()
    layout = qt.QVBoxLayout(cards)

    def add(name: str, title: str, text: str, caption: str, action: Callable[[], object]) -> None:
        press = button(f"libraries.{name}", caption, "", lambda: dialog.close_and(action))
        press.autoDefault = False  # the Enter key must not accept any terms
        layout.addWidget(_card(title, wrapped(f"libraries.{name}.about", text), press))

    for folder in saved:
        add(folder.name, folder.name, f"Yours, in {folder}", "Use", functools.partial(use, folder))
    for library in public:
        about = library.offer.removeprefix(f"{library.title}: ")
        if library.is_in(library.default_folder):
            add(library.name, library.title, about, "Use", functools.partial(use, library.default_folder))
        else:
            caption = f"Accept the terms and download {library.size_text}"
            add(library.name, library.title, about, caption, functools.partial(download, library))
    layout.addStretch(1)
    area = qt.QScrollArea()
    area.widgetResizable, area.frameShape = True, qt.QFrame.NoFrame
    area.setWidget(cards)
    dialog.layout.addWidget(area, 1)
    dialog.open(720, 620)


def _card(title: str, about: Widget, press: Widget) -> Widget:
    card = qt.QGroupBox(title.replace("&", "&&"))
    layout = qt.QVBoxLayout(card)
    layout.addWidget(about)
    layout.addWidget(press, 0, qt.Qt.AlignRight)
    return card
