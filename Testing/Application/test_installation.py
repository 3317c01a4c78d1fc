"""Installing the extension, and its packages, in the desktop application."""

import openpyxl


def test_packages_are_installed_when_needed_and_slicer_stays_the_same(application, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["value", "name"])
    book.active.append([4, "Named in Excel"])
    book.save(tmp_path / "names.xlsx")
    outcome = application(["own_packages"], NAMES_IN_EXCEL=tmp_path / "names.xlsx")
    assert len(outcome) == 3 and not any(outcome.values()), "\n".join(outcome.values())
