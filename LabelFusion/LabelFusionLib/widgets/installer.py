"""Offering the optional packages."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path

import qt
import slicer

from atlasfusion.errors import AtlasFusionError
from atlasfusion.runtime.own_packages import KERNELS, OPTIONAL

from ..scene import packages

_ASKED = "AtlasFusion/PackagesOffered"
_offered_since_start: set[str] = set()


def offer_packages(needs: Collection[str] = ()) -> str:
    """Offer packages before a run, and give a message if their installation failed.

    What the run `needs` is offered every time. numba, which every run gains by, is offered with the usual others:
    once if it is absent, and after each start of Slicer if it is there but unusable.
    """
    missing = packages.missing_packages([KERNELS, *needs], _keep_painting)
    fault = missing.get(KERNELS)
    if fault and KERNELS not in (_asked() if fault == packages.ABSENT else _offered_since_start):
        missing = packages.missing_packages([*packages.USUAL, *needs], _keep_painting)
    else:
        missing = {name: missing[name] for name in needs if name in missing}
    try:
        _offer(missing, "Go on without")
    except AtlasFusionError as error:
        return str(error)
    return ""


def offer_requested(names: Collection[str]) -> bool:
    """Offer the packages that a refusal asks for, and say whether they were installed."""
    return _offer(dict.fromkeys(names, packages.ABSENT), "Cancel")


def offer_all() -> str:
    """Offer all that are missing, and give what to tell the user."""
    if not (missing := packages.missing_packages(OPTIONAL, _keep_painting)):
        return "All optional packages are installed."
    try:
        return "The packages are installed." if _offer(missing, "Cancel") else ""
    except AtlasFusionError as error:
        return str(error)


def _keep_painting(_: str) -> None:
    slicer.app.processEvents(qt.QEventLoop.ExcludeUserInputEvents)


def _asked() -> set[str]:
    return set((slicer.app.revisionUserSettings().value(_ASKED) or "").split())


def _remember(names: set[str]) -> None:
    slicer.app.revisionUserSettings().setValue(_ASKED, " ".join(sorted(names)))


def _offer(missing: Mapping[str, str], refusal: str) -> bool:
    """Ask, and install if the user agrees. `refusal` is the other button's text. Raises if any could not be."""
    if not missing:
        return False
    _remember({*_asked(), *missing})
    _offered_since_start.update(missing)
    window = slicer.util.mainWindow()
    question = qt.QMessageBox(qt.QMessageBox.Question, "AtlasFusion", packages.offer(missing), 0, window)
    question.addButton(qt.QMessageBox.Yes).text = "Install"
    question.addButton(qt.QMessageBox.Open).text = "From a folder..."
    question.addButton(qt.QMessageBox.No).text = refusal
    answer = question.exec_()
    question.deleteLater()
    if answer == qt.QMessageBox.Yes:
        _install(missing, None)
        return True
    title = "Choose the folder of wheels that package.py made"
    if answer == qt.QMessageBox.Open and (wheels := qt.QFileDialog.getExistingDirectory(window, title)):
        _install(missing, Path(wheels))
        return True
    return False


def _install(names: Collection[str], wheels: Path | None) -> None:
    dialog = slicer.util.createProgressDialog(maximum=0, windowTitle="AtlasFusion", labelText="Installing packages...")
    dialog.setWindowModality(qt.Qt.ApplicationModal)
    dialog.setFixedWidth(80 * qt.QFontMetrics(dialog.font).averageCharWidth())
    dialog.show()

    def waiting(step: str) -> None:
        dialog.labelText = f"Installing packages. This can take a few minutes.\n\n{step[:70]}"
        slicer.app.processEvents()
        if dialog.wasCanceled:
            raise AtlasFusionError("The installation was cancelled.")

    try:
        failed = packages.install(names, waiting, wheels)
    finally:
        dialog.close()
        dialog.deleteLater()
    installed = set(names) - set(failed)
    _remember(_asked() - installed)  # should one be lost, it is offered again
    _offered_since_start.difference_update(installed)
    if failed:
        causes = " ".join(dict.fromkeys(failed.values()))
        raise AtlasFusionError(f"{', '.join(failed)} could not be installed. {causes}")
