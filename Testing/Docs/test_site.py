"""The manual's site builds without a warning, and its Python reference is whole."""

import importlib.util
import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

import atlasfusion

ROOT = Path(__file__).parents[2]


def public_names():
    for name in atlasfusion.__all__:
        member = getattr(atlasfusion, name)
        yield from [f"{name}.{own}" for own in member.__all__] if inspect.ismodule(member) else [name]


def test_the_site_builds_strictly_and_describes_every_public_name(tmp_path):
    """Sphinx warns of a page that the navigation lacks, and of a link to a page, heading or picture that is missing."""
    if not importlib.util.find_spec("sphinx"):
        assert not os.environ.get("CI"), "CI must have Sphinx"
        pytest.skip('needs Sphinx: pip install ".[test]"')
    command = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--nitpicky", "--quiet", ROOT / "docs", tmp_path]
    build = subprocess.run(command, capture_output=True, text=True, check=False)
    assert build.returncode == 0, build.stderr
    page = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in public_names() if f'id="atlasfusion.{name}"' not in page] == []
