"""Sphinx's settings. Build the site with build.py."""

import nrjax

project = "nrjax"
release = nrjax.__version__
root_doc = "README"
source_suffix = {".md": "markdown", ".ipynb": "markdown"}
extensions = ["myst_parser", "sphinx.ext.linkcode", "links", "mathml"]

myst_enable_extensions = ["dollarmath", "fieldlist"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # "$5 or $6" is prose
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 110

html_theme = "furo"
html_title = f"nrjax {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False
