import ast
import re
import shlex
from pathlib import Path

import pytest

import atlasfusion
from atlasfusion.commands import ants
from atlasfusion.commands.parser import build_parser
from Docs.reference import reference

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def test_the_reference_is_up_to_date():
    assert (ROOT / "docs/reference.md").read_text("utf-8") == reference() + "\n", "see CONTRIBUTING.md"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    text = page.read_text("utf-8")
    for file, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", text)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], (
                file,
                anchor,
            )
    for line in re.findall(r"(?m)^atlasfusion (.*)", text):
        words = shlex.split(line, comments=True)
        if words[0] == "ants":
            assert ants._keywords(ants._parse(words[1:]))["atlas_images"]
        else:
            assert build_parser().parse_args(words).function


def test_the_page_on_warnings_quotes_what_the_code_says():
    trees = (ast.parse(path.read_bytes()) for path in ROOT.glob("LabelFusion/atlasfusion/**/*.py"))
    constants = (node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    said = "\n".join(text for text in constants if isinstance(text, str))
    cells = re.findall(r'(?m)^\| (".*?") \|', (ROOT / "docs/warnings.md").read_text("utf-8"))
    quoted = re.findall(r'"([^"]+)"', " ".join(cells))
    assert quoted and [words for words in quoted if words not in said] == []


def test_the_manual_stays_short_and_no_table_is_empty():
    texts = [page.read_text("utf-8") for page in ROOT.glob("docs/*.md")]
    assert len(texts) <= 30 and sum(len(text.split()) for text in texts) <= 30_000
    assert not [page.name for page in PAGES if "-->\n\n<!-- end of table" in page.read_text("utf-8")]


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {atlasfusion.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {atlasfusion.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
