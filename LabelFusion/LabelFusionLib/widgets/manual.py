"""The manual, in a window of its own. It needs no network and no program that can show Markdown."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import qt
import slicer

from .form import named

_MODULES = Path(__file__).parents[2]
_PICTURE = re.compile(r"!\[[^]]*\]\([^)]*\)")


def manual_page(name: str) -> Path:
    """Find a page where the extension has installed it, or else in the checkout."""
    installed = _MODULES / "AtlasFusionManual" / "docs"
    return (installed if installed.is_dir() else _MODULES.parent / "docs") / name


class Manual:
    def __init__(self) -> None:
        self._window = named(qt.QDialog(slicer.util.mainWindow()), "manual")
        self._window.resize(760, 600)
        self._text = named(qt.QTextBrowser(), "manual.text")
        self._text.openLinks = False
        self._text.connect("anchorClicked(QUrl)", self._on_link)
        buttons = qt.QDialogButtonBox(qt.QDialogButtonBox.Close)
        self._back = buttons.addButton("Back", qt.QDialogButtonBox.ResetRole)
        self._back.connect("clicked()", self._on_back)
        buttons.connect("rejected()", self._window.reject)
        layout = qt.QVBoxLayout(self._window)
        layout.addWidget(self._text)
        layout.addWidget(buttons)
        self._visited: list[tuple[Path, str]] = []

    def open(self, link: str) -> None:
        """Open a link as the pages write it: "groupwise.md#in-slicer"."""
        name, _, anchor = link.partition("#")
        self._visited.clear()
        self._window.show()
        self._window.raise_()
        self._show(manual_page(name), anchor)

    def _show(self, page: Path, anchor: str) -> None:
        self._visited.append((page, anchor))
        self._back.enabled = len(self._visited) > 1
        text = page.read_text("utf-8") if page.is_file() else f"# Not found\n\nThis installation lacks {page.name}."
        self._window.windowTitle = "AtlasFusion: " + text.partition("\n")[0].lstrip("# ")
        self._text.markdown = _PICTURE.sub("", text)  # they are wider than the window
        block = self._text.document.begin()
        while anchor and block.isValid() and _anchor(block.text()) != anchor:
            block = block.next()
        if anchor and block.isValid():
            self._text.moveCursor(qt.QTextCursor.End)  # from there, the heading comes to lie at the top
            self._text.setTextCursor(qt.QTextCursor(block))

    def _on_link(self, url: Any) -> None:
        if url.scheme():
            qt.QDesktopServices.openUrl(url)
            return
        here = self._visited[-1][0]
        page = here.parent / url.path() if url.path() else here
        if page.suffix == ".md":
            self._show(page, url.fragment())
        else:
            qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(page)))

    def _on_back(self) -> None:
        self._visited.pop()
        self._show(*self._visited.pop())


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
