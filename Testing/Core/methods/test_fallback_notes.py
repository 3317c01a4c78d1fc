"""A run names, and cites, the programs that it really uses."""

import pytest

from atlasfusion.options.pipeline import SegmentOptions
from atlasfusion.pipeline.session import start_run
from atlasfusion.registration import backends


@pytest.mark.parametrize(
    ("command", "has_numba", "has_greedy", "choice", "noted", "cited"),
    [
        ("segment", True, True, "auto", "", ""),
        ("segment", True, False, "auto", "", ""),
        ("segment", True, False, "simpleitk", "", "SimpleITK"),
        ("segment", False, True, "auto", "so greedy deformed the atlases", "greedy"),
        ("segment", False, False, "auto", "so SimpleITK deformed the atlases", "SimpleITK"),
        ("longitudinal", True, True, "auto", "", "greedy"),
        ("longitudinal", True, False, "auto", "so SimpleITK aligned the visits", "SimpleITK"),
    ],
)
def test_notes_and_citations(monkeypatch, command, has_numba, has_greedy, choice, noted, cited):
    monkeypatch.setattr(backends, "numba_works", lambda: has_numba)
    monkeypatch.setattr(backends, "is_installed", lambda module: has_greedy)
    run = start_run(command, SegmentOptions.resolve(registration=choice, kernels="numpy"), {})
    assert [noted in note for note in run.notes] == ([True] if noted else [])
    assert [cited in citation for citation in run.citations] == ([True] if cited else [])
