"""A run names, and cites, the programs that it really uses."""

import pytest

from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.session import start_run
from atlasfusion.runtime import kernels


@pytest.mark.parametrize(
    ("has_numba", "options", "noted", "cited"),
    [
        (True, {}, "", ""),
        (True, {"kernels": "numpy"}, "", "SimpleITK"),
        (True, {"kernels": "numpy", "registered": True}, "", ""),
        (False, {}, "so SimpleITK deformed the atlases", "SimpleITK"),
        (False, {"registered": True}, "only takes longer", ""),
    ],
)
def test_notes_and_citations(monkeypatch, has_numba, options, noted, cited):
    monkeypatch.setattr(kernels, "numba_works", lambda: has_numba)
    settings = SegmentOptions.resolve(**options)
    with kernels.using_kernels(settings.kernels):
        run = start_run("segment", settings, {})
    assert [noted in note for note in run.notes] == ([True] if noted else [])
    assert [cited in citation for citation in run.citations] == ([True] if cited else [])
