"""Settings of the manual's site: python -m sphinx docs build/site"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "LabelFusion"))

import atlasfusion

project = "AtlasFusion"
release = atlasfusion.__version__
copyright = "The AtlasFusion developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
smartquotes = False  # they would make a dash of a flag's two hyphens

default_role = "literal"  # docstrings put code between single backticks, as the pages do
autodoc_typehints = "none"  # most annotations are internal aliases; the docstrings say what each argument takes
autodoc_member_order = "bysource"

html_theme = "furo"
html_title = f"AtlasFusion {release}"
html_favicon = "../Resources/Icons/AtlasFusion.png"
html_static_path = html_css_files = ["site.css"]
html_copy_source = False
