"""Offering the optional packages."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import qt
import slicer

from atlasfusion.errors import AtlasFusionError

from ..scene import packages

_ASKED = "AtlasFusion/PackagesOffered"
_offered_since_start: set[str] = set()


def offer_packages(needs: Collection[str] = ()) -> str:
    """Before a run. Gives a message if an installation failed.

    What the run `needs` is offered every time. numba, which every run gains by, is offered with the usual others:
    once if it is absent, and after each start of Slicer if it is there but unusable.
    """
    missing = packages.missing_packages([packages.KERNELS, *needs], _keep_painting)
    fault = missing.get(packages.KERNELS)
    if fault and packages.KERNELS not in (_asked() if fault == packages.ABSENT else _offered_since_start):
        missing = packages.missing_packages([*packages.USUAL, *needs], _keep_painting)
    else:
        missing = {name: missing[name] for name in needs if name in missing}
    return _install(missing) if missing and _agrees(missing, "Go on without") else ""


def offer_remedy(error: Exception, log: str) -> bool:
    """After a failed run: offer the packages that it failed for want of. Says whether to run it again."""
    missing = packages.blamed(f"{error}\n{log}", _keep_painting)
    if not (missing and _agrees(missing, "Cancel")):
        return False
    if failure := _install(missing):
        raise AtlasFusionError(failure)
    return True


def offer_all() -> str:
    """Gives what to tell the user."""
    if missing := packages.missing_packages(packages.OPTIONAL, _keep_painting):
        return (_install(missing) or "The packages are installed.") if _agrees(missing, "Cancel") else ""
    return "All optional packages are installed."


def _keep_painting(_: str) -> None:
    slicer.app.processEvents(qt.QEventLoop.ExcludeUserInputEvents)


def _asked() -> set[str]:
    return set((slicer.app.revisionUserSettings().value(_ASKED) or "").split())


def _remember(names: set[str]) -> None:
    slicer.app.revisionUserSettings().setValue(_ASKED, " ".join(sorted(names)))


def _agrees(missing: Mapping[str, str], refusal: str) -> bool:
    _remember({*_asked(), *missing})
    _offered_since_start.update(missing)
    question = qt.QMessageBox(
        qt.QMessageBox.Question, "AtlasFusion", packages.offer(missing), 0, slicer.util.mainWindow()
    )
    question.addButton(qt.QMessageBox.Yes).text = "Install"
    question.addButton(qt.QMessageBox.No).text = refusal
    agreed = question.exec_() == qt.QMessageBox.Yes
    question.deleteLater()
    return agreed


def _install(names: Collection[str]) -> str:
    """Gives a message unless all went well."""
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
        failed = packages.install(names, waiting)
    except AtlasFusionError as error:
        return str(error)
    finally:
        dialog.close()
        dialog.deleteLater()
    installed = set(names) - set(failed)
    _remember(_asked() - installed)  # should one be lost, it is offered again
    _offered_since_start.difference_update(installed)
    return f"{', '.join(failed)} could not be installed. Check the network; Slicer's log says more." if failed else ""
