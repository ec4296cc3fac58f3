"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

from spreg_panel_gmm import __version__

project = "spreg_panel_gmm"
author = "The spreg_panel_gmm developers"
copyright = f"2026, {author}"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
myst_heading_anchors = 2
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}
