"""Sphinx settings for the static site. The sources are the book and the manual where they lie.

Build it from the root of the checkout with ``sphinx-build -W -c site . build/site``.
"""

import sys
from pathlib import Path

import procmpc as pm

sys.path.insert(0, str(Path(__file__).parent))

project, version, author = "procmpc", pm.__version__, "the procmpc authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
extensions += ["book_pages", "book_reference"]  # in this folder
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "data/**.md", "notebooks/*.ipynb", "site/*.rst"]

nb_execution_mode = "off"  # The tests hold the saved outputs to the code.
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3

autodoc_default_options = {
    "members": True,
    "inherited-members": "tuple, dict, DiGraph, Graph, BaseException",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False  # Keeps "x0, u0" as one entry.
add_module_names = False

html_theme, html_title = "furo", "procmpc"
html_show_copyright = html_copy_source = html_show_sphinx = False
html_css_files, html_static_path = ["book.css"], ["static"]
