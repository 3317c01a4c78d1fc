"""The report, in a real browser."""

import os
import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlasfusion
from atlasfusion.geometry.grid import Grid
from atlasfusion.io.outputs.report import snapshot
from support import ball, image, registered_case, write_library

MARKUP = "<img src=x onerror=\"document.title='run'\"> & <b>bold</b>"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not (program and shutil.which("chromedriver")):
        assert not os.environ.get("CI"), "CI must have a browser"
        pytest.skip("needs chromium and chromedriver on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update"
    for flag in [
        *flags.split(),
        f"user-data-dir={tmp_path_factory.mktemp('browser')}",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_a_cohorts_report_opens_alone_with_the_doubtful_first_and_names_as_text(browser, tmp_path):
    atlases = registered_case(1, count=6)[2]
    library = write_library(tmp_path / "library", atlases[:4])
    (library / "labels.tsv").write_text(f"label\tname\n1\t{MARKUP}\n")
    scans = write_library(tmp_path / "cohort", atlases[4:]) / "images"
    sitk.WriteImage(registered_case(2)[0], scans / "other & odd.nii.gz")
    (scans / "broken.nii.gz").write_text("broken")
    atlasfusion.segment(scans, atlases=library, registered=True, output=tmp_path / "out")
    (tmp_path / "mailed").mkdir()
    browser.get(shutil.copy(tmp_path / "out/report.html", tmp_path / "mailed/report.html").as_uri())

    def texts(selector):
        return [element.text for element in browser.find_elements("css selector", selector)]

    assert browser.title == "AtlasFusion segment" and not texts("b, script") and texts("td").count(MARKUP) == 2
    assert texts("#overview a")[0] == texts(".case h2")[0] == "other & odd.nii.gz"
    assert "broken.nii.gz has no result" in texts(".warnings")[0] and texts(".case p")[0].startswith(
        "failed The atlases do not fit this scan"
    )
    assert (
        browser.execute_script("return [...document.images].map(picture => picture.naturalWidth > 500)") == [True] * 3
    )
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    browser.find_element("css selector", ".case summary").click()
    assert (
        "a3" in texts(".case details td") and "joint label fusion" in texts("body")[0] and "patch radius" in texts("td")
    )
    assert not browser.get_log("browser")


def test_the_picture_has_left_on_the_right_and_superior_and_anterior_up():
    labels = ball((40, 40, 40), (20, 20, 20), 12)
    labels[26:28, 10:22, 20:30] = labels[20:28, 10:14, 20:30] = 2  # superior, anterior and left of the centre
    picture = snapshot(
        labels * 0.1, labels[None], np.ones(labels.shape), Grid(labels.shape, np.eye(4)), [(0, 1, 0), (1, 0, 0)]
    )
    side = len(picture) // 2
    for view, expected in zip(np.array_split(picture[:side], 3, axis=1), ((-1, 1), (-1, 1), (-1, -1)), strict=True):
        red = np.argwhere((view == (255, 0, 0)).all(axis=-1)).mean(axis=0)
        assert tuple(np.sign(red - side / 2)) == expected


def test_a_two_dimensional_result_has_one_view(tmp_path):
    atlasfusion.combine([image(ball((30, 30), (15, 15), r)) for r in (5, 9)], output=tmp_path)
    assert sitk.ReadImage(next(tmp_path.glob(".atlasfusion/*.png"))).GetWidth() < 300
