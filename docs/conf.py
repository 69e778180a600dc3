"""Sphinx's settings. The site's source is the whole checkout, so that links are the same as between the files."""

import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "workflow"))

import cmbmaster

project, release = "cmbmaster", cmbmaster.__version__
root_doc = "README"
include_patterns = ["*.md", "docs", "docs/*.md", "config", "config/README.md", "results", "results/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
smartquotes = False  # they would join the dashes of options
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, with shapes and units
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False


def add_menu(app, name, source):
    """Each heading under the README's "Documentation" becomes a part of the menu, with the pages that it lists."""
    if name == root_doc:
        for caption, table in re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", source[0].split("## Documentation")[1], re.M):
            pages = "\n".join(
                f"{title} <{page}>" for title, page in re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", table, re.M)
            )
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_menu)
